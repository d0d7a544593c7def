"""Depth-first search of cells: bound each, and halve those that stay open."""

import math

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import LEAST_HALF_WIDTH, SUM_MARGIN
from pyomo_stepcvx._cells.kernels.cell_objective import *
from pyomo_stepcvx._cells.kernels.cell_records import *
from pyomo_stepcvx._cells.kernels.chords import *
from pyomo_stepcvx._cells.kernels.row_ranges import *
from pyomo_stepcvx._cells.kernels.lane_choices import *
from pyomo_stepcvx._tree.kernels.lanes import *
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel, kernel
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES


@inlined_kernel
def _spare(problem, scratch, resource, room):
    """The most weight that open steps may still release."""
    if resource == COST:
        spare = room / problem.price
        return np.ceil(spare) - 1 if problem.is_whole[COST] else spare
    return problem.capacity[resource] - scratch.lost[resource]


@inlined_kernel
def _chords_close(problem, scratch, cell, start, step_tiles, tiles, resource, floor, room, centre_fails):
    size, tune = problem.size, problem.tune
    spare = _spare(problem, scratch, resource, room)
    if spare == math.inf:
        return False
    top = cell[CENTRE + size - 1] + cell[CENTRE + 2 * size - 1]
    most = math.inf
    if resource == COST:
        # In units of the price, and past what the room leaves beside the spare releases.
        scale, most = 1 / (top * problem.price), 1.0
        objective = objective_tangent(problem, cell, floor, scratch.tangent) * scale
        objective -= room / problem.price - spare
        for j in range(size):
            scratch.tangent[j] *= scale
    else:
        level = 0.0
        objective = objective_tangent(problem, cell, floor + room, scratch.tangent)
    extra = most * objective if objective > 0 else 0.0
    if centre_fails:
        extra = math.inf
    if scratch.at_centre[resource] + extra <= spare:
        return False
    if start_shares(problem, scratch, start, step_tiles, resource) + extra <= spare:
        return False
    for j in range(size):
        scratch.shift[j] = 0.0
    for turn in range(int(tune[3])):
        value = sum_chords(problem, scratch, cell, start, step_tiles)
        if objective > -math.inf:
            value += add_row(scratch.slope, objective, scratch.tangent, most)
        value += add_hard_rows(problem, scratch, cell, start, step_tiles, tiles)
        least = least_on_cell(value, scratch.slope)
        if least > spare + SUM_MARGIN * (1 + abs(value)):
            return True
        if turn == int(tune[3]) - 1 or value <= spare:
            break
        norm = 0.0
        for j in range(size):
            norm += scratch.slope[j] ** 2
        step = tune[4] * (value - spare) / norm
        at = objective
        for j in range(size):
            scratch.shift[j] = min(max(tune[5] * scratch.shift[j] - step * scratch.slope[j], -1.0), 1.0)
            scratch.row[j] = scratch.shift[j] * cell[CENTRE + size + j]
            at += scratch.shift[j] * scratch.tangent[j]
        reached = move_shares(problem, scratch, cell, start, step_tiles)
        if tiles == step_tiles and reached + (most * at if at > 0 else 0.0) <= spare:
            break
    return False


@inlined_kernel
def _choose_side(problem, scratch, cell, start, step_tiles, tiles, floor, room, central):
    size, tune, zero = problem.size, problem.tune, repeat(0.0)
    t, half = size - 1, CENTRE + size
    for tile in range(tiles):
        row = tile * LANES
        reach, value = load(scratch.reach, row), load(scratch.value, row)
        worth = if_above(value, zero, repeat(1.0), repeat(tune[6]))
        worth = times(worth, plus_product(repeat(1.0), repeat(-tune[9]), over(absolute(value), reach))) if tune[9] else worth
        if tile >= step_tiles:
            worth = times(worth, repeat(tune[10]))
        worth = over(times(worth, load(scratch.is_open, row)), reach)
        store(scratch.factor, row, if_above(reach, zero, worth, zero))
    rate = tune[7] / problem.price if problem.price else tune[8] / room
    inverse = 1 / (cell[CENTRE + t] + cell[half + t])
    best, side = -1.0, -1
    for j in range(size):
        width = cell[half + j]
        if width <= LEAST_HALF_WIDTH:
            continue
        change = zero
        for tile in range(tiles):
            slopes = load(scratch.table, start + (tile * problem.columns + j) * LANES)
            change = plus_product(change, absolute(slopes), load(scratch.factor, tile * LANES))
        score = total(change) * width
        if j < t:
            slope = 2 * problem.squares[j] * cell[CENTRE + j] * inverse + problem.linear[j]
            own = (abs(slope) + problem.squares[j] * width * inverse * tune[11]) * width * inverse
        else:
            own = abs(central - floor) if floor > -math.inf else abs(central)
            own = min(own * tune[12] if width * inverse > 0.2 else 2 * abs(central) * width * inverse, room)
        if rate > 0:
            score += rate * own
        if not score <= best:
            best, side = score, j
    pull = zero
    if side >= 0:
        for tile in range(tiles):
            slopes = load(scratch.table, start + (tile * problem.columns + side) * LANES)
            pull = plus_product(pull, slopes, load(scratch.factor, tile * LANES))
    return side, -1.0 if total(pull) > 0 else 1.0


@inlined_kernel
def _copy(source, target):
    for j in range(len(source)):
        target[j] = source[j]


@inner_kernel
def _examine(problem, scratch, top, cutoff):
    """Bound the cell on top of the stack. Returns the side to halve (-2 if closed), ..."""
    cell, block, inherited = scratch.stack[top], scratch.blocks[top], scratch.inherited[top]
    start, step_tiles = block[START], block[STEP_TILES]
    tiles, resources = step_tiles + block[HARD_TILES], len(problem.capacity)
    floor = objective_floor(problem, cell)
    if floor + problem.constant + problem.price * inherited[COST] >= cutoff:
        return -2, 0.0, False
    find_ranges(problem, scratch, cell, start, tiles)
    is_empty, hard_fails = hard_violations(scratch, step_tiles, tiles)
    centre_fails, undecided = hard_fails, -1
    if problem.is_joint and not is_empty:
        is_empty, has_no_value, undecided = join_rows(problem, scratch, start, step_tiles)
        centre_fails |= has_no_value
    if is_empty:
        return -2, 0.0, False
    first = 0 if problem.price else 1
    for resource in range(first, resources):
        lost, scratch.at_centre[resource] = weigh(problem, scratch, start, step_tiles, resource)
        scratch.lost[resource] = lost = lost + inherited[resource]
        if lost > problem.capacity[resource]:
            return -2, 0.0, False
        centre_fails |= lost + scratch.at_centre[resource] > problem.capacity[resource]
    paid = problem.constant + problem.price * scratch.lost[COST]
    if floor + paid >= cutoff:
        return -2, 0.0, False
    room, least_spare = cutoff - paid - floor, math.inf
    for resource in range(first, resources):
        if _chords_close(problem, scratch, cell, start, step_tiles, tiles, resource, floor, room, hard_fails):
            return -2, 0.0, False
        least_spare = min(least_spare, _spare(problem, scratch, resource, room))
    cell[BOUND] = max(cell[BOUND], floor + paid)
    central = objective_at_centre(problem, cell)
    value = central + paid + problem.price * scratch.at_centre[COST]
    if not centre_fails and value < scratch.best[BOUND]:
        _copy(cell, scratch.best)
        scratch.best[BOUND] = value
    side, toward = _choose_side(problem, scratch, cell, start, step_tiles, tiles, floor, room, central)
    steps, hard = count_open(scratch, 0, step_tiles), count_open(scratch, step_tiles, tiles)
    own_steps, own_hard = (steps + LANES - 1) // LANES, (hard + LANES - 1) // LANES
    if own_steps + own_hard <= problem.tune[13] * tiles and tiles:
        target = start + tiles * problem.columns * LANES
        copy_open_rows(problem, scratch, start, 0, step_tiles, target)
        copy_open_rows(problem, scratch, start, step_tiles, tiles, target + own_steps * problem.columns * LANES)
        block[START], block[STEP_TILES], block[HARD_TILES] = target, own_steps, own_hard
        for resource in range(first, resources):
            inherited[resource] = scratch.lost[resource]
            if problem.is_joint:
                inherited[resource] -= weight_that_stays(problem, scratch, start, step_tiles, resource)
    undecided = steps if undecided < 0 else undecided
    return side, toward, undecided <= problem.size + 4 or least_spare < 1


@kernel
def search_cells(problem, scratch, cells, left, stuck, cutoff, allowance, effort, patience, stop):
    stack, size = scratch.stack, problem.size
    count, filled, examined, work = len(cells), 0, 0, 0
    while count and work < effort and filled + len(stack) <= len(left) and not stop[0]:
        count -= 1
        _copy(cells[count], stack[0])
        scratch.blocks[0, START], scratch.blocks[0, STEP_TILES] = 0, problem.step_tiles
        scratch.blocks[0, HARD_TILES] = problem.hard_tiles
        for resource in range(len(problem.capacity)):
            scratch.inherited[0, resource] = 0.0
        top, watched, deadline, last = 0, -1, 0, examined + allowance
        is_stuck = False
        while top >= 0 and (watched >= 0 or (examined < last and work < effort)):
            examined += 1
            work += 4 + scratch.blocks[top, STEP_TILES] + scratch.blocks[top, HARD_TILES]
            side, toward, is_simple = _examine(problem, scratch, top, cutoff)
            if side == -2:
                top -= 1
                if top < watched:
                    watched = -1
                continue
            if patience < 0 and (is_simple or side < 0):
                top -= 1
                continue
            if watched < 0 and patience >= 0 and (is_simple or side < 0):
                watched, deadline = top, examined + patience
                _copy(stack[top], stuck)
            if watched >= 0 and (side < 0 or examined > deadline):
                top, is_stuck = watched - 1, True
                break
            stack[top, CENTRE + size + side] /= 2
            _copy(stack[top], stack[top + 1])
            _copy(scratch.blocks[top], scratch.blocks[top + 1])
            _copy(scratch.inherited[top], scratch.inherited[top + 1])
            step = toward * stack[top, CENTRE + size + side]
            stack[top, CENTRE + side] -= step
            stack[top + 1, CENTRE + side] += step
            top += 1
        for waiting in range(top + 1):
            _copy(stack[waiting], left[filled])
            filled += 1
        if is_stuck:
            return count, filled, examined, work, objective_floor(problem, stuck) + problem.constant
    return count, filled, examined, work, math.nan


def warm_up():
    pass
