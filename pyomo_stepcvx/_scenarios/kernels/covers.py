"""Depth-first branching on covers: violated scenarios that a budget cannot all release.

One of a cover must hold. The first child enforces the first of them; the second has the first
violated and enforces the second; and so on, until the budget runs out. A node holds only the
scenarios that were branched on, so it needs no binaries and no M.
"""

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inner_kernel, kernel
from pyomo_stepcvx._numerics.tolerances import INHERITED
from pyomo_stepcvx._scenarios.kernels.dual_steps import (
    LOOP_COST,
    closes,
    inherit,
    lagrangian,
    row_at,
)
from pyomo_stepcvx._scenarios.kernels.scenario_records import (
    DEPTH,
    LEAST_CLOSED,
    NODES,
    UNOPENED,
    WORK,
    GroupedRows,
    Iterates,
    Path,
    workspace,
)

# A node tries out this many times as many scenarios as a cover needs, and some more.
_PROBED_PER_NEEDED, _PROBED_BEYOND = 1.5, 2
# One node in so many looks at every row, since a cover of the worst rows closes sooner.
_NODES_PER_SWEEP = 32


@kernel
def explore(problem: GroupedRows, iterates: Iterates, path: Path, until: int) -> bool:
    """Search until the work reaches `until`, or the depth 0.

    Returns:
        Whether it stopped at a leaf instead. That point is one below the present depth.
    """
    while path.counts[DEPTH] > 0 and path.counts[WORK] < until:
        depth = path.counts[DEPTH]
        if path.turn[depth] != UNOPENED:
            path.counts[DEPTH] += _next_child(problem.weights, iterates, path, depth)
        elif _open(problem, iterates, path, depth):
            path.counts[DEPTH] -= 1
            return True
    return False


@inner_kernel
def _open(problem: GroupedRows, iterates: Iterates, path: Path, depth: int) -> bool:
    """Solve the node, and close it or choose its cover. True if it is a leaf, with no cover."""
    point, is_due = iterates.point[depth], path.counts[NODES] % _NODES_PER_SWEEP == 0
    path.counts[NODES] += 1
    path.turn[depth] = path.cover_size[depth] = 0
    while True:
        if closes(problem, iterates, path, depth):
            return False
        budget = _most_exceeded(problem, path, point, path.room[depth])
        if (budget >= 0 and not is_due) or not _watch_more(problem, path, point):
            break
    if budget < 0 or depth + 1 == len(path.turn):
        duals, slopes = iterates.duals[depth], path.scratch[0]
        bound = lagrangian(problem, iterates, depth, duals, path.order[0], 0.0, 1.0, slopes)
        path.levels[LEAST_CLOSED] = min(path.levels[LEAST_CLOSED], bound)
        return True
    cover, probes, room = path.cover[depth], path.probes[depth], path.room[depth, budget]
    count, weight, wanted, closed = path.cover_size[depth], 0.0, len(cover), 0.0
    while count < wanted:
        scenario = _take_worst(problem, path, budget)
        if scenario < 0:
            break
        own, value = problem.weights[scenario, budget], np.inf
        _enforce(iterates, path, depth, scenario)
        if closes(problem, iterates, path, depth + 1):
            closed += own
            if closed > room:
                return False
        else:
            # Only a bound may close a child, so a value that has overflowed must not.
            value = iterates.value[depth + 1] if iterates.value[depth + 1] < np.inf else 0.0
        # The scenario that costs most to enforce goes first, where the most budget is left.
        _insert(cover, probes, count, scenario, value)
        count += 1
        if weight <= room < weight + own:
            wanted = int(_PROBED_PER_NEEDED * count) + _PROBED_BEYOND
        weight += own
    path.cover_size[depth] = count
    return False


@inner_kernel
def _next_child(weights: Floats, iterates: Iterates, path: Path, depth: int) -> int:
    """Take the node's next turn, and return the change in depth."""
    cover, room, turn = path.cover[depth], path.room[depth], path.turn[depth]
    is_over = turn == path.cover_size[depth]
    if turn:
        for budget in range(len(room)):
            room[budget] -= weights[cover[turn - 1], budget]
            is_over |= room[budget] < 0
        if path.probes[depth, turn - 1] < np.inf:
            path.held[path.held_count[depth]] = len(cover) + 1 + cover[turn - 1]
            path.held_count[depth] += 1
    if is_over:
        for place in range(turn):
            path.is_free[cover[place]] = True
        return -1
    path.is_free[cover[turn]], path.turn[depth] = False, turn + 1
    if path.probes[depth, turn] == np.inf:
        return 0
    _enforce(iterates, path, depth, cover[turn])
    path.turn[depth + 1] = UNOPENED
    for budget in range(len(room)):
        path.room[depth + 1, budget] = room[budget]
    return 1


@inner_kernel
def _enforce(iterates: Iterates, path: Path, depth: int, scenario: int) -> None:
    """Set up the child in which `scenario` holds."""
    path.held[path.held_count[depth]] = scenario
    path.held_count[depth + 1] = path.held_count[depth] + 1
    path.counts[WORK] += 2 * iterates.basis[depth].size
    inherit(iterates, depth + 1)


@inner_kernel
def _most_exceeded(problem: GroupedRows, path: Path, point: Floats, room: Floats) -> int:
    """Note by how much each free scenario is violated. Returns the budget most overdrawn, or -1."""
    for scenario in range(len(path.excess)):
        first, worst = problem.starts[scenario], 0.0
        count = path.watched[scenario] if path.is_free[scenario] else 0
        path.counts[WORK] += count * (len(point) + LOOP_COST)
        for place in range(first, first + count):
            worst = max(worst, row_at(problem, path.order[place], point))
        path.excess[scenario] = worst if worst > INHERITED else 0.0
    chosen, least = -1, np.inf
    for budget in range(len(room)):
        weight = 0.0
        for scenario in range(len(path.excess)):
            weight += problem.weights[scenario, budget] * (path.excess[scenario] > 0)
        if weight > room[budget] and room[budget] / weight < least:
            chosen, least = budget, room[budget] / weight
    return chosen


@inner_kernel
def _watch_more(problem: GroupedRows, path: Path, point: Floats) -> bool:
    """Watch the most violated row of each group from now on. False if all of those already are."""
    has_grown = False
    for group in range(len(path.excess) + 1):
        first, end = problem.starts[group], problem.starts[group + 1]
        unwatched = first + path.watched[group]
        if unwatched == end:
            continue
        path.counts[WORK] += (end - first) * (len(point) + LOOP_COST)
        chosen, worst = -1, INHERITED
        for place in range(first, end):
            excess = row_at(problem, path.order[place], point)
            if excess > worst:
                chosen, worst = place, excess
        if chosen >= unwatched:
            path.order[chosen], path.order[unwatched] = path.order[unwatched], path.order[chosen]
            path.watched[group] += 1
            has_grown = True
    return has_grown


@inner_kernel
def _take_worst(problem: GroupedRows, path: Path, budget: int) -> int:
    """The most violated scenario that counts in this budget and has not been taken, or -1."""
    chosen, worst = -1, 0.0
    for scenario in range(len(path.excess)):
        if path.excess[scenario] > worst and problem.weights[scenario, budget] > 0:
            chosen, worst = scenario, path.excess[scenario]
    path.counts[WORK] += 4 * len(path.excess)
    if chosen >= 0:
        path.excess[chosen] = 0.0
    return chosen


@inner_kernel
def _insert(items: Ints, keys: Floats, count: int, item: int, key: float) -> None:
    """Into a list of `count` items whose keys do not rise."""
    while count and keys[count - 1] < key:
        items[count], keys[count] = items[count - 1], keys[count - 1]
        count -= 1
    items[count], keys[count] = item, key


def warm_up() -> None:
    table, vector = np.zeros((2, 1)), np.zeros(1)
    rows = table, np.zeros(2), np.zeros(2), np.full(4, 2, dtype=np.int64)
    problem = GroupedRows(*rows, table[:1], table[:0], vector, 0.0, vector, vector)
    explore(problem, *workspace(problem), 0)
