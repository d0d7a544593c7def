"""Find the variables that may as well equal what a binary allows them.

With `g <= M y` and `y <= z`, nothing is lost by `y = z`. Nor by `fee = c z`, where a fee that costs
has `fee >= c z`. As equalities, these let the variable be substituted.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows, no_ints
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._presolve.linking.case_rows import Relinking, holds_any
from pyomo_stepcvx._presolve.linking.uses import count_locks, curved_variables, linear_variables


@dataclass(frozen=True, eq=False)
class Tying(Relinking):
    """Each of `followers` is at the first or the second of its `ends`, as its leader is 0 or 1."""

    followers: Ints
    leaders: Ints
    ends: Floats

    def apply(self, point: Floats) -> Floats:
        point = point.copy()
        # A leader may itself follow another.
        for _ in self.followers:
            before, led = point[self.followers], point[self.leaders]
            after = self.ends[0] + led * (self.ends[1] - self.ends[0])
            point[self.followers] = np.where(np.isnan(led), before, after)
            if np.array_equal(before, point[self.followers], equal_nan=True):
                break
        return point


def tie_to_binaries(program: Program) -> Relinking | None:
    rows, steps, linear = program.rows, program.steps, linear_variables(program)
    is_pair = (np.diff(rows.matrix.indptr) == 2) & (np.isinf(rows.lower) != np.isinf(rows.upper))
    is_pair[is_pair] = holds_any(rows.matrix[is_pair], program.binary)
    is_short = (np.diff(steps.x.matrix.indptr) == 1) & np.isfinite(steps.big_m)
    is_short[is_short] = linear[steps.x.matrix[is_short].indices]
    if not (is_pair.any() or is_short.any()):
        return None
    links = LinearRows.stack([rows[is_pair], steps[is_short].big_m_rows()])
    sign = np.where(np.isfinite(links.upper), 1.0, -1.0)
    limit = np.where(sign > 0, links.upper, -links.lower)

    locks = count_locks(program)
    np.add.at(locks[1], steps.indicator[steps.negated], 1)
    np.add.at(locks[-1], steps.indicator[~steps.negated], 1)
    is_indicator = np.isin(np.arange(program.width), steps.indicator) & program.binary
    may_move = program.binary | linear
    may_move[program.cones.entries.matrix.indices] = False
    # A slack has to stay apart from its binary, or its row would no longer be seen as a step.
    beside_curvature = rows.matrix[holds_any(rows.matrix, curved_variables(program))].indices
    for slacks in (beside_curvature, steps.x.matrix[~is_short].indices):
        may_move[slacks] = False

    row = entry_rows(links.matrix)
    whole = (np.diff(links.matrix.indptr) == 2)[row]
    row, column = row[whole], links.matrix.indices[whole]
    slope = sign[row] * links.matrix.data[whole]
    partner, weight = (array.reshape(-1, 2)[:, ::-1].ravel() for array in (column, slope))
    ends = np.array([limit[row], limit[row] - weight]) / slope
    slack = CANCELLED * np.abs(ends).max(axis=0)
    tied = ((program.lower[column] - slack <= ends) & (ends <= program.upper[column] + slack)).all(
        0
    )
    tied &= ~program.integer[column] | (ends % 1 == 0).all(axis=0)
    tied &= may_move[column] & program.binary[partner]
    tied &= is_indicator[column] | is_indicator[partner]
    tied &= np.where(slope > 0, locks[1][column], locks[-1][column]) == 1
    columns, first = np.unique(column[tied], return_index=True)
    if not len(columns):
        return None

    chosen = np.isin(np.arange(len(links)), row[tied][first])
    gone_rows = np.flatnonzero(is_pair)[chosen[: is_pair.sum()]]
    replaced = steps.label[is_short][chosen[is_pair.sum() :]]
    value = (sign * limit)[chosen]
    kept = rows[~np.isin(np.arange(len(rows)), gone_rows)]
    changed = replace(
        program,
        rows=LinearRows.stack([kept, LinearRows(links.matrix[chosen], value, value)]),
        steps=steps[~np.isin(steps.label, replaced)],
    )
    spelling = "variables that only follow a binary"
    # Where two binaries could each follow the other, one does.
    ties = np.flatnonzero(tied)[first][np.unique(row[tied][first], return_index=True)[1]]
    following = column[ties], partner[ties], ends[:, ties]
    return Tying(program, changed, spelling, columns, replaced, no_ints(), no_ints(), *following)


def fix_idle(program: Program, was_indicator: Bools) -> Transformation | None:
    """An indicator whose rows can never fail need not use up a budget, or pay its price."""
    idle = was_indicator & program.binary & (program.lower < program.upper)
    idle[program.steps.indicator] = idle[program.cones.entries.matrix.indices] = False
    if not idle.any():
        return None
    locks = count_locks(program)
    falls, rises = idle & (locks[-1] == 0), idle & (locks[-1] > 0) & (locks[1] == 0)
    fixed = replace(
        program,
        lower=np.where(rises, program.upper, program.lower),
        upper=np.where(falls, program.lower, program.upper),
    )
    return Transformation(program, fixed) if (falls | rises).any() else None
