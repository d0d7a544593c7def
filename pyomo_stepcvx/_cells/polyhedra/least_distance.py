"""The nearest point at which a set of rows holds, or a few of them that keep every point far away.

This is Goldfarb and Idnani's dual method: the most violated row enters, and the distance only
grows. It gives the flat variable the curvature of the others, which its long slopes make faint.
No bound rests on that, or on its updates: `proved_distance` starts afresh from the multipliers.
"""

import math
from typing import Any

from pyomo_stepcvx._cells.cell_tolerances import HOLDING, IN_THE_SPAN, SUM_MARGIN
from pyomo_stepcvx._cells.kernels.boxes import copy
from pyomo_stepcvx._cells.kernels.lane_algebra import if_above, larger
from pyomo_stepcvx._cells.polyhedra.polyhedron_records import (
    PAIR,
    BindingSides,
    PolyhedronProblem,
    PolyhedronScratch,
)
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.lanes import broadcast, load, plus_product, repeat, store, total
from pyomo_stepcvx._tree.kernels.records import LANES

# Rounding can make the method cycle, so it stops after this many pivots for each variable.
_MOST_PIVOTS = 30
_REFINEMENTS = 4


@inlined_kernel
def copy_set(source: BindingSides, target: BindingSides) -> None:
    target.count[0], target.value[0] = source.count[0], source.value[0]
    for k in range(source.count[0]):
        target.members[k], target.multipliers[k] = source.members[k], source.multipliers[k]
    copy(source.point, target.point)
    copy(source.inverse, target.inverse)


@inlined_kernel
def values_at(problem: PolyhedronProblem, point: Floats, row: int) -> Any:
    """Of the `PAIR` of rows from `row` on, as two sets of lanes."""
    at = row * (problem.size + 1)
    low = load(problem.table, at + problem.size * PAIR)
    high = load(problem.table, at + problem.size * PAIR + LANES)
    for j in range(problem.size):
        low = plus_product(low, load(problem.table, at + j * PAIR), broadcast(point, j))
        high = plus_product(high, load(problem.table, at + j * PAIR + LANES), broadcast(point, j))
    return low, high


@inlined_kernel
def _entering(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, point: Floats
) -> tuple[int, float]:
    """The row whose value times its priority is greatest, and that product."""
    best, rows = repeat(0.0), repeat(0.0)
    for row in range(0, len(problem.offsets), PAIR):
        low, high = values_at(problem, point, row)
        low, high = low * load(scratch.priority, row), high * load(scratch.priority, row + LANES)
        own, first = larger(low, high), if_above(low, high, float(row), float(row + LANES))
        best, rows = larger(own, best), if_above(own, best, first, rows)
    store(scratch.lanes, 0, best)
    store(scratch.lanes, LANES, rows)
    most, at = 0.0, 0
    for lane in range(LANES):
        at = lane if scratch.lanes[lane] > most else at
        most = max(most, scratch.lanes[lane])
    return int(scratch.lanes[LANES + at]) + at, most


@inlined_kernel
def _coefficients(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides
) -> None:
    """Set `within` to the products of `across` with the vectors of the inverse."""
    for k in range(0, min(own.count[0] + 1, problem.size), LANES):
        sums = repeat(0.0)
        for j in range(problem.size):
            run = load(own.inverse, j * problem.width + k)
            sums = plus_product(sums, run, broadcast(scratch.across, j))
        store(scratch.within, k, sums)


@inlined_kernel
def _update_inverse(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides, length: float
) -> None:
    """Take `within[k] * across / length` from each of its vectors."""
    for k in range(0, own.count[0], LANES):
        factor = load(scratch.within, k) * (-1 / length)
        for j in range(problem.size):
            at = j * problem.width + k
            run = plus_product(load(own.inverse, at), factor, broadcast(scratch.across, j))
            store(own.inverse, at, run)


@inlined_kernel
def _split(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides, row: int
) -> float:
    """Fill in `within` and `across` for a row. Returns the squared length of the latter."""
    width, length = problem.width, 0.0
    for j in range(0, width, LANES):
        store(scratch.across, j, load(problem.rows, row * width + j) * scratch.sign[row])
    _coefficients(problem, scratch, own)
    if own.count[0] == problem.size:
        return 0.0
    for j in range(0, width, LANES):
        rest = load(scratch.across, j)
        for k in range(own.count[0]):
            member = own.members[k]
            factor = repeat(-scratch.within[k] * scratch.sign[member])
            rest = plus_product(rest, load(problem.rows, member * width + j), factor)
        store(scratch.across, j, rest)
        length += total(rest * rest)
    return length if length > IN_THE_SPAN else 0.0


@inlined_kernel
def _drop(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides, k: int
) -> None:
    """The last active row takes the place of row `k`."""
    last, length = own.count[0] - 1, 0.0
    for j in range(problem.size):
        run = j * problem.width
        scratch.across[j] = entry = own.inverse[run + k]
        length += entry * entry
        own.inverse[run + k] = own.inverse[run + last]
        own.inverse[run + last] = 0.0
    own.members[k], own.multipliers[k] = own.members[last], own.multipliers[last]
    own.count[0] = last
    _coefficients(problem, scratch, own)
    _update_inverse(problem, scratch, own, length)


@inner_kernel
def proved_distance(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides, count: int
) -> float:
    """A squared distance within which the first `count` members cannot all hold, by `proof`.

    Their sum is a row `r'w + b <= 0`, which needs `|w| >= b / |r|`. The rows that rise with the
    flat variable, or else those that fall, are scaled down until it cancels. `across` gets `r`.
    """
    width, rising, falling = problem.width, 0.0, 0.0
    for k in range(count * problem.flat):
        member = own.members[k]
        slope = max(scratch.proof[k], 0.0) * scratch.sign[member] * problem.rows[member * width]
        rising, falling = rising + max(slope, 0.0), falling + max(-slope, 0.0)
    for j in range(0, width, LANES):
        store(scratch.across, j, repeat(0.0))
    offset = noise = 0.0
    for k in range(count):
        member = own.members[k]
        multiplier, sign = max(scratch.proof[k], 0.0), scratch.sign[member]
        if (rising - falling) * sign * problem.rows[member * width] > 0:
            multiplier *= min(rising, falling) / max(rising, falling)
        scratch.proof[k] = multiplier
        offset += multiplier * (sign * problem.offsets[member] - problem.offset_noise[member])
        noise += multiplier * problem.slope_noise[member]
        for j in range(0, width, LANES):
            slopes = load(problem.rows, member * width + j) * (multiplier * sign)
            store(scratch.across, j, load(scratch.across, j) + slopes)
    length = 0.0
    for j in range(problem.flat, problem.size):
        length += scratch.across[j] * scratch.across[j]
    return (offset / (math.sqrt(length) + noise)) ** 2 * (1 - SUM_MARGIN) if offset > 0 else 0.0


@inlined_kernel
def _first_to_leave(scratch: PolyhedronScratch, own: BindingSides) -> tuple[int, float]:
    """The active row whose multiplier reaches 0 first, and the entering row's step until then."""
    leaving, fastest = -1, 0.0
    for k in range(own.count[0]):
        rate = scratch.within[k] / own.multipliers[k]
        leaving = k if rate > fastest else leaving
        fastest = rate if rate > fastest else fastest
    return leaving, 1 / fastest if fastest else math.inf


@inlined_kernel
def _proves_along_a_ray(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides, room: float
) -> bool:
    """The entering row cancels the active ones. The inverse drifts, so the sum is refined."""
    count = own.count[0]
    for k in range(count + 1):
        scratch.proof[k] = k == count
    for _ in range(_REFINEMENTS):
        for k in range(count):
            scratch.proof[k] -= scratch.within[k]
        if proved_distance(problem, scratch, own, count + 1) >= room:
            return True
        _coefficients(problem, scratch, own)
    return False


@inner_kernel
def find_conflict(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, own: BindingSides, room: float
) -> int:
    """Go on from `own` until the rows with a priority hold, or cannot within `room`.

    In the second case it returns how many `members` show that, with `proof`. Otherwise it returns
    0, as it does if rounding stops it.
    """
    row, excess, entered = -1, 0.0, 0.0
    for _ in range(_MOST_PIVOTS * problem.size):
        count = own.count[0]
        scratch.pivots[0] += 1
        if row < 0:
            row, score = _entering(problem, scratch, own.point)
            excess, entered = score / abs(scratch.priority[row]), 0.0
            if not excess * excess > HOLDING**2 * (1 + own.value[0]):
                return 0
        length = _split(problem, scratch, own, row)
        leaving, longest = _first_to_leave(scratch, own)
        step = excess / length if excess < longest * length else longest
        own.members[count] = row
        if step == math.inf:
            return (count + 1) * _proves_along_a_ray(problem, scratch, own, room)
        own.value[0] += step * (2 * excess - step * length)
        entered, excess = entered + step, max(excess - step * length, 0.0)
        for k in range(0, count, LANES):
            lowered = load(own.multipliers, k) - load(scratch.within, k) * step
            store(own.multipliers, k, larger(lowered, 0.0))
        for j in range(0, problem.width * (length > 0), LANES):
            store(own.point, j, load(own.point, j) - load(scratch.across, j) * step)
        if step < longest:
            own.count[0], own.multipliers[count], scratch.within[count] = count + 1, entered, -1.0
            _update_inverse(problem, scratch, own, length)
            row = -1
        else:
            _drop(problem, scratch, own, leaving)
        if own.value[0] >= room:
            count = own.count[0]
            copy(own.multipliers, scratch.proof)
            own.members[count], scratch.proof[count] = row, entered
            count += row >= 0
            if proved_distance(problem, scratch, own, count) >= room:
                return count
    return 0
