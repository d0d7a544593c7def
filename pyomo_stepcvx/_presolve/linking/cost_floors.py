"""Drop the rows that only say that a sum of convex costs is not negative.

Substituting `total == t₁ + t₂` leaves its bound as the row `t₁ + t₂ >= 0`. Where `tᵢ >= qᵢ` implies
that, the row would do nothing but keep each `qᵢ` out of the objective.
"""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.convexity import is_nonnegative
from pyomo_stepcvx._presolve.linking.uses import curved_variables


def without_implied_floors(program: Program) -> Transformation | None:
    if not program.quadratics:
        return None
    rows, cost = program.rows, program.objective.linear(program.width)
    in_rows = np.bincount(rows.matrix.indices, minlength=program.width) > 0
    candidate = in_rows & ~curved_variables(program) & ~program.integer
    lower, upper = program.lower.copy(), program.upper.copy()
    for q in program.quadratics:
        columns, slopes = q.linear_columns, q.linear_values
        for k in np.flatnonzero(candidate[columns] & (cost[columns] * slopes < 0))[:1]:
            others = columns != columns[k]
            rest = replace(q, linear_columns=columns[others], linear_values=slopes[others])
            ends = np.where(slopes > 0, program.lower[columns], program.upper[columns])
            least = slopes[others] @ ends[others] + q.constant
            limit = -(0.0 if least < 0 and is_nonnegative(rest) else least) / slopes[k]
            bounds, tighter = (lower, max) if slopes[k] < 0 else (upper, min)
            bounds[columns[k]] = tighter(bounds[columns[k]], limit)
    implied = rows.body.smallest(lower, upper) >= rows.lower
    implied &= rows.body.largest(lower, upper) <= rows.upper
    return Transformation(program, replace(program, rows=rows[~implied])) if implied.any() else None
