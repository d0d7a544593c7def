"""Find the variables that only stand for an expression in the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic, entry_rows, no_ints
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.convexity import is_nonnegative
from pyomo_stepcvx._presolve.substitution import Substitution, fixing

# A variable in more rows than this is one of the model's own, and replacing it would fill them.
_MOST_USES = 4


@dataclass(frozen=True)
class Epigraph:
    """A variable whose cost keeps one quadratic constraint tight.

    Attributes:
        key: The position of the constraint.
        column: The variable.
        slope: Its coefficient in the constraint.
        weight: The multiple of the constraint that cancels it in the objective.
    """

    key: int
    column: int
    slope: float
    weight: float


@dataclass(frozen=True, eq=False)
class EpigraphsInObjective(Transformation):
    """Each epigraph's constraint has moved into the objective, and its variable is fixed at 0."""

    epigraphs: tuple[Epigraph, ...]

    @staticmethod
    def of(original: Program) -> "EpigraphsInObjective | None":
        if not (epigraphs := _find_epigraphs(original)):
            return None
        # Adding the multiple of each constraint that cancels its variable leaves that one unused.
        added = [original.quadratics[epigraph.key] * epigraph.weight for epigraph in epigraphs]
        moved = {epigraph.key for epigraph in epigraphs}
        unused = np.isin(np.arange(original.width), [epigraph.column for epigraph in epigraphs])
        program = replace(
            original,
            objective=Quadratic.total([original.objective, *added]),
            quadratics=tuple(q for key, q in enumerate(original.quadratics) if key not in moved),
            lower=np.where(unused, 0.0, original.lower),
            upper=np.where(unused, 0.0, original.upper),
        )
        return EpigraphsInObjective(original, program, epigraphs)

    def restore(self, point: Floats) -> Floats:
        point = point.copy()
        for epigraph in self.epigraphs:
            point[epigraph.column] -= self.original.quadratics[epigraph.key](point) / epigraph.slope
        return point


def _find_epigraphs(program: Program) -> tuple[Epigraph, ...]:
    if not program.quadratics:
        return ()
    linear_uses = _count(program, *(q.linear_columns for q in program.quadratics))
    other_uses = _count(
        program,
        program.rows.matrix.indices,
        program.steps.x.matrix.indices,
        program.steps.indicator,
        program.cones.entries.matrix.indices,
        *(function.rows for function in program.functions.values()),
    )
    alone = (linear_uses == 1) & (other_uses == 0) & ~program.integer
    cost = program.objective.linear(program.width)
    found = []
    for key, quadratic in enumerate(program.quadratics):
        columns, slopes = quadratic.linear_columns, quadratic.linear_values
        tight = np.flatnonzero(alone[columns] & (cost[columns] * slopes < 0))
        if not len(tight):
            continue
        column, slope = int(columns[tight[0]]), float(slopes[tight[0]])
        near, far = (program.lower[column], program.upper[column])[:: 1 if slope < 0 else -1]
        others = columns != column
        # A bound such as `t >= 0` may stay behind if the quadratic implies it.
        at_bound = replace(
            quadratic,
            linear_columns=columns[others],
            linear_values=slopes[others],
            constant=quadratic.constant + slope * near,
        )
        if np.isinf(far) and (np.isinf(near) or _is_kept_nonnegative(at_bound, program)):
            found.append(Epigraph(key, column, slope, -cost[column] / slope))
    return tuple(found)


def _is_kept_nonnegative(convex: Quadratic, program: Program) -> bool:
    columns, slopes = convex.linear_columns, convex.linear_values
    ends = np.where(slopes > 0, program.lower[columns], program.upper[columns])
    if slopes @ ends + convex.constant >= 0:
        return True
    # A term that its variable's bound keeps nonnegative need not be part of a square.
    needed = np.isin(columns, convex.rows) | (slopes * ends < 0)
    return is_nonnegative(
        replace(convex, linear_columns=columns[needed], linear_values=slopes[needed])
    )


def without_fixed(program: Program) -> Substitution | None:
    fixed, indicators = program.lower == program.upper, program.steps.indicator
    # A fractional indicator is a point at which the user evaluates a relaxation.
    fixed[indicators] &= program.lower[indicators] % 1 == 0
    return Substitution.of(program, fixing(program.lower, fixed), ~fixed) if fixed.any() else None


def without_helpers(program: Program, is_for_a_search: bool = False) -> Substitution | None:
    """Solve equalities for their helper variables.

    Each helper is in one equality only, so all can be replaced at once. A search keeps an output
    that has a square of its own and can be switched off, since solvers have cuts for just that.
    """
    is_output = (program.lower == 0) & (_count(program, program.objective.rows) == 1)
    is_helper = ~(is_output & is_for_a_search)
    return _solved_for(
        program, lambda _, ties: _merit(program, ties) * is_helper[ties.matrix.indices]
    )


def without_residuals(program: Program) -> Substitution | None:
    """Solve equalities for free variables that only the objective's squares use.

    That fills the objective's matrix, so it is done only where it leaves fewer entries or as many:
    for the residuals of a regression, but not for the few exposures of a factor model.
    """
    return _solved_for(program, _merit_as_residual)


def _solved_for(
    program: Program, judge: Callable[[Program, LinearRows], Ints]
) -> Substitution | None:
    is_equality = program.rows.lower == program.rows.upper
    if not is_equality.any():
        return None
    equalities = program.rows[is_equality]
    matrix, row = equalities.matrix, entry_rows(equalities.matrix)
    merit = judge(program, equalities)
    able = np.flatnonzero(merit > 0)
    by_merit = able[np.lexsort((-matrix.indices[able], -merit[able], row[able]))]
    best = by_merit[np.unique(row[by_merit], return_index=True)[1]]
    if not len(best):
        return None
    helpers = matrix.indices[best]
    gone = np.isin(np.arange(program.width), helpers)
    keep = fixing(np.zeros(program.width), gone)
    others = Affine(matrix, -equalities.upper)[row[best]].after(keep)
    # A true division, so that one binary becomes exactly another.
    pivots, solved = -matrix.data[best], others.matrix.copy()
    solved.data /= pivots[entry_rows(solved)]
    place = sp.csr_array(Affine.variables(helpers, program.width).matrix.T)
    expand = keep + Affine(place @ solved, place @ (others.offset / pivots))
    return Substitution.of(program, expand, ~gone)


def _merit(program: Program, equalities: LinearRows) -> Ints:
    """For each entry, how good a helper its variable is; 0 if it must stay."""
    matrix, row = equalities.matrix, entry_rows(equalities.matrix)
    column, in_steps = matrix.indices, _count(program, program.steps.x.matrix.indices)
    curved = _count(program, *(f.rows for f in program.functions.values())) > 0
    once = _count(program, column) == 1
    if not (once & (~curved | (in_steps > 0) | program.binary)).any():
        return np.zeros(len(column), dtype=np.int8)
    uses = in_steps + _count(program, program.rows.matrix.indices) - 1
    length, is_row = np.diff(matrix.indptr)[row], in_steps[column] > 0
    curved, once = curved[column], once[column]

    free = once & ~program.integer[column] & ((uses[column] <= _MOST_USES) | (length == 2))
    free &= _count(program, program.steps.indicator)[column] == 0
    # A variable with curvature goes only if it is the one row among variables that are not rows.
    defined = is_row & (np.bincount(row, is_row)[row] == 1)
    # One that is the cost in a quadratic constraint may yet take that into the objective.
    is_cost = (
        _count(program, no_ints(), *(q.linear_columns for q in program.quadratics))[column] > 0
    )
    merit = free * np.where(curved, defined, np.where(is_row, 3, 2 - is_cost))

    all_binary = np.bincount(row, ~program.binary[column])[row] == 0
    alike = np.abs(matrix.data) * 2 == np.bincount(row, np.abs(matrix.data))[row]
    balanced = np.bincount(row, matrix.data)[row] == 2 * equalities.upper[row]
    # `y + z == 1` or `y == z`.
    return merit + (once & (length == 2) & all_binary & alike & balanced)


def _merit_as_residual(program: Program, equalities: LinearRows) -> Ints:
    column, row = equalities.matrix.indices, entry_rows(equalities.matrix)
    uses = _count(
        program,
        program.rows.matrix.indices,
        program.steps.x.matrix.indices,
        program.cones.entries.matrix.indices,
        *(np.r_[q.rows, q.linear_columns] for q in program.quadratics),
    )
    is_free = np.isinf(program.lower) & np.isinf(program.upper) & ~program.integer
    is_residual = (is_free & (uses == 1) & (_count(program, program.objective.rows) == 1))[column]
    has_residual = np.bincount(row[is_residual], minlength=len(equalities)) > 0
    others = column[has_residual[row] & ~is_residual]
    distinct = np.count_nonzero(_count(program, others))
    # A hull's copies are each in one such row, and have to stay in sight.
    is_regression = distinct**2 <= len(others) > distinct
    return 1 * (is_residual & is_regression)


def _count(program: Program, *columns: Ints) -> Ints:
    return np.bincount(np.concatenate(columns), minlength=program.width)
