"""One cell with steps or ramps: its bound, the side to halve, and its children's rows."""

import math

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import LEAST_HALF_WIDTH
from pyomo_stepcvx._cells.kernels.boxes import copy, least_on_cell, narrow, t_range
from pyomo_stepcvx._cells.kernels.cell_objective import (
    objective_at_centre,
    objective_floor,
    objective_tangent,
)
from pyomo_stepcvx._cells.kernels.cell_records import (
    CENTRE,
    CLOSED,
    COST,
    GUESS,
    JOINT,
    RAMPS,
    SHRINKAGE,
    START,
    STEP_TILES,
    TILES,
    TOO_SMALL,
    CellProblem,
    CellScratch,
    Tiles,
)
from pyomo_stepcvx._cells.kernels.chords import best_chords, lay_chords, narrow_by_hard_rows
from pyomo_stepcvx._cells.kernels.conflicts import bring_back, pack_conflicts, set_aside
from pyomo_stepcvx._cells.kernels.lane_algebra import if_above, smaller
from pyomo_stepcvx._cells.kernels.ramp_ranges import weigh_ramps
from pyomo_stepcvx._cells.kernels.row_ranges import (
    column,
    copy_open_rows,
    count_open,
    find_ranges,
    hard_violations,
    join_rows,
    sum_rows,
    weigh,
)
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel
from pyomo_stepcvx._tree.kernels.lanes import load, store
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES

# In the choice of a side, an open row counts 1 if the centre violates it, and otherwise this much.
_MET_AT_CENTRE = 0.2
# A hard row counts this many times as much; and the objective's whole room as this many releases.
_HARD_ROW, _WHOLE_ROOM = 4.0, 4.0
# Once `t` is known to within this share, its slope says what it costs the objective.
_NARROW_T = 0.2
# A guess counts this share of the rows that the centre violates, and a budget as this many cutoffs.
_GUESSED_SHARE, _BUDGET_WORTH = 0.6, 1.0


@inlined_kernel
def examine_steps(
    problem: CellProblem, scratch: CellScratch, top: int, tiles: Tiles, cutoff: float
) -> tuple[int, float, int]:
    """Returns the side to halve, the end to search first, and how many binaries are undecided."""
    cell, inherited = scratch.stack[top], scratch.inherited[top]
    floor = objective_floor(problem, problem.linear, cell)
    if floor + problem.constant + problem.price * inherited[COST] >= cutoff:
        return CLOSED, 0.0, 0
    find_ranges(problem, scratch, cell, tiles)
    is_empty, hard_fails = hard_violations(scratch, tiles)
    centre_fails, undecided = False, -1
    if problem.kind == JOINT and not is_empty:
        is_empty, centre_fails, undecided = join_rows(problem, scratch, tiles)
    if is_empty:
        return CLOSED, 0.0, 0
    first, paid = 0 if problem.price else 1, problem.constant
    for resource in range(first, len(problem.capacity)):
        if problem.kind == RAMPS:
            lost, stays, more, undecided = weigh_ramps(problem, scratch, cell, tiles, inherited)
            floor = objective_floor(problem, scratch.linear, cell)
        else:
            lost, stays, more = weigh(problem, scratch, tiles, resource)
        lost += inherited[resource]
        scratch.lost[resource], scratch.settled[resource] = lost, lost - stays
        scratch.at_centre[resource] = more
        paid += problem.price * lost * (resource == COST)
        if lost > problem.capacity[resource] or floor + paid >= cutoff:
            return CLOSED, 0.0, 0
    cell[BOUND] = max(cell[BOUND], floor + paid)
    central = _judge_centre(problem, scratch, cell, paid, cutoff, centre_fails or hard_fails)

    slack, ceiling = math.inf, cutoff - paid
    for resource in range(first, len(problem.capacity)):
        spare = problem.capacity[resource] - scratch.lost[resource]
        if resource == COST:
            spare = (ceiling - floor) / problem.price
            spare = np.ceil(spare) - 1 if problem.is_whole[COST] else spare
        if spare < 1 and problem.kind != RAMPS and problem.is_charged[resource]:
            undecided = 0
        least = _bound_with_conflicts(
            problem, scratch, cell, tiles, resource, floor, ceiling, spare, hard_fails
        )
        if least > spare:
            return CLOSED, 0.0, 0
        if resource == COST and least > 0:
            cell[BOUND] = max(cell[BOUND], min(floor + paid + problem.price * least, cutoff))
        slack = spare - least
    # The rows' ranges are those of the whole cell, so it is narrowed only after the last bound.
    narrow(cell, scratch.slope, slack)
    over = objective_tangent(problem, scratch.linear, cell, ceiling, 1.0, scratch.tangent)
    over = least_on_cell(over, scratch.tangent)
    if over > 0:
        return CLOSED, 0.0, 0
    narrow(cell, scratch.tangent, -over)
    if not narrow_by_hard_rows(problem, scratch, cell, tiles):
        return CLOSED, 0.0, 0
    side, end = _choose_side(problem, scratch, cell, tiles, floor, ceiling - floor, central)
    steps = _hand_down(problem, scratch, top, tiles)
    return side, end, steps if undecided < 0 else undecided


@inlined_kernel
def _judge_centre(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    paid: float,
    cutoff: float,
    fails: bool,
) -> float:
    """Keep the centre if it is the best so far, and make the cell's guess. Returns `f` there."""
    central = objective_at_centre(problem, scratch.linear, cell)
    more = problem.price * scratch.at_centre[COST]
    cell[GUESS] = central + paid + _GUESSED_SHARE * more
    worth = _BUDGET_WORTH * abs(central if cutoff == math.inf else cutoff - problem.constant)
    for resource in range(1, len(problem.capacity)):
        left = problem.capacity[resource] - scratch.lost[resource]
        fails |= scratch.at_centre[resource] > left
        over = _GUESSED_SHARE * scratch.at_centre[resource] - left
        cell[GUESS] += worth * over / (problem.capacity[resource] + 1)
    if not fails and central + paid + more < scratch.best[BOUND]:
        copy(cell, scratch.best)
        scratch.best[BOUND] = central + paid + more
    return central


@inlined_kernel
def _bound_with_conflicts(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    tiles: Tiles,
    resource: int,
    floor: float,
    ceiling: float,
    spare: float,
    hard_fails: bool,
) -> float:
    """`_bound`; or if that falls short, the number of conflicts plus `_bound` of the other rows."""
    count, least = 0, -math.inf
    for turn in range(2):
        left = ceiling - problem.price * count * (resource == COST)
        least = count + _bound(
            problem, scratch, cell, tiles, resource, floor, left, spare - count, hard_fails
        )
        if turn:
            bring_back(scratch, tiles)
        elif least > spare or not scratch.at_centre[resource] > problem.packing * (spare + 1):
            break
        else:
            count = pack_conflicts(problem, scratch, cell, tiles, spare)
            if count > spare:
                return math.inf
            set_aside(scratch, tiles)
    return least


@inlined_kernel
def _bound(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    tiles: Tiles,
    resource: int,
    floor: float,
    ceiling: float,
    spare: float,
    hard_fails: bool,
) -> float:
    """The least weight that open rows release, or minus infinity where that cannot pass `spare`.

    For `COST`, what the objective adds to its floor counts too, in units of the price.
    """
    if spare == math.inf:
        return -math.inf
    level, scale, most, beside = ceiling, 1.0, math.inf, 0.0
    if resource == COST:
        level, scale, most = floor, 1 / (t_range(cell, problem.size)[1] * problem.price), 1.0
        # With whole prices, this much is left to the objective even if all spare ones are paid.
        beside = (ceiling - floor) / problem.price - spare
    objective = objective_tangent(problem, scratch.linear, cell, level, scale, scratch.tangent)
    objective -= beside
    extra = math.inf if hard_fails else most * objective if objective > 0 else 0.0
    if scratch.at_centre[resource] + extra <= spare:
        return -math.inf
    if lay_chords(problem, scratch, cell, tiles, resource, spare) + extra <= spare:
        return -math.inf
    return best_chords(problem, scratch, cell, tiles, objective, most, spare)


@inlined_kernel
def _choose_side(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    tiles: Tiles,
    floor: float,
    room: float,
    central: float,
) -> tuple[int, float]:
    """The side that makes up most of the open rows' reach and of the objective's, in releases."""
    table, columns, size = scratch.table, problem.columns, problem.size
    t, half = size - 1, CENTRE + size
    near = 1 / t_range(cell, size)[1]
    for row in range(0, tiles.count * LANES, LANES):
        reach, value = load(scratch.reach, row), load(scratch.value, row)
        worth = if_above(value, 0.0, 1.0, _MET_AT_CENTRE) / reach
        if row >= tiles.steps * LANES:
            worth *= _HARD_ROW
        elif problem.kind == RAMPS:
            rate = column(table, columns, tiles.start, row, size + 1)
            worth = smaller(worth, rate * near)
        store(scratch.factor, row, if_above(reach * load(scratch.is_open, row), 0.0, worth, 0.0))
    exchange = 1 / problem.price if problem.price else _WHOLE_ROOM / room
    best, side, pull = -1.0, TOO_SMALL, 0.0
    for j in range(size):
        width = cell[half + j]
        if width <= LEAST_HALF_WIDTH:
            continue
        plain, sizes = sum_rows(table, columns, tiles.start, tiles.count, scratch.factor, j)
        if j < t:
            slope = 2 * problem.squares[j] * cell[CENTRE + j] * near + scratch.linear[j]
            own = (abs(slope) + problem.squares[j] * width * near) * width * near
        else:
            varying = abs(central - scratch.linear[t])
            own = abs(central - floor) if floor > -math.inf else varying
            own = min(own if width * near > _NARROW_T else 2 * varying * width * near, room)
        score = sizes * width + (exchange * own if exchange > 0 else 0.0)
        if not score <= best:
            best, side, pull = score, j, plain
    return side, -1.0 if pull > 0 else 1.0


@inlined_kernel
def _hand_down(problem: CellProblem, scratch: CellScratch, top: int, tiles: Tiles) -> int:
    """Give the open rows a block of their own, if they are few. Returns how many are steps."""
    table, columns, is_open = scratch.table, problem.columns, scratch.is_open
    steps, hard = count_open(is_open, 0, tiles.steps), count_open(is_open, tiles.steps, tiles.count)
    own_steps = (steps + LANES - 1) // LANES
    own = own_steps + (hard + LANES - 1) // LANES
    if own <= SHRINKAGE * tiles.count and tiles.count:
        target = tiles.start + tiles.count * columns * LANES
        copy_open_rows(table, columns, is_open, tiles.start, 0, tiles.steps, target)
        after = target + own_steps * columns * LANES
        copy_open_rows(table, columns, is_open, tiles.start, tiles.steps, tiles.count, after)
        marks, inherited = scratch.marks[top], scratch.inherited[top]
        marks[START], marks[STEP_TILES], marks[TILES] = target, own_steps, own
        copy(scratch.settled, inherited)
        for j in range(problem.size + 1):
            inherited[len(scratch.settled) + j] = scratch.linear[j]
    return steps
