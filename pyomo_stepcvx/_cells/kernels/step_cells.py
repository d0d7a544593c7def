"""One cell of a problem with steps or ramps: its bound, the side to halve, and its children's rows."""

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


@inlined_kernel
def examine_steps(
    problem: CellProblem, scratch: CellScratch, top: int, tiles: Tiles, cutoff: float
) -> tuple[int, float, int]:
    """Returns the side to halve, the end to search first, and how many binaries are undecided."""
    cell, inherited, resources = scratch.stack[top], scratch.inherited[top], len(problem.capacity)
    floor = objective_floor(problem, problem.linear, cell)
    if floor + problem.constant + problem.price * inherited[COST] >= cutoff:
        return CLOSED, 0.0, 0
    find_ranges(problem, scratch, cell, tiles)
    is_empty, hard_fails = hard_violations(scratch, tiles)
    centre_fails, undecided = hard_fails, -1
    if problem.kind == JOINT and not is_empty:
        is_empty, has_no_value, undecided = join_rows(problem, scratch, tiles)
        centre_fails |= has_no_value
    if is_empty:
        return CLOSED, 0.0, 0
    first, paid = 0 if problem.price else 1, problem.constant
    for resource in range(first, resources):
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
        centre_fails |= lost + more > problem.capacity[resource]

    central = objective_at_centre(problem, scratch.linear, cell)
    value = central + paid + problem.price * scratch.at_centre[COST]
    if not centre_fails and value < scratch.best[BOUND]:
        copy(cell, scratch.best)
        scratch.best[BOUND] = value
    cell[BOUND] = max(cell[BOUND], floor + paid)
    cell[GUESS] = floor + paid + problem.tune[37] * (value - floor - paid)
    for resource in range(1, resources):
        over = scratch.lost[resource] + problem.tune[37] * scratch.at_centre[resource] - problem.capacity[resource]
        scale = abs(central) if cutoff == math.inf else abs(cutoff - problem.constant)
        cell[GUESS] += problem.tune[38] * scale * over / (problem.capacity[resource] + 1)
    slack = math.inf
    for resource in range(first, resources):
        spare = problem.capacity[resource] - scratch.lost[resource]
        if resource == COST:
            spare = (cutoff - paid - floor) / problem.price
            spare = np.ceil(spare) - 1 if problem.is_whole[COST] else spare
        if spare < 1 and problem.kind != RAMPS and problem.is_charged[resource]:
            undecided = 0
        least = _bound(problem, scratch, cell, tiles, resource, floor, cutoff - paid, spare, hard_fails)
        if least > spare:
            return CLOSED, 0.0, 0
        if resource == COST and least > 0:
            cell[BOUND] = max(cell[BOUND], min(floor + paid + problem.price * least, cutoff))
        slack = spare - least
    # The rows' ranges are those of the whole cell, so it is narrowed only after the last bound.
    if problem.tune[15]:
        narrow(cell, scratch.slope, slack)
    if problem.tune[36] and cutoff < math.inf:
        over = objective_tangent(problem, scratch.linear, cell, cutoff - paid, 1.0, scratch.tangent)
        over = least_on_cell(over, scratch.tangent)
        if over > 0:
            return CLOSED, 0.0, 0
        narrow(cell, scratch.tangent, -over)
    if problem.tune[31] and not narrow_by_hard_rows(problem, scratch, cell, tiles):
        return CLOSED, 0.0, 0
    side, end = _choose_side(problem, scratch, cell, tiles, floor, cutoff - paid - floor, central, slack)
    steps = _hand_down(problem, scratch, top, tiles)
    return side, end, steps if undecided < 0 else undecided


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
    if lay_chords(problem, scratch, cell, tiles, resource, spare) + extra <= spare * problem.tune[16]:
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
    slack: float,
) -> tuple[int, float]:
    """The side that makes up most of the open rows' reach and of the objective's, in releases."""
    table, columns, size, tune = scratch.table, problem.columns, problem.size, problem.tune
    t, half = size - 1, CENTRE + size
    near = 1 / t_range(cell, size)[1]
    for row in range(0, tiles.count * LANES, LANES):
        reach, value = load(scratch.reach, row), load(scratch.value, row)
        worth = if_above(value, 0.0, 1.0, tune[6]) / reach
        if row >= tiles.steps * LANES:
            worth *= tune[10]
        elif problem.kind == RAMPS:
            rate = column(table, columns, tiles.start, row, size + 1)
            worth = smaller(worth, rate * (near * tune[17]))
        store(scratch.factor, row, if_above(reach * load(scratch.is_open, row), 0.0, worth, 0.0))
    exchange = tune[7] / problem.price if problem.price else tune[8] / room
    best, side, pull = -1.0, TOO_SMALL, 0.0
    for j in range(size):
        width = cell[half + j]
        if width <= LEAST_HALF_WIDTH:
            continue
        plain, sizes = sum_rows(table, columns, tiles.start, tiles.count, scratch.factor, j)
        if j < t:
            slope = 2 * problem.squares[j] * cell[CENTRE + j] * near + scratch.linear[j]
            own = (abs(slope) + problem.squares[j] * width * near * tune[11]) * width * near
        else:
            central = central - scratch.linear[t]
            own = abs(central + scratch.linear[t] - floor) if floor > -math.inf else abs(central)
            own = own * tune[12] if width * near > 0.2 else 2 * abs(central) * width * near
            own = min(own, room)
        score = (sizes + tune[18] * abs(plain)) * width + (exchange * own if exchange > 0 else 0.0)
        if slack < math.inf:
            score += tune[19] * abs(scratch.slope[j])
        if j == t:
            score *= tune[20]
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
    if own <= min(SHRINKAGE, problem.tune[13]) * tiles.count and tiles.count:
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
