"""Kernels that keep the shortest `y` under a set of rows up to date as their limits change.

This is the dual method of Goldfarb and Idnani (Mathematical Programming 27, 1983). The objective
only rises on the way to a solution, so a change that costs too much is given up early.
"""

import math

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._numerics.tolerances import FEASIBLE, ROUNDING
from pyomo_stepcvx._search.points.dense.vertex import ACTIVE, WORK, RowArrays, Scratch, Vertex
from pyomo_stepcvx._tree.kernels.vectors import add_multiple, dot

SOLVED, TOO_DEAR, CONFLICT = 0, 1, 2
# Well inside the record's check, and well above the rounding of a solution.
HOLDS = FEASIBLE / 10
# A row whose squared sine with the active ones is below this depends on them.
_DEPENDENT = ROUNDING / 100


@inner_kernel
def clear(at: Vertex) -> None:
    """No row is active, and `y` is 0."""
    for k in range(len(at.y)):
        at.y[k] = 0.0
        for j in range(len(at.y)):
            at.basis[k, j] = 1.0 if j == k else 0.0
    at.counts[ACTIVE] = 0


@inlined_kernel
def half_square(at: Vertex) -> float:
    total = 0.0
    for j in range(len(at.y)):
        total += at.y[j] * at.y[j]
    return total / 2


@inner_kernel
def solve(rows: RowArrays, at: Vertex, scratch: Scratch, ceiling: float) -> int:
    """Go on from nonnegative multipliers. Afterwards `scratch.values` are those of the slopes.

    After a `CONFLICT`, the row past the last active one cannot hold with those whose
    `scratch.shift` is negative.
    """
    # The method is finite; this only stops rounding from making it cycle.
    for _ in range(20 * len(at.y) + 100):
        row, excess = _most_violated(rows, at, scratch)
        if row < 0:
            return SOLVED
        if not _enter(rows, at, scratch, row, excess):
            return CONFLICT
        if half_square(at) > ceiling:
            break
    return TOO_DEAR


@inner_kernel
def drop(at: Vertex, scratch: Scratch, position: int) -> None:
    """Take a row out of the active set, and make the factor triangular again by rotations."""
    count, triangle, basis = at.counts[ACTIVE] - 1, at.triangle, at.basis
    for k in range(position, count):
        at.active[k], at.multipliers[k] = at.active[k + 1], at.multipliers[k + 1]
    for i in range(count + 1):
        line = triangle[i, max(position, i - 1) : count + 1]
        for k in range(len(line) - 1):
            line[k] = line[k + 1]
    for k in range(position, count):
        length = math.sqrt(triangle[k, k] ** 2 + triangle[k + 1, k] ** 2)
        cosine, sine = triangle[k, k] / length, triangle[k + 1, k] / length
        _rotate(triangle[k, k:count], triangle[k + 1, k:count], cosine, sine)
        _rotate(basis[k], basis[k + 1], cosine, sine)
    at.counts[ACTIVE] = count
    scratch.tally[WORK] += 2 * (count - position + 1) * (len(at.y) + 30)


@inner_kernel
def rebalance(rows: RowArrays, at: Vertex, scratch: Scratch) -> None:
    """After rows were dropped: the shortest `y` on the rest, less those that now pull inwards."""
    along = scratch.along
    while True:
        count = at.counts[ACTIVE]
        for k in range(count):
            along[k] = at.limit[at.active[k]]
        for k in range(count):
            along[k] /= at.triangle[k, k]
            add_multiple(along[k + 1 : count], -along[k], at.triangle[k, k + 1 : count])
        _back_substitute(at, along, at.multipliers)
        worst, lowest = -1, 0.0
        for k in range(count):
            at.multipliers[k] = -at.multipliers[k]
            if at.multipliers[k] < lowest:
                worst, lowest = k, at.multipliers[k]
        scratch.tally[WORK] += count * (len(at.y) + 100)
        if worst < 0:
            break
        drop(at, scratch, worst)
    for j in range(len(at.y)):
        at.y[j] = 0.0
    for k in range(at.counts[ACTIVE]):
        add_multiple(at.y, along[k], at.basis[k])


@inner_kernel
def _most_violated(rows: RowArrays, at: Vertex, scratch: Scratch) -> tuple[int, float]:
    values = scratch.values
    for i in range(len(values)):
        values[i] = 0.0
    for j in range(len(at.y)):
        add_multiple(values, at.y[j], rows.slopes[j])
    scratch.tally[WORK] += len(at.y) * (len(values) + 30) + 6 * len(at.limit)
    worst, largest = -1, HOLDS
    for i in range(len(at.limit)):
        excess = rows.factor[i] * values[rows.direction[i]] - at.limit[i]
        if excess > largest:
            worst, largest = i, excess
    for k in range(at.counts[ACTIVE]):
        # If an active row is the worst, all that is left is rounding.
        if at.active[k] == worst:
            return -1, 0.0
    return worst, largest


@inner_kernel
def _enter(rows: RowArrays, at: Vertex, scratch: Scratch, row: int, excess: float) -> bool:
    """Raise the row's multiplier until it holds, dropping each row whose own reaches 0."""
    size, normal, along, outward = len(at.y), scratch.normal, scratch.along, scratch.outward
    for j in range(size):
        normal[j] = rows.factor[row] * rows.slopes[j, rows.direction[row]]
    multiplier, least = 0.0, _DEPENDENT * dot(normal, normal)
    while True:
        count = at.counts[ACTIVE]
        scratch.tally[WORK] += 3 * size * (size + 40)
        for k in range(size):
            along[k], outward[k] = dot(at.basis[k], normal), 0.0
        for k in range(count, size):
            add_multiple(outward, along[k], at.basis[k])
        _back_substitute(at, along, scratch.shift)
        freedom = dot(along[count:], along[count:])
        step, leaving = excess / freedom if freedom > least else math.inf, -1
        for k in range(count):
            if scratch.shift[k] > 0 and at.multipliers[k] < step * scratch.shift[k]:
                step, leaving = at.multipliers[k] / scratch.shift[k], k
        at.active[count] = row
        if step == math.inf:
            return False
        add_multiple(at.y, -step, outward)
        add_multiple(at.multipliers, -step, scratch.shift[:count])
        multiplier, excess = multiplier + step, excess - step * freedom
        if leaving < 0:
            at.multipliers[count] = multiplier
            _append(at, scratch, math.sqrt(freedom))
            return True
        drop(at, scratch, leaving)


@inner_kernel
def _append(at: Vertex, scratch: Scratch, length: float) -> None:
    """Reflect the free part of the basis so that its first vector lies along `outward`."""
    count, along, mirror = at.counts[ACTIVE], scratch.along, scratch.outward
    signed = length if along[count] >= 0 else -length
    add_multiple(mirror, signed, at.basis[count])
    along[count] += signed
    for k in range(count, len(at.y)):
        add_multiple(at.basis[k], -along[k] / (signed * along[count]), mirror)
    for k in range(count):
        at.triangle[k, count] = along[k]
    at.triangle[count, count] = -signed
    at.counts[ACTIVE] = count + 1


@inner_kernel
def _back_substitute(at: Vertex, right: Floats, result: Floats) -> None:
    count = at.counts[ACTIVE]
    for k in range(count - 1, -1, -1):
        known = dot(at.triangle[k, k + 1 : count], result[k + 1 : count])
        result[k] = (right[k] - known) / at.triangle[k, k]


@inlined_kernel
def _rotate(first: Floats, second: Floats, cosine: float, sine: float) -> None:
    for j in range(len(first)):
        a, b = first[j], second[j]
        first[j], second[j] = cosine * a + sine * b, cosine * b - sine * a
