"""A linear bound on the weight that a cell must release.

An open row `x` is at most `value + reach` in the cell, so its step `[x > 0]` lies above the chord
`x / (value + reach)`, and above any share of that from 0 to 1. A sum of such shares is linear, and
its least value on the box is its value at the centre less the absolute values of its slopes. Any
positive multiple of a hard row may be added, and so may the row "the objective is below the
cutoff". This is the dual of the big-M relaxation with the cell's own M, and any shares are valid.
"""

import math

from pyomo_stepcvx._cells.cell_tolerances import SUM_MARGIN
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem, CellScratch
from pyomo_stepcvx._cells.kernels.lane_choices import if_above, larger, over, plus, smaller
from pyomo_stepcvx._cells.kernels.row_ranges import entry
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.lanes import (
    broadcast,
    load,
    plus_product,
    repeat,
    store,
    times,
    total,
)
from pyomo_stepcvx._tree.kernels.records import LANES


@inlined_kernel
def start_shares(problem: CellProblem, scratch: CellScratch, start: int, tiles: int, resource: int) -> float:
    """Returns the sum of the full chords at the centre, which no linear bound can pass."""
    zero, one = repeat(0.0), repeat(1.0)
    most = zero
    for tile in range(tiles):
        row = tile * LANES
        value, reach = load(scratch.value, row), load(scratch.reach, row)
        weight = load(scratch.table, start + (tile * problem.columns + problem.size + resource) * LANES)
        top = larger(plus(value, reach), times(reach, repeat(0.25)))
        chord = if_above(value, reach, zero, if_above(plus(value, reach), zero, over(weight, top), zero))
        share = plus_product(repeat(problem.tune[1]), value, over(repeat(problem.tune[0]), reach))
        store(scratch.probe, row, smaller(larger(share, zero), one))
        store(scratch.factor, row, chord)
        most = plus_product(most, chord, larger(value, zero))
    return total(most)


@inlined_kernel
def sum_chords(
    problem: CellProblem, scratch: CellScratch, cell: Floats, start: int, tiles: int
) -> float:
    """Returns the sum at the centre, and fills in `slope`."""
    value = repeat(0.0)
    for tile in range(tiles):
        row = tile * LANES
        factor = times(load(scratch.factor, row), load(scratch.probe, row))
        value = plus_product(value, factor, load(scratch.value, row))
    for j in range(problem.size):
        slope = repeat(0.0)
        for tile in range(tiles):
            row = tile * LANES
            slopes = load(scratch.table, start + (tile * problem.columns + j) * LANES)
            slope = plus_product(slope, slopes, times(load(scratch.factor, row), load(scratch.probe, row)))
        scratch.slope[j] = total(slope) * cell[CENTRE + problem.size + j]
    return total(value)


@inlined_kernel
def move_shares(
    problem: CellProblem, scratch: CellScratch, cell: Floats, start: int, tiles: int
) -> float:
    """One step of a primal-dual method."""
    zero, one, size = repeat(0.0), repeat(1.0), problem.size
    most = zero
    for tile in range(tiles):
        row, at = tile * LANES, start + tile * problem.columns * LANES
        value = load(scratch.value, row)
        for j in range(size):
            value = plus_product(value, load(scratch.table, at + j * LANES), broadcast(scratch.row, j))
        share = plus_product(load(scratch.probe, row), value, over(repeat(problem.tune[2]), load(scratch.reach, row)))
        store(scratch.probe, row, smaller(larger(share, zero), one))
        most = plus_product(most, load(scratch.factor, row), larger(value, zero))
    return total(most)


@inlined_kernel
def least_on_cell(value: float, slope: Floats) -> float:
    for j in range(len(slope)):
        value -= abs(slope[j])
    return value


@inner_kernel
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
def add_hard_rows(
    problem: CellProblem, scratch: CellScratch, cell: Floats, start: int, first: int, last: int
) -> float:
    """`add_row` for each open row in these tiles."""
    gain = 0.0
    for row in range(first * LANES, last * LANES):
        if scratch.is_open[row]:
            for j in range(problem.size):
                slope = scratch.table[entry(problem, start, row, j)]
                scratch.row[j] = slope * cell[CENTRE + problem.size + j]
            gain += add_row(scratch.slope, scratch.value[row], scratch.row, math.inf)
    return gain
