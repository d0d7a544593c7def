"""What bounds and short rows imply about each other."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from pyomo_stepcvx._numerics.tolerances import INHERITED, WHOLE
from pyomo_stepcvx._numerics.units.variable_units import centres_and_units
from pyomo_stepcvx._presolve.forcing import Infeasible, fix_forced


def tighten(program: Program) -> Program:
    """The same optimum, with short rows as bounds and the variables that are decided fixed."""
    program = _settle_steps(_absorb_short_rows(_flatten_closed_cones(program)))
    program = _fix_isolated(_fix_forced_integers(program))
    return _uncrossed(program) if (program.lower > program.upper).any() else program


def _uncrossed(program: Program) -> Program:
    """Bounds that cross by a hair, for a variable of that size, fix it."""
    crossed = program.lower > program.upper
    excess = program.lower[crossed] - program.upper[crossed]
    noise = INHERITED * np.abs(program.upper[crossed])
    if (crossed & program.integer).any() or np.isinf(excess).any():
        raise Infeasible
    if (excess > noise).any():
        # Next to 0, only the rest of the model shows how small a hair is.
        freed = np.where(crossed, np.inf, 0.0)
        loose = replace(program, lower=program.lower - freed, upper=program.upper + freed)
        units = centres_and_units(loose, otherwise=0.0)[1]
        if (excess > noise + INHERITED * units[crossed]).any():
            raise Infeasible
    return replace(program, upper=np.maximum(program.lower, program.upper))


def _flatten_closed_cones(program: Program) -> Program:
    """`|w|² <= t * 0` is `w = 0`, which solvers handle better than a cone with no interior."""
    cones = program.cones
    if not len(cones):
        return program
    zero = (np.diff(cones.entries.matrix.indptr) == 0) & (cones.entries.offset == 0)
    closed = zero[cones.starts] | zero[cones.starts + 1]
    if not closed.any():
        return program
    in_closed = np.repeat(closed, cones.sizes)
    upper = np.zeros(len(in_closed))
    upper[cones.starts] = upper[cones.starts + 1] = np.inf
    rows = LinearRows.between(0.0, cones.entries[in_closed], upper[in_closed])
    return replace(
        program,
        rows=LinearRows.stack([program.rows, rows]),
        cones=Cones(cones.entries[~in_closed], cones.sizes[~closed]),
    )


def _absorb_short_rows(program: Program) -> Program:
    rows = program.rows
    length = np.diff(rows.matrix.indptr)
    needed = (length > 1) & (np.isfinite(rows.lower) | np.isfinite(rows.upper))
    lower, upper = program.lower.copy(), program.upper.copy()
    if not needed.all():
        constant = length == 0
        if (rows.lower[constant] > 0).any() or (rows.upper[constant] < 0).any():
            raise Infeasible
        single = rows[length == 1]
        ends = np.array([single.lower, single.upper]) / single.matrix.data
        ends = np.where(single.matrix.data > 0, ends, ends[::-1])
        np.maximum.at(lower, single.matrix.indices, ends[0])
        np.minimum.at(upper, single.matrix.indices, ends[1])
        rows = rows[needed]
    whole = program.integer
    lower[whole] = np.ceil(lower[whole] - WHOLE)
    upper[whole] = np.floor(upper[whole] + WHOLE)
    return replace(program, lower=lower, upper=upper, rows=rows)


def _settle_steps(program: Program) -> Program:
    """Drop rows that cannot be positive, and fix the indicators of rows that must be."""
    steps = program.steps
    lower, upper = program.lower.copy(), program.upper.copy()
    smallest = steps.x.smallest(lower, upper)
    must = (smallest > 0) & program.integer[steps.indicator]
    must[must] = smallest[must] > INHERITED * np.abs(steps.x.offset[must])
    lower[steps.indicator[must & ~steps.negated]] = 1
    upper[steps.indicator[must & steps.negated]] = 0
    largest = steps.x.largest(program.lower, program.upper)
    steps = replace(steps, big_m=np.minimum(steps.big_m, largest))
    if not (largest > 0).all():
        steps = steps[largest > 0]
    return replace(program, lower=lower, upper=upper, steps=steps)


def _fix_isolated(program: Program) -> Program:
    """A variable that only its own square in the objective involves, as for a column of zeros."""
    objective = program.objective
    own = objective.rows == objective.columns
    involved = np.zeros(program.width, dtype=bool)
    for columns in (
        objective.rows[~own],
        program.rows.matrix.indices,
        program.cones.entries.matrix.indices,
        program.steps.x.matrix.indices,
        program.steps.indicator,
        *(np.r_[q.rows, q.linear_columns] for q in program.quadratics),
    ):
        involved[columns] = True
    isolated = own & ~involved[objective.rows] & (objective.values > 0)
    if not isolated.any():
        return program
    columns = objective.rows[isolated]
    best = -objective.linear(program.width)[columns] / (2 * objective.values[isolated])
    best = np.where(program.integer[columns], best.round(), best)
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = np.maximum(best.clip(max=upper[columns]), lower[columns])
    upper[columns] = np.minimum(lower[columns], upper[columns])
    return replace(program, lower=lower, upper=upper)


def _fix_forced_integers(program: Program) -> Program:
    """A row that holds only with every term at its end, such as a budget that is used up."""
    rows = program.rows
    rows = rows[np.diff(rows.matrix[:, np.flatnonzero(~program.integer)].indptr) == 0]
    if not len(rows):
        return program
    forced = fix_forced(rows, program.lower, program.upper, abs(rows.matrix).sum(axis=1))
    return replace(program, lower=forced.lower, upper=forced.upper)
