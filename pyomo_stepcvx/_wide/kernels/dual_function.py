"""The bound of a node, which is valid at any iterate.

The convex rest is at least its tangent at the iterate, and the rows are priced by multipliers of
the right signs. What is left falls apart into blocks, and each is minimised exactly over its real
domain: off, or on with every piece between its ends.
"""

import math

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._numerics.tolerances import CANCELLED, ROUNDING
from pyomo_stepcvx._wide.kernels.small_algebra import add_column, clear, column_dot
from pyomo_stepcvx._wide.kernels.wide_records import (
    ACTIVE,
    GAP,
    MARGIN,
    OFF,
    ON,
    WORK,
    ActiveSet,
    NodeIterate,
    WideProblem,
)


@inlined_kernel
def least_point(square: float, slope: float, lower: float, upper: float) -> float:
    """Where `square t² + slope t` is least. That may be infinite."""
    if square > 0:
        return min(max(-0.5 * slope / square, lower), upper)
    return lower if slope > 0 else upper if slope < 0 else min(max(0.0, lower), upper)


@inner_kernel
def whole_gradient(problem: WideProblem, at: NodeIterate, active: ActiveSet) -> None:
    """From nothing, for each variable that is not off. Only active columns make up the point."""
    gradient, residual = at.gradient, active.residual
    first, variable, starts = problem.first, problem.variable, problem.factor.starts
    clear(residual)
    for i in range(len(gradient)):
        gradient[i] = problem.linear[i]
    work = len(gradient)
    for place in range(int(at.tally[ACTIVE])):
        z = at.z[active.blocks[place]]
        for j in range(active.starts[place], active.starts[place + 1] if z > 0 else 0):
            i, value = variable[active.pieces[j]], 2 * z * at.t[active.pieces[j]]
            gradient[i] -= value * problem.diagonal[i]
            add_column(gradient, value, problem.squares, i)
            add_column(residual, value, problem.factor, i)
            work += (problem.squares.starts[i + 1] - problem.squares.starts[i] + len(residual)) // 5
    for block in range(len(at.z) if len(residual) else 0):
        for piece in range(first[block], first[block + 1] if at.state[block] != OFF else 0):
            i = variable[piece]
            # A variable with two pieces is met twice, so the sum must not be added twice.
            active.spare[piece] = gradient[i] + column_dot(problem.factor, i, residual)
            work += 8 + (starts[i + 1] - starts[i]) // 4
    for block in range(len(at.z) if len(residual) else 0):
        for piece in range(first[block], first[block + 1] if at.state[block] != OFF else 0):
            gradient[variable[piece]] = active.spare[piece]
    at.tally[WORK] += work


@inner_kernel
def dual_value(
    problem: WideProblem, at: NodeIterate, active: ActiveSet, blocks: Ints, weight: float
) -> float:
    """The bound if only `blocks` may be on, or all if none is listed, less a margin for rounding.

    With a `weight` of 0 for the objective, a positive value shows that the node has no point.
    This fills in `reduced`, and how far the iterate is from the least Lagrangian, as `GAP`.
    """
    y, variable, diagonal = at.multipliers, problem.variable, problem.diagonal
    bound, reach, terms, gap = problem.constant, 0.0, 0.0, 0.0
    for place in range(int(at.tally[ACTIVE])):
        z = at.z[active.blocks[place]]
        for j in range(active.starts[place], active.starts[place + 1] if z > 0 else 0):
            i, value = variable[active.pieces[j]], z * at.t[active.pieces[j]]
            bound -= value * (at.gradient[i] - problem.linear[i]) / 2
            reach += abs(value) * problem.norms[i]
            terms += abs(value) * problem.linear_terms[i]
    bound, terms = weight * bound, weight * (terms + reach * reach + problem.constant_terms)
    for row in range(len(y)):
        if y[row] != 0:
            side = y[row] * (problem.row_upper[row] if y[row] > 0 else problem.row_lower[row])
            bound, terms = bound - side, terms + abs(side)
    margin, seen = ROUNDING * terms, 0
    for place in range(len(blocks) if len(blocks) else len(at.z)):
        block = blocks[place] if len(blocks) else place
        if at.state[block] == OFF:
            continue
        least = now = weight * problem.price[block]
        size, z = abs(least), at.z[block]
        for row in range(len(y)):
            term = y[row] * problem.on_z[block, row]
            least, now, size = least + term, now + term, size + abs(term)
        for piece in range(problem.first[block], problem.first[block + 1]):
            i, seen = variable[piece], seen + 1
            square, slope = weight * diagonal[i], weight * at.gradient[i]
            error = weight * (problem.linear_terms[i] + 2 * reach * problem.norms[i])
            for row in range(len(y)):
                term = y[row] * problem.on_x[i, row]
                slope, error = slope + term, error + abs(term)
            t = least_point(square, slope, problem.lower[piece], problem.upper[piece])
            if math.isinf(t) and abs(slope) <= CANCELLED * error:
                t = at.t[piece]
            least += t * (square * t + slope) if math.isfinite(t) else -math.inf
            size += abs(t) * error if math.isfinite(t) else 0.0
            now += at.t[piece] * (square * at.t[piece] + slope) if z > 0 else 0.0
        at.reduced[block] = least - ROUNDING * size
        gap += z * now
        if least < ROUNDING * size or at.state[block] == ON:
            bound, gap, margin = bound + least, gap - least, margin + ROUNDING * size
    at.tally[GAP], at.tally[MARGIN] = gap, margin
    at.tally[WORK] += seen * (12 + len(y))
    # Overflow must not pass for a bound.
    return bound - margin if abs(bound) + margin < math.inf else -math.inf
