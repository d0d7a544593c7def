"""The one rule behind `checked`: a claim holds over the program's real domain.

A bound, or a proof of infeasibility, is the least value of a Lagrangian. Inexact multipliers leave
that with a slope along some variables. Such a slope is charged over the variable's own bounds, or
over those that the rows imply. Where nothing bounds it the least value is minus infinity, and the
engine has to repair its multipliers or give up the claim. No radius is ever assumed.

Only a slope within the rounding error of its own sum counts as zero. Multipliers can grow until
that error hides a whole cost, so the slope must also be far below each cost that may lead to a ray.
"""

import numpy as np

from pyomo_stepcvx._model.functions import Floats, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED, HIDDEN_COST

# Bounds pass along a chain of this many rows. A longer one only leaves the box larger.
_PROPAGATION_ROUNDS = 6


def beyond_rounding(sums: Floats, terms: Floats | float) -> Floats:
    """`sums`, with 0 for each that the rounding of its `terms`, in absolute value, explains."""
    return np.where(np.abs(sums) <= CANCELLED * terms, 0.0, sums)


def most_rounding(program: Program) -> float:
    """The largest slope that may count as zero, however large its terms are."""
    objective, at = program.objective, program.objective.linear_columns
    is_open = np.isinf(np.where(objective.linear_values > 0, program.lower[at], program.upper[at]))
    is_open &= ~np.isin(at, objective.rows) & (objective.linear_values != 0)
    return HIDDEN_COST * float(np.abs(objective.linear_values[is_open]).min(initial=np.inf))


def least_on_box(slopes: Floats, lower: Floats, upper: Floats) -> float:
    """The least of `slopes @ v`, which is `-inf` if any slope leads to a missing bound."""
    return float(slopes @ np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0.0)))


def implied_box(program: Program) -> tuple[Floats, Floats]:
    """Bounds that hold wherever the program's own bounds and linear rows do."""
    rows, lower, upper = program.all_rows, program.lower.copy(), program.upper.copy()
    row, column = entry_rows(rows.matrix), rows.matrix.indices
    for _ in range(_PROPAGATION_ROUNDS):
        before = upper - lower
        for slopes, limit in ((rows.matrix.data, rows.upper), (-rows.matrix.data, -rows.lower)):
            rising = slopes > 0
            least = slopes * np.where(rising, lower[column], upper[column])
            unbounded = np.isinf(least)
            least[unbounded] = 0
            terms = np.bincount(row, np.abs(least), len(rows)) + np.abs(limit)
            room = limit - np.bincount(row, least, len(rows)) + CANCELLED * terms
            # An entry is confined if every other one in its row has a least value.
            confined = np.bincount(row, unbounded, len(rows))[row] == unbounded
            ends = np.where(confined, room[row] + least, np.inf) / slopes
            np.minimum.at(upper, column[rising], ends[rising])
            np.maximum.at(lower, column[~rising], ends[~rising])
        if not (upper - lower < before / 2).any():
            break
    return lower, upper
