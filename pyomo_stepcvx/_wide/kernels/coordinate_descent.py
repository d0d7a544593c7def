"""One sweep of coordinate descent on a node's augmented Lagrangian.

With each piece written as `z t`, the constraints of a block are a box and the objective is a
quadratic in each coordinate, with or without thresholds, groups, and rows on the binaries.
"""

import math

from pyomo_stepcvx._numerics.compiled import inner_kernel
from pyomo_stepcvx._tree.kernels.vectors import add_multiple, dot
from pyomo_stepcvx._wide.kernels.active_blocks import price_rows
from pyomo_stepcvx._wide.kernels.dual_function import least_point
from pyomo_stepcvx._wide.kernels.wide_records import (
    ACTIVE,
    OPEN,
    WORK,
    ActiveSet,
    NodeIterate,
    WideProblem,
)


@inner_kernel
def sweep(problem: WideProblem, at: NodeIterate, active: ActiveSet) -> None:
    """For each block, each `t` moves; then `z` at fixed `t`; then `z` at fixed `z t`.

    What is on for good comes last, so that a lone variable without bounds is left with no slope.
    """
    count, t, y = int(at.tally[ACTIVE]), at.t, at.multipliers
    size, hessian, move, moved = active.starts[count], active.hessian, active.move, 0
    for place in range(count - 1, -1, -1):
        block, start, end = active.blocks[place], active.starts[place], active.starts[place + 1]
        z, offset = at.z[block], problem.first[block] - start
        for j in range(start, end):
            piece, i = offset + j, problem.variable[offset + j]
            slope, bend = active.slope[j], hessian[j * size + j]
            for k in range(start, j):
                slope += hessian[j * size + k] * move[k]
            for row in range(len(y)):
                slope += y[row] * problem.on_x[i, row]
                bend += at.penalty[row] * problem.on_x[i, row] ** 2
            square, slope = problem.diagonal[i] + z * bend / 2, slope - z * bend * t[piece]
            best = least_point(square, slope, problem.lower[piece], problem.upper[piece])
            best = best if math.isfinite(best) else t[piece]
            move[j], t[piece] = z * (best - t[piece]), best
            if move[j] != 0 and len(y):
                add_multiple(at.activity, move[j], problem.on_x[i])
                price_rows(at, problem.row_lower, problem.row_upper)
        if at.state[block] == OPEN:
            slope, bend, squares, is_counted = problem.price[block], 0.0, 0.0, False
            for j in range(start, end):
                own = t[offset + j]
                squares += problem.diagonal[problem.variable[offset + j]] * own * own
                slope += own * active.slope[j]
                for k in range(start, end):
                    slope += own * hessian[j * size + k] * move[k]
                    bend += own * hessian[j * size + k] * t[offset + k]
            along = active.along
            for row in range(len(y)):
                along[row] = problem.on_z[block, row]
                is_counted |= along[row] != 0
            for j in range(start, end if len(y) else 0):
                add_multiple(along, t[offset + j], problem.on_x[problem.variable[offset + j]])
            for row in range(len(y)):
                bend += at.penalty[row] * along[row] * along[row]
            step = least_point(bend / 2, slope + squares + dot(y, along), -z, 1 - z)
            if step != 0:
                z = 1.0 if step == 1 - z else z + step
                add_multiple(at.activity, step, along)
                price_rows(at, problem.row_lower, problem.row_upper)
                for j in range(start, end):
                    move[j] += step * t[offset + j]
            if z > 0 and squares > 0 and not is_counted:
                # Every `t` grows by this factor, as `z` shrinks by it.
                growth, least = math.sqrt(max(problem.price[block], 0.0) / squares), z
                for piece in range(offset + start, offset + end):
                    if t[piece] != 0:
                        near, far = problem.lower[piece] / t[piece], problem.upper[piece] / t[piece]
                        growth, least = min(growth, max(near, far)), max(least, min(near, far))
                growth = max(growth, least)
                z /= growth
                for piece in range(offset + start, offset + end):
                    t[piece] = min(
                        max(growth * t[piece], problem.lower[piece]), problem.upper[piece]
                    )
            at.z[block] = z
        for j in range(start, end):
            if move[j] != 0:
                add_multiple(active.slope, move[j], hessian[j * size : (j + 1) * size])
                moved += 1
    at.tally[WORK] += size * (25 + 3 * len(y)) + moved * (30 + size // 6 + 3 * len(y))
