"""Depth-first search of polyhedra: pack conflicts in each, and cut those that stay open by a row.

A *conflict* is a set of free rows that cannot all hold at a point of the polyhedron below the
cutoff. It costs a release, which leaves the objective less room, so the next conflict is smaller.
Conflicts share no free row, but each may use all of the decided ones. Those include the released
rows the other way round, since a row that holds is never worth releasing.
"""

import math

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import HOLDING
from pyomo_stepcvx._cells.kernels.boxes import copy
from pyomo_stepcvx._cells.polyhedra.least_distance import (
    copy_set,
    find_conflict,
    proved_distance,
    values_at,
)
from pyomo_stepcvx._cells.polyhedra.polyhedron_records import (
    EMPTY,
    FAILS,
    FREE,
    GUIDE,
    HOLDS,
    NO_ROW,
    PAIR,
    SHORTFALL,
    PolyhedronProblem,
    PolyhedronScratch,
    polyhedron_scratch,
)
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel, kernel
from pyomo_stepcvx._tree.kernels.lanes import store
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES

# Beside a free row's, these are the priorities of a decided row, which a conflict gets for nothing,
# and of a row that fails at the guide. Every conflict needs one of the latter, so they are scarce.
_DECIDED, _SCARCE = 2.5, 0.5
# The guide moves this share of the way to each polyhedron's last point.
_DRIFT = 0.5


@inner_kernel
def _fill_values(problem: PolyhedronProblem, scratch: PolyhedronScratch, point: Floats) -> None:
    for row in range(0, len(problem.offsets), PAIR):
        low, high = values_at(problem, point, row)
        store(scratch.values, row, low)
        store(scratch.values, row + LANES, high)


@inlined_kernel
def _pay(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, sides: Floats, room: float
) -> bool:
    """Fill in `left` and `paid`, and keep the rows that are too dear. False if overdrawn."""
    for kind in range(len(scratch.left)):
        charges, paid = problem.charges[kind], 0.0
        for row in range(len(sides)):
            paid += charges[row] if sides[row] == FAILS else 0.0
        left = (problem.capacity[kind] if kind else room) - paid
        if left < 0:
            return False
        scratch.left[kind], scratch.paid[kind] = left, paid
        for row in range(len(sides)):
            sides[row] = HOLDS if (sides[row] == FREE) & (charges[row] > left) else sides[row]
    return True


@inlined_kernel
def _floor(problem: PolyhedronProblem, scratch: PolyhedronScratch, cell: Floats) -> float:
    """The least that the squares add where the decided rows hold, or infinity if it is too much."""
    own, sides = scratch.decided, cell[GUIDE + problem.size :]
    for row in range(len(sides)):
        scratch.sign[row] = -1.0 if sides[row] == FAILS else 1.0
        scratch.priority[row], scratch.stake[row] = _DECIDED * sides[row], 0.0
    own.count[0], own.value[0] = 0, 0.0
    for j in range(problem.size):
        own.point[j] = cell[GUIDE + j] if j < problem.flat else 0.0
    for j in range(len(own.inverse)):
        own.inverse[j] = 0.0
    if find_conflict(problem, scratch, own, scratch.left[0]):
        return math.inf
    copy(own.multipliers, scratch.proof)
    return proved_distance(problem, scratch, own, own.count[0])


@inlined_kernel
def _charge(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, sides: Floats, count: int
) -> bool:
    """Set a conflict's free rows aside, and pay for the cheapest. False if that is too much."""
    members, free, whole = scratch.active.members, 0, 0.0
    for k in range(count):
        if sides[members[k]] == FREE and scratch.proof[k] > 0:
            members[free], scratch.proof[free] = members[k], scratch.proof[k]
            free, whole = free + 1, whole + scratch.proof[k]
    for k in range(free):
        scratch.priority[members[k]] = 0.0
        scratch.stake[members[k]] = math.sqrt(free) * scratch.proof[k] / whole
    for kind in range(len(scratch.left)):
        least = math.inf
        for k in range(free):
            least = min(least, problem.charges[kind, members[k]])
        scratch.left[kind] -= least
        scratch.paid[kind] += least
        if scratch.left[kind] < 0:
            return False
    return True


@inlined_kernel
def _judge_point(problem: PolyhedronProblem, scratch: PolyhedronScratch, sides: Floats) -> None:
    """Keep the last point if it is the best so far. `values` are the rows there."""
    point, value = scratch.active.point, 0.0
    for j in range(problem.flat, problem.size):
        value += point[j] * point[j]
    holding = 2 * HOLDING * math.sqrt(1 + scratch.active.value[0])
    for kind in range(len(scratch.left)):
        used = 0.0
        for row in range(len(sides)):
            used += problem.charges[kind, row] if scratch.values[row] > holding else 0.0
        value += 0.0 if kind else problem.constant + used
        if used > problem.capacity[kind] or not value < scratch.best[BOUND]:
            return
    scratch.best[BOUND] = value
    for j in range(problem.size):
        scratch.best[GUIDE + j] = point[j]
    for row in range(len(sides)):
        scratch.best[GUIDE + problem.size + row] = FAILS if scratch.values[row] > holding else HOLDS


@inlined_kernel
def _choose_row(problem: PolyhedronProblem, scratch: PolyhedronScratch, cell: Floats) -> int:
    """A row of a conflict that fails at the last point and far at the guide; or one that binds."""
    sides, best, chosen = cell[GUIDE + problem.size :], 0.0, NO_ROW
    for row in range(len(sides)):
        # A row outside the conflicts fails only where rounding has stopped the search for one.
        fails = (sides[row] == FREE) & (scratch.values[row] > 0)
        scratch.stake[row] = (scratch.stake[row] + HOLDING) * fails
    _fill_values(problem, scratch, cell[GUIDE:])
    for row in range(len(sides)):
        score = max(scratch.values[row], HOLDING) * scratch.stake[row]
        if score > best:
            best, chosen = score, row
    for k in range(scratch.active.count[0] * (chosen == NO_ROW)):
        if sides[scratch.active.members[k]] == FREE:
            chosen = scratch.active.members[k]
    return chosen


@inner_kernel
def examine_polyhedron(
    problem: PolyhedronProblem, scratch: PolyhedronScratch, cell: Floats, cutoff: float
) -> int:
    """Raise its bound and move its guide. Returns the row to cut it by."""
    sides, left, last = cell[GUIDE + problem.size :], scratch.left, scratch.active
    if cell[BOUND] >= cutoff or not _pay(problem, scratch, sides, cutoff - problem.constant):
        return EMPTY
    floor = _floor(problem, scratch, cell)
    _fill_values(problem, scratch, cell[GUIDE:])
    for row in range(len(sides)):
        own = _SCARCE if scratch.values[row] > 0 else 1.0
        scratch.priority[row] = own if sides[row] == FREE else scratch.priority[row]
    while floor < left[0]:
        copy_set(scratch.decided, last)
        count = find_conflict(problem, scratch, last, left[0])
        if not count:
            break
        if not _charge(problem, scratch, sides, count):
            return EMPTY
    if floor >= left[0]:
        return EMPTY
    cell[BOUND] = max(cell[BOUND], problem.constant + scratch.paid[0] + floor)
    cell[SHORTFALL] = math.inf
    for kind in range(len(left)):
        spare = left[kind] - floor * (kind == 0)
        cell[SHORTFALL] = min(cell[SHORTFALL], spare / problem.typical_charge[kind])
    for j in range(problem.size):
        cell[GUIDE + j] += _DRIFT * (last.point[j] - cell[GUIDE + j])
    _fill_values(problem, scratch, last.point)
    _judge_point(problem, scratch, sides)
    return _choose_row(problem, scratch, cell)


@kernel
def search_polyhedra(
    problem: PolyhedronProblem,
    scratch: PolyhedronScratch,
    cells: Floats,
    left: Floats,
    cutoff: float,
    allowance: int,
    most_pivots: int,
    stop: Ints,
) -> tuple[int, int, int, bool]:
    """Search `cells`, the last first, and put what stays open in `left`. A better point ends it.

    Returns how many were not begun, how many are in `left`, how many were examined, and whether the
    last one in `left` is stuck: it is open, and has no row to be cut by.
    """
    stack, count, filled, examined, is_due = scratch.stack, len(cells), 0, 0, False
    ceiling = scratch.best[BOUND]
    while count and filled + len(stack) <= len(left) and not is_due:
        count -= 1
        copy(cells[count], stack[0])
        top, last, row = 0, examined + allowance, 0
        while top >= 0 and examined < last and row != NO_ROW and not is_due:
            examined += 1
            row = examine_polyhedron(problem, scratch, stack[top], cutoff)
            if row == EMPTY:
                top -= 1
            elif row != NO_ROW:
                copy(stack[top], stack[top + 1])
                stack[top, GUIDE + problem.size + row] = HOLDS
                stack[top + 1, GUIDE + problem.size + row] = FAILS
                top += 1
            is_due = (
                scratch.pivots[0] >= most_pivots or scratch.best[BOUND] < ceiling or stop[0] > 0
            )
        for height in range(top + 1):
            copy(stack[height], left[filled + height])
        filled += top + 1
        if row == NO_ROW:
            return count, filled, examined, True
    return count, filled, examined, False


def warm_up() -> None:
    none, cells, stop = np.zeros(0), np.zeros((0, GUIDE)), np.zeros(1, dtype=np.int64)
    problem = PolyhedronProblem(0, 0, 0, none, none, none, none, none, cells, none, none, 0.0)
    search_polyhedra(problem, polyhedron_scratch(problem), cells, cells, 0.0, 0, 0, stop)
