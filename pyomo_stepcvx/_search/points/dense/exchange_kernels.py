"""Simulated annealing over the binaries, with each move priced by updating the QP.

A move flips a binary whose row holds the objective up, or one whose rows nearly hold, or one of
each. A budget may be overdrawn for a fine, which is steered so that this is so half of the time.
"""

import math

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel, kernel
from pyomo_stepcvx._numerics.tolerances import FEASIBLE
from pyomo_stepcvx._search.points.dense import active_set
from pyomo_stepcvx._search.points.dense.active_set import CONFLICT, HOLDS, SOLVED, half_square
from pyomo_stepcvx._search.points.dense.draws import below, uniform
from pyomo_stepcvx._search.points.dense.vertex import (
    ACTIVE,
    BEST,
    FINE,
    OVERDRAWN,
    PAID,
    UNIT,
    WORK,
    RowArrays,
    Scratch,
    Vertex,
)

# The shares of moves that only enforce and only release. The rest are swaps.
_ENFORCING, _RELEASING = 0.3, 0.25
# Other rows may come to hold with the one that is enforced. A move is given up once it costs this
# many of them more than is allowed.
_WINDFALL = 2.0
# The fine changes by this factor with each move: slowly beside the moves that answer it.
_STEERING = 1.01
# It stays within this factor of a small step and of the whole objective, so that it returns soon.
_FINES = 100.0
# The unit rises and falls by these factors, so it settles where a sixth of the rises are below it.
_UP, _DOWN = 1.004, 0.98


@kernel
def settle(rows: RowArrays, at: Vertex, scratch: Scratch, state: Ints, repairs: int) -> bool:
    """Solve afresh for this state. Up to `repairs` binaries are flipped to end conflicts."""
    active_set.clear(at)
    at.sums[PAID] = at.sums[OVERDRAWN] = 0.0
    for i in range(len(at.limit)):
        at.limit[i] = rows.limits[0, i]
    for b in range(len(at.used)):
        at.used[b] = 0.0
        at.sums[OVERDRAWN] += _excess(rows, b, 0.0)
    for j in range(len(state)):
        at.state[j] = 0
        if state[j]:
            _flip(rows, at, j)
    for _ in range(repairs + 1):
        outcome = active_set.solve(rows, at, scratch, math.inf)
        if outcome == SOLVED:
            _finish(rows, at, scratch)
            _keep_if_best(at, scratch)
            return True
        culprit = _culprit(rows, at, scratch) if outcome == CONFLICT else -1
        if culprit < 0:
            break
        _change(rows, at, scratch, culprit)
        active_set.rebalance(rows, at, scratch)
    return False


@kernel
def anneal(
    rows: RowArrays,
    at: Vertex,
    trial: Vertex,
    scratch: Scratch,
    moves: int,
    heat: float,
    cooling: float,
    price: float,
    work: float,
) -> int:
    """Make `moves` from `at`, or as many as `work` pays for, and return how many.

    The temperature is `heat`, times `cooling` for each move, in units of what a binary is worth:
    the typical `price` and the fine, or without either a small step uphill.
    """
    tally = scratch.tally
    work += tally[WORK]
    for move in range(moves):
        if tally[WORK] > work:
            return move
        worth = price + tally[FINE] if price + tally[FINE] > 0 else tally[UNIT]
        before = _energy(at, scratch)
        allowed = before - heat * worth * math.log(uniform(scratch.random))
        _copy(at, trial, scratch)
        if _move(rows, trial, scratch, allowed + _WINDFALL * worth):
            _keep_if_best(trial, scratch)
            after = _energy(trial, scratch)
            if after > before:
                tally[UNIT] *= _UP if after > before + tally[UNIT] else _DOWN
            if after <= allowed:
                _copy(trial, at, scratch)
        else:
            tally[UNIT] *= _UP
        most = _FINES * max(half_square(at), 1.0)
        tally[UNIT] = min(max(tally[UNIT], FEASIBLE), most)
        if tally[FINE] > 0:
            factor = _STEERING if at.sums[OVERDRAWN] > HOLDS else 1 / _STEERING
            tally[FINE] = min(max(tally[FINE] * factor, (price + tally[UNIT]) / _FINES), most)
        heat *= cooling
    return moves


@inner_kernel
def _move(rows: RowArrays, at: Vertex, scratch: Scratch, ceiling: float) -> bool:
    kind = uniform(scratch.random)
    first = _pressing(rows, at, scratch) if kind > _ENFORCING else -1
    if first >= 0:
        _change(rows, at, scratch, first)
        active_set.rebalance(rows, at, scratch)
        is_alone = kind < _ENFORCING + _RELEASING
        limit = ceiling - _charges(at, scratch) if is_alone else math.inf
        outcome = active_set.solve(rows, at, scratch, limit)
        if outcome == SOLVED:
            _finish(rows, at, scratch)
            _keep_if_best(at, scratch)
        if is_alone:
            return outcome == SOLVED
    second = _mildest(rows, at, scratch, first)
    if second < 0:
        return False
    if _change(rows, at, scratch, second) or (first >= 0 and rows.two_sided[first]):
        active_set.rebalance(rows, at, scratch)
    if active_set.solve(rows, at, scratch, ceiling - _charges(at, scratch)) != SOLVED:
        return False
    _finish(rows, at, scratch)
    return True


@inner_kernel
def _pressing(rows: RowArrays, at: Vertex, scratch: Scratch) -> int:
    """A binary that would loosen an active row, by a tournament of their multipliers."""
    count = 0
    for k in range(at.counts[ACTIVE]):
        if _would_loosen(rows, at, at.active[k]):
            scratch.candidates[count] = k
            count += 1
    if not count:
        return -1
    best = scratch.candidates[below(scratch.random, count)]
    for _ in range(_rivals(scratch, count // 2)):
        other = scratch.candidates[below(scratch.random, count)]
        best = other if at.multipliers[other] > at.multipliers[best] else best
    return int(rows.owner[at.active[best]])


@inner_kernel
def _mildest(rows: RowArrays, at: Vertex, scratch: Scratch, first: int) -> int:
    """A binary to flip the other way than `first`, by a tournament of their damages."""
    count, state = 0, 1 if first < 0 else at.state[first]
    for j in range(len(at.state)):
        scratch.candidates[count] = j
        count += at.state[j] == state and j != first
    if not count:
        return -1
    best = scratch.candidates[below(scratch.random, count)]
    rivals = _rivals(scratch, 2 * count) + count // 16
    scratch.tally[WORK] += 4 * len(at.state) + 20 * rivals
    for _ in range(rivals):
        other = scratch.candidates[below(scratch.random, count)]
        best = other if at.damage[other] < at.damage[best] else best
    return int(best)


@inlined_kernel
def _rivals(scratch: Scratch, most: int) -> int:
    """Every scale of greed is as likely as any other."""
    return int((most + 1.0) ** uniform(scratch.random)) - 1


@inner_kernel
def _culprit(rows: RowArrays, at: Vertex, scratch: Scratch) -> int:
    """Any binary that would loosen a row of the conflict."""
    count, active = 0, at.counts[ACTIVE]
    for k in range(active + 1):
        if (k == active or scratch.shift[k] < -HOLDS) and _would_loosen(rows, at, at.active[k]):
            scratch.candidates[count] = rows.owner[at.active[k]]
            count += 1
    return int(scratch.candidates[below(scratch.random, count)]) if count else -1


@inlined_kernel
def _would_loosen(rows: RowArrays, at: Vertex, row: int) -> bool:
    return bool(max(rows.limits[0, row], rows.limits[1, row]) > at.limit[row])


@inner_kernel
def _change(rows: RowArrays, at: Vertex, scratch: Scratch, binary: int) -> bool:
    """Flip a binary, and drop its active rows. Returns whether it had any."""
    _flip(rows, at, binary)
    before = at.counts[ACTIVE]
    for k in range(before - 1, -1, -1):
        if rows.owner[at.active[k]] == binary:
            active_set.drop(at, scratch, k)
    return bool(at.counts[ACTIVE] < before)


@inner_kernel
def _flip(rows: RowArrays, at: Vertex, binary: int) -> None:
    state = 1 - at.state[binary]
    at.state[binary], sign = state, 2.0 * state - 1
    at.sums[PAID] += sign * rows.price[binary]
    for i in range(rows.first_row[binary], rows.first_row[binary + 1]):
        at.limit[i] = rows.limits[state, i]
    for entry in range(rows.first_entry[binary], rows.first_entry[binary + 1]):
        b = rows.budget[entry]
        at.sums[OVERDRAWN] -= _excess(rows, b, at.used[b])
        at.used[b] += sign * rows.weight[entry]
        at.sums[OVERDRAWN] += _excess(rows, b, at.used[b])


@inner_kernel
def _finish(rows: RowArrays, at: Vertex, scratch: Scratch) -> None:
    """Measure the damages, and enforce for nothing the released rows that hold."""
    scratch.tally[WORK] += 10 * len(at.state) + 2 * len(at.limit)
    for j in range(len(at.state)):
        if at.state[j] or rows.two_sided[j]:
            damage, other = -math.inf, rows.limits[1 - at.state[j]]
            for i in range(rows.first_row[j], rows.first_row[j + 1]):
                damage = max(damage, rows.factor[i] * scratch.values[rows.direction[i]] - other[i])
            at.damage[j] = damage
            if damage <= HOLDS and rows.monotone[j]:
                _flip(rows, at, j)


@inlined_kernel
def _excess(rows: RowArrays, budget: int, used: float) -> float:
    return float(max(used - rows.most[budget], rows.least[budget] - used, 0.0))


@inlined_kernel
def _charges(at: Vertex, scratch: Scratch) -> float:
    return float(at.sums[PAID] + scratch.tally[FINE] * at.sums[OVERDRAWN])


@inlined_kernel
def _energy(at: Vertex, scratch: Scratch) -> float:
    return half_square(at) + _charges(at, scratch)


@inner_kernel
def _keep_if_best(at: Vertex, scratch: Scratch) -> None:
    value = half_square(at) + at.sums[PAID]
    if at.sums[OVERDRAWN] <= HOLDS and value < scratch.tally[BEST]:
        scratch.tally[BEST] = value
        for j in range(len(at.y)):
            scratch.best_y[j] = at.y[j]
        for j in range(len(at.state)):
            scratch.best_state[j] = at.state[j]


@inner_kernel
def _copy(source: Vertex, target: Vertex, scratch: Scratch) -> None:
    for i in range(len(source.reals)):
        target.reals[i] = source.reals[i]
    for i in range(len(source.wholes)):
        target.wholes[i] = source.wholes[i]
    scratch.tally[WORK] += len(source.reals) + len(source.wholes) + 500
