"""A linear bound on the weight that a cell must release.

An open row `x` is at most `value + reach` in the cell, so its step `[x > 0]` lies above the chord
`x / (value + reach)`, and above any share of that from 0 to 1. A sum of such shares is linear, and
its least value on the box is its value at the centre less the absolute values of its slopes. Any
positive multiple of a hard row may be added, and so may the row "the objective is below the
cutoff". This is the dual of the big-M relaxation with the cell's own M, and any shares are valid.
"""

import math

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.kernels.boxes import least_on_cell, narrow, t_range
from pyomo_stepcvx._cells.kernels.cell_records import (
    CENTRE,
    RAMPS,
    CellProblem,
    CellScratch,
    Tiles,
)
from pyomo_stepcvx._cells.kernels.lane_algebra import if_above, larger, smaller
from pyomo_stepcvx._cells.kernels.row_ranges import column, entry, sum_rows
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel
from pyomo_stepcvx._tree.kernels.lanes import broadcast, load, repeat, store, total
from pyomo_stepcvx._tree.kernels.records import LANES

# A row's first share is this many times its value over its reach. So many steps then improve it,
# in each of which the trial point keeps this much of its last move.
_FIRST_SHARE, _TURNS, _MEMORY = 3.0, 4, 0.5
# No chord is steeper than that of a row whose greatest value is this share of its reach.
_LEAST_TOP = 0.25
# A hard row starts as a step that weighs this share of what is spare, and may grow this many times.
_HARD_WEIGHT, _MOST_HARD_SHARE = 0.5, 1000.0


@inlined_kernel
def lay_chords(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    tiles: Tiles,
    resource: int,
    spare: float,
) -> float:
    """Returns the sum of the full chords at the centre, which no linear bound can pass."""
    table, columns, size, most = scratch.table, problem.columns, problem.size, repeat(0.0)
    near = 1 / t_range(cell, size)[1]
    for row in range(0, tiles.steps * LANES, LANES):
        value, reach = load(scratch.value, row), load(scratch.reach, row)
        top = larger(value + reach, reach * _LEAST_TOP)
        if problem.kind == RAMPS:
            rate = column(table, columns, tiles.start, row, size + 1)
            chord = smaller(load(scratch.stake, row) / top, rate * near) * load(
                scratch.is_open, row
            )
        else:
            weight = column(table, columns, tiles.start, row, size + resource)
            chord = if_above(value, reach, 0.0, if_above(value + reach, 0.0, weight / top, 0.0))
        share = smaller(larger(_FIRST_SHARE * value / reach, 0.0), 1.0)
        store(scratch.chord, row, chord)
        store(scratch.share, row, share)
        store(scratch.factor, row, chord * share)
        most += chord * larger(value, 0.0)
    for row in range(tiles.steps * LANES, tiles.count * LANES, LANES):
        reach = load(scratch.reach, row)
        chord = _HARD_WEIGHT * (1 + spare) / reach
        store(scratch.chord, row, if_above(reach * load(scratch.is_open, row), 0.0, chord, 0.0))
        store(scratch.share, row, repeat(0.0))
        store(scratch.factor, row, repeat(0.0))
        store(scratch.level, row, repeat(0.0))
    return total(most)


@inlined_kernel
def sum_chords(problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles) -> float:
    """Returns the sum at the centre, and fills in `slope`."""
    size, value, levels = problem.size, repeat(0.0), repeat(0.0)
    for row in range(0, tiles.count * LANES, LANES):
        value += load(scratch.factor, row) * load(scratch.value, row)
        if problem.kind == RAMPS:
            levels += load(scratch.factor, row) * load(scratch.level, row)
    for j in range(size):
        own = sum_rows(scratch.table, problem.columns, tiles.start, tiles.count, scratch.factor, j)
        scratch.slope[j] = own[0] * cell[CENTRE + size + j]
    scratch.slope[size - 1] -= total(levels) * cell[CENTRE + 2 * size - 1]
    return total(value)


@inlined_kernel
def move_shares(problem: CellProblem, scratch: CellScratch, tiles: Tiles) -> float:
    """Raise the shares of the rows that are violated after the move in `row`, and lower the rest.

    Returns the sum of the full chords there.
    """
    size, most = problem.size, repeat(0.0)
    for row in range(0, tiles.count * LANES, LANES):
        value = load(scratch.value, row)
        for j in range(size):
            slopes = column(scratch.table, problem.columns, tiles.start, row, j)
            value += slopes * broadcast(scratch.row, j)
        if problem.kind == RAMPS:
            value -= load(scratch.level, row) * broadcast(scratch.row, size - 1)
        share = load(scratch.share, row) + value / load(scratch.reach, row)
        limit = 1.0 if row < tiles.steps * LANES else _MOST_HARD_SHARE
        share, chord = smaller(larger(share, 0.0), limit), load(scratch.chord, row)
        store(scratch.share, row, share)
        store(scratch.factor, row, chord * share)
        most += chord * larger(value, 0.0) * limit
    return total(most)


@inlined_kernel
def add_row(slope: Floats, value: float, row: Floats, most: float) -> float:
    """Add the multiple of a row, from 0 to `most`, that raises the least value most.

    `value` and `row` are the row at the centre and its slopes. Returns what the sum gains at the
    centre. The least value is concave in the multiple, with a kink wherever a slope changes sign.
    """
    rate, terms = value, abs(value)
    for j in range(len(slope)):
        rate += abs(row[j]) if slope[j] * row[j] < 0 else -abs(row[j])
        terms += abs(row[j])
    multiple = 0.0
    while rate > 0 and multiple < most:
        kink, drop = most, 0.0
        for j in range(len(slope)):
            own = -slope[j] / row[j]
            if multiple < own < kink:
                kink, drop = own, 2 * abs(row[j])
        if kink == math.inf:
            break
        multiple, rate = kink, rate - drop
    if multiple == 0:
        return 0.0
    for j in range(len(slope)):
        slope[j] += multiple * row[j]
    return multiple * (value - SUM_MARGIN * terms)


@inlined_kernel
def add_hard_rows(problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles) -> float:
    """`add_row` for each open hard row."""
    gain = 0.0
    for row in range(tiles.steps * LANES, tiles.count * LANES):
        if scratch.is_open[row]:
            for j in range(problem.size):
                slope = scratch.table[entry(problem.columns, tiles.start, row, j)]
                scratch.row[j] = slope * cell[CENTRE + problem.size + j]
            gain += add_row(scratch.slope, scratch.value[row], scratch.row, math.inf)
    return gain


@inlined_kernel
def narrow_by_hard_rows(
    problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles
) -> bool:
    """Cut off where a hard row is surely violated. Returns whether anything is left."""
    size = problem.size
    for row in range(tiles.steps * LANES, tiles.count * LANES):
        if scratch.is_open[row]:
            value = -ROW_MARGIN
            for j in range(size):
                slope = scratch.table[entry(problem.columns, tiles.start, row, j)]
                scratch.row[j] = slope * cell[CENTRE + size + j]
                value += slope * cell[CENTRE + j]
            least = least_on_cell(value, scratch.row)
            if least > 0:
                return False
            narrow(cell, scratch.row, -least)
    return True


@inlined_kernel
def best_chords(
    problem: CellProblem,
    scratch: CellScratch,
    cell: Floats,
    tiles: Tiles,
    objective: float,
    most: float,
    spare: float,
) -> float:
    """Take a few primal-dual steps, to push the bound's least value above `spare`.

    The objective's row is `objective` and `tangent`, and may be added up to `most` times. Returns
    the last least value, and leaves that bound in `slope`.
    """
    size, least, multiple = problem.size, -math.inf, 0.0
    spread = -least_on_cell(0.0, scratch.tangent)
    for j in range(size):
        scratch.trial[j] = 0.0
    for turns_left in range(_TURNS, 0, -1):
        value = sum_chords(problem, scratch, cell, tiles)
        terms = 1 - least_on_cell(-abs(value), scratch.slope)
        if multiple > 0:
            value += multiple * (objective - SUM_MARGIN * (abs(objective) + spread))
            for j in range(size):
                scratch.slope[j] += multiple * scratch.tangent[j]
        if objective > -math.inf:
            value += add_row(scratch.slope, objective, scratch.tangent, most)
        value += add_hard_rows(problem, scratch, cell, tiles)
        least = least_on_cell(value, scratch.slope) - SUM_MARGIN * (terms + tiles.steps * LANES)
        if least > spare or value <= spare or turns_left == 1:
            break
        norm, at_trial = 0.0, objective
        for j in range(size):
            norm += scratch.slope[j] * scratch.slope[j]
        step = (value - spare) / norm
        for j in range(size):
            moved = _MEMORY * scratch.trial[j] - step * scratch.slope[j]
            scratch.trial[j] = moved = min(max(moved, -1.0), 1.0)
            scratch.row[j] = moved * cell[CENTRE + size + j]
            at_trial += moved * scratch.tangent[j]
        reached = move_shares(problem, scratch, tiles) + (most * at_trial if at_trial > 0 else 0.0)
        if most == math.inf and objective > -math.inf and spread > 0:
            multiple = max(multiple + _HARD_WEIGHT * (1 + spare) * at_trial / spread**2, 0.0)
        if reached <= spare:
            break
    return least
