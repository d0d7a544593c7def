"""Move a point that holds only within the tolerance onto the constraints that it violates.

Where a unit is far above the values at the optimum, a user would see that tolerance in the answer.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from pyomo_stepcvx._model.functions import Affine, Floats
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, LEAST_GAP, ROUGH

# Each projection may violate further constraints, which the next one holds too.
_PROJECTIONS, _ITERATIONS = 6, 50
# A violation below this share of what solvers leave is not worth a projection.
_EXACT = INHERITED / 100


def polished(program: Program, point: Floats) -> Floats:
    """The point itself, if it is exact, or if no point nearby is as good and more exact."""
    moved, value = projected(program, point, ROUGH), program.objective(point)
    # Solvers would go on finding the cheaper point, and no bound could prove a dearer one.
    is_as_good = program.objective(moved) - value <= LEAST_GAP / 2 * abs(value) + resolution(0.0)
    return moved if is_as_good else point


def projected(program: Program, point: Floats, most: float) -> Floats:
    """A far more exact point nearby, if the violation is below `most`. Or the point itself."""
    if not _EXACT < (before := violation(program, point)) < most:
        return point
    moved, sizes = point, 1 + np.abs(point)
    rows = _constraints_at(program, point)
    is_held = rows.lower == rows.upper
    is_free = ~program.integer & (program.lower < point) & (point < program.upper)
    for _ in range(_PROJECTIONS):
        values = rows.body(moved)
        change = values.clip(rows.lower, rows.upper) - values
        is_held |= change != 0
        matrix = rows.matrix[is_held] @ sp.diags_array(sizes * is_free)
        step = lsqr(matrix, change[is_held], atol=0, btol=CANCELLED, iter_lim=_ITERATIONS)[0]
        moved = (moved + sizes * step).clip(program.lower, program.upper)
        is_free &= (program.lower < moved) & (moved < program.upper)
        if (np.abs(moved - point) > ROUGH * sizes).any():
            return point
        if (after := violation(program, moved)) <= _EXACT:
            break
    return moved if 10 * after < before else point


def _constraints_at(program: Program, point: Floats) -> LinearRows:
    """The rows, the steps at the point's integers, and the tangent of each quadratic."""
    steps, width = program.steps, program.width
    room = np.where(steps.literals(point) > 0.5, steps.big_m, 0.0)
    parts = [program.rows, LinearRows.between(-np.inf, steps.x, room)]
    for quadratic in program.quadratics:
        gradient = quadratic.linear(width) + 2 * quadratic.matrix(width) @ point
        offset = np.array([quadratic(point) - gradient @ point])
        parts.append(LinearRows.nonpositive(Affine(sp.csr_array(gradient[None]), offset)))
    return LinearRows.stack(parts)
