"""One cell of a problem with trimmed or capped squares.

Times `t²`, each square is that of a linear row `r`. If at most `k` are dropped, their sum is at
least `Σ min(r², cap) - k cap` for any cap, and a price adds to its row's cap. Each term lies above
a line in `r` of any slope, and the best lines touch its convex envelope on the row's range at one
trial point. Their sum is least at a corner. The error falls with the square of the cell's width.
"""

import math

from pyomo_stepcvx._cells.cell_tolerances import LEAST_HALF_WIDTH, ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.kernels.boxes import copy, least_on_cell, narrow, t_range
from pyomo_stepcvx._cells.kernels.cell_objective import objective_at_centre, objective_floor
from pyomo_stepcvx._cells.kernels.cell_records import (
    CAP,
    CENTRE,
    CLOSED,
    TOO_SMALL,
    CellProblem,
    CellScratch,
    Tiles,
)
from pyomo_stepcvx._cells.kernels.chords import add_hard_rows, narrow_by_hard_rows
from pyomo_stepcvx._cells.kernels.lane_algebra import absolute, if_above, larger, root, smaller
from pyomo_stepcvx._cells.kernels.row_ranges import column, find_ranges, hard_violations, sum_rows
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel
from pyomo_stepcvx._tree.kernels.lanes import broadcast, load, repeat, store, total
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES

# The search for the cap at a point halves its interval at most this often.
_BISECTIONS = 40
# The lines are laid at most this often in a cell, and the trial point takes this share of a step.
_TURNS, _DAMPING = 5, 0.8
# In Newton's step for the cap, a row that is not across it counts this much; and its largest fall.
_FAR_ROW, _MOST_FALL = 0.3, 0.7
# Any side is worth this share of the level times its squared half-width, so that all get cut.
_BEND = 0.02


@inlined_kernel
def examine_squares(
    problem: CellProblem, scratch: CellScratch, top: int, tiles: Tiles, cutoff: float
) -> tuple[int, float, int]:
    """Returns the side to halve, the end to search first, and how many binaries are undecided."""
    cell, size = scratch.stack[top], problem.size
    cell[BOUND] = max(
        cell[BOUND], objective_floor(problem, problem.linear, cell) + problem.constant
    )
    if cell[BOUND] >= cutoff:
        return CLOSED, 0.0, 0
    find_ranges(problem, scratch, cell, tiles)
    is_empty, hard_fails = hard_violations(scratch, tiles)
    if is_empty:
        return CLOSED, 0.0, 0
    for row in range(0, tiles.steps * LANES, LANES):
        # A square needs its margin on both sides.
        value = load(scratch.value, row) + ROW_MARGIN
        noise = column(scratch.table, problem.columns, tiles.start, row, size + 1)
        store(scratch.value, row, value)
        store(scratch.share, row, value)
        store(scratch.reach, row, load(scratch.reach, row) + noise)
    for j in range(size):
        scratch.trial[j] = 0.0

    level = cutoff if cutoff < math.inf else problem.constant
    low, high = t_range(cell, size)
    least, undecided = 0.0, 0
    for turns_left in range(_TURNS, 0, -1):
        value, paid, undecided, gain = _touch_envelopes(problem, scratch, cell, tiles)
        value, at_trial = _add_objective(problem, scratch, cell, tiles, value, paid - level)
        value += add_hard_rows(problem, scratch, cell, tiles)
        least = least_on_cell(value, scratch.slope)
        if least > -math.inf:
            own = level + least / (high * high if least >= 0 else low * low)
            cell[BOUND] = max(cell[BOUND], own)
        if cell[BOUND] >= cutoff:
            return CLOSED, 0.0, 0
        if turns_left == 1 or (at_trial + 2 * gain < 0 and not hard_fails):
            break
        _move_trial(problem, scratch, cell, tiles)
    if not hard_fails:
        _try_centre(problem, scratch, cell, tiles)
    if cutoff < math.inf and least < 0:
        narrow(cell, scratch.slope, -least)
    if not narrow_by_hard_rows(problem, scratch, cell, tiles):
        return CLOSED, 0.0, 0
    side = _widest_side(problem, scratch, cell, tiles, level)
    return side, -1.0 if scratch.slope[side] > 0 else 1.0, undecided


@inlined_kernel
def _touch_envelopes(
    problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles
) -> tuple[float, float, int, float]:
    """Lay each row's line, with its slope in `factor`, and then take a Newton step in the cap.

    Returns the lines' sum at the centre; the constant, with the prices that are surely paid; how
    many rows lie across their caps; and about what the new cap gains.
    """
    table, columns, size = scratch.table, problem.columns, problem.size
    low, high = t_range(cell, size)
    shared, most = cell[CAP], problem.capacity[1]
    sums = terms = paid = dropped = undecided = density = repeat(0.0)
    for row in range(0, tiles.steps * LANES, LANES):
        price = column(table, columns, tiles.start, row, size) * problem.price
        noise = column(table, columns, tiles.start, row, size + 1)
        # Each row is turned so that it is positive at the trial point.
        sign = if_above(0.0, load(scratch.share, row), -1.0, 1.0)
        trial, value = load(scratch.share, row) * sign, load(scratch.value, row) * sign
        reach = load(scratch.reach, row)
        near, far, nearest = value - reach, value + reach, larger(value - reach, 0.0)
        is_paid = if_above(nearest * nearest, shared + price * (high * high), 1.0, 0.0)
        cap = shared + price * (low * low) * (1.0 - is_paid)
        # The envelope leaves the parabola at `knee`, and runs straight to the cap at `far`.
        knee = larger(far - root(larger(far * far - cap, 0.0)), near)
        is_across = if_above(far * far, cap, if_above(cap, nearest * nearest, 1.0, 0.0), 0.0)
        inverse = if_above(far, knee, 1.0 / (far - knee), 0.0)
        straight = larger(cap - knee * knee, 0.0) * inverse
        slope = if_above(trial, knee, straight, 2.0 * trial)
        share = smaller(larger(trial - knee, 0.0) * inverse, 1.0)
        share = if_above(cap, nearest * nearest, share, if_above(reach, 0.0, 1.0, 0.0))
        slope = if_above(cap, nearest * nearest, slope, 0.0)
        # This height is valid whatever the slope.
        touch = smaller(larger(0.5 * slope, near), far)
        height = smaller(touch * touch + slope * (value - touch), cap - slope * reach)
        sums += height - slope * noise
        terms += absolute(height) + slope * (absolute(value) + reach)
        paid += price * is_paid
        dropped += share
        undecided += is_across
        spread = absolute(trial * trial - cap) + reach * (2.0 * trial + reach)
        density += if_above(reach, 0.0, (is_across + _FAR_ROW) / spread, 0.0)
        store(scratch.factor, row, slope * sign)
        store(scratch.chord, row, if_above(trial, 0.0, smaller(slope / trial, 2.0), 2.0))
        store(scratch.stake, row, slope * share)
    value = total(sums) - SUM_MARGIN * total(terms)
    excess, step, across = 0.0, 0.0, total(undecided)
    if most < math.inf:
        value -= most * shared * (1 + SUM_MARGIN)
        excess = total(dropped) - most
        step = max(excess / total(density), -_MOST_FALL * shared)
        if abs(excess) > across and (shared > 0 or excess > 0):
            # No choice among the rows near the cap would make up for that.
            step = _best_cap(problem, table, cell, tiles, scratch.share, math.inf)[0] - shared
        cell[CAP] = max(shared + step, 0.0) if math.isfinite(step) else shared
    if step != 0:
        across += abs(excess)
    return value, problem.constant + total(paid), int(across), excess * step


@inlined_kernel
def _add_objective(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    tiles: Tiles,
    value: float,
    constant: float,
) -> tuple[float, float]:
    """Add `t² (f + constant)` to the lines, as its tangent where their sum is least.

    Returns that linear bound at the centre, and the sum at the trial point. This fills in `slope`,
    and leaves the gradient at the trial point in `tangent`.
    """
    size = problem.size
    t, t_half = cell[CENTRE + size - 1], cell[CENTRE + 2 * size - 1]
    value += constant * t * t + min(constant, 0.0) * t_half * t_half
    terms = (abs(constant) + abs(problem.constant)) * (t + t_half) * (t + t_half)
    along_t, change = 2 * constant * t, 0.0
    for j in range(size):
        centre, half = cell[CENTRE + j], cell[CENTRE + size + j]
        own = sum_rows(scratch.table, problem.columns, tiles.start, tiles.steps, scratch.factor, j)
        square, slope = 0.0, (own[0] + along_t) * half
        if j < size - 1:
            curvature, linear, far = problem.squares[j], problem.linear[j], abs(centre) + half
            square = curvature * half * half
            slope = (own[0] + 2 * curvature * centre + linear * t) * half
            value += (curvature * centre + linear * t) * centre - abs(linear) * half * t_half
            terms += (curvature * far + problem.linear_noise[j] * (t + t_half)) * far
            along_t += linear * centre
        at = min(max(-slope / (2 * square), -1.0), 1.0) if square > 0 else 0.0
        value -= square * at * at
        scratch.slope[j] = slope + 2 * square * at
        trial = scratch.trial[j]
        scratch.tangent[j] = slope + 2 * square * trial
        change += (square * trial + slope) * trial + square * at * at
    value -= ROW_MARGIN * terms
    return value, value + change


@inlined_kernel
def _move_trial(problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles) -> None:
    """A step of reweighted least squares, with the diagonal of its matrix."""
    table, columns, size = scratch.table, problem.columns, problem.size
    for j in range(size):
        curvature, half = repeat(0.0), cell[CENTRE + size + j]
        for row in range(0, tiles.steps * LANES, LANES):
            slopes = column(table, columns, tiles.start, row, j)
            curvature += slopes * slopes * load(scratch.chord, row)
        own = total(curvature) + (2 * problem.squares[j] if j < size - 1 else 0.0)
        if own * half * half > 0:
            moved = scratch.trial[j] - _DAMPING * scratch.tangent[j] / (own * half * half)
            scratch.trial[j] = min(max(moved, -1.0), 1.0)
        scratch.row[j] = scratch.trial[j] * half
    for row in range(0, tiles.steps * LANES, LANES):
        value = load(scratch.value, row)
        for j in range(size):
            value += column(table, columns, tiles.start, row, j) * broadcast(scratch.row, j)
        store(scratch.share, row, value)


@inlined_kernel
def _best_cap(
    problem: CellProblem, table: Floats, cell: Floats, tiles: Tiles, rows: Floats, enough: float
) -> tuple[float, float]:
    """By bisection, the cap that is best where the rows have these values, and the sum with it.

    That sum is the true one. The search ends early if it reaches `enough`.
    """
    size, most = problem.size, problem.capacity[1]
    t = cell[CENTRE + size - 1]
    shared, low, high, found = cell[CAP], -1.0, math.inf, -math.inf
    for _ in range(_BISECTIONS):
        sums = dropped = squares = repeat(0.0)
        for row in range(0, tiles.steps * LANES, LANES):
            weight = column(table, problem.columns, tiles.start, row, size)
            cap, square = (
                shared + weight * (problem.price * t * t),
                load(rows, row) * load(rows, row),
            )
            sums += smaller(square, cap)
            dropped += if_above(square, cap, 1.0, 0.0)
            squares = larger(squares, square)
        excess = total(dropped) - most
        found = max(found, total(sums) - (most * shared if shared > 0 else 0.0))
        if found >= enough or excess == 0 or (excess < 0 and shared == 0):
            break
        low, high = (shared, min(high, total(squares))) if excess > 0 else (low, shared)
        shared = (math.sqrt(low) + math.sqrt(high)) ** 2 / 4 if low >= 0 else 0.0
    return shared, found


@inlined_kernel
def _try_centre(problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles) -> None:
    """Keep the centre if it is the best so far."""
    scale = cell[CENTRE + problem.size - 1] ** 2
    smooth = objective_at_centre(problem, problem.linear, cell) + problem.constant
    enough = (scratch.best[BOUND] - smooth) * scale
    found = _best_cap(problem, scratch.table, cell, tiles, scratch.value, enough)[1]
    if found < enough:
        copy(cell, scratch.best)
        scratch.best[BOUND] = smooth + found / scale


@inlined_kernel
def _widest_side(
    problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles, level: float
) -> int:
    """The side whose width costs the bound most."""
    size, best, side = problem.size, -1.0, TOO_SMALL
    for j in range(size):
        half = cell[CENTRE + size + j]
        if half <= LEAST_HALF_WIDTH:
            continue
        own = sum_rows(scratch.table, problem.columns, tiles.start, tiles.steps, scratch.stake, j)
        bend = abs(level - problem.constant) * (1.0 if j == size - 1 else _BEND)
        score = (own[1] + bend * half) * half
        if not score <= best:
            best, side = score, j
    return side
