"""Ramps over a cell. A row `z = x / t` costs `rate · z` from 0 to its band, and its weight beyond.

A ramp that is straight all over the cell joins the objective. Any other pays for its least `z`, its
*level*, and is then treated as a step on `x - level · t` whose chord is no steeper than the rate.
"""

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN
from pyomo_stepcvx._cells.kernels.boxes import t_range
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem, CellScratch, Tiles
from pyomo_stepcvx._cells.kernels.lane_algebra import absolute, if_above, larger
from pyomo_stepcvx._cells.kernels.row_ranges import column, sum_rows
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel
from pyomo_stepcvx._tree.kernels.lanes import load, repeat, store, total
from pyomo_stepcvx._tree.kernels.records import LANES


@inlined_kernel
def weigh_ramps(
    problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles, inherited: Floats
) -> tuple[float, float, float, int]:
    """As `weigh`, where the levels are what stays; and how many rows lie across their band's end.

    This fills in `level`, `stake` and `linear`, and moves `value` and `reach` to the level.
    """
    table, columns, size = scratch.table, problem.columns, problem.size
    t, half = cell[CENTRE + size - 1], cell[CENTRE + 2 * size - 1]
    low, high = t_range(cell, size)
    near, far, middle = 1 / high, 1 / low, 1 / t
    lost = levels = violated = undecided = rates = repeat(0.0)
    for row in range(0, tiles.steps * LANES, LANES):
        offset = column(table, columns, tiles.start, row, size - 1)
        weight = column(table, columns, tiles.start, row, size)
        rate = column(table, columns, tiles.start, row, size + 1)
        band = column(table, columns, tiles.start, row, size + 2)
        value = load(scratch.value, row)
        spread = larger(load(scratch.reach, row) - absolute(offset) * half, 0.0)
        least, most = value - offset * t - spread, value - offset * t + spread
        least = offset + least * if_above(0.0, least, far, near)
        most = offset + most * if_above(most, 0.0, far, near)
        is_left = if_above(least, band, 0.0, if_above(most, 0.0, 1.0, 0.0))
        is_across = if_above(most, band, is_left, 0.0)
        is_straight = if_above(least, 0.0, is_left - is_across, 0.0)
        is_open = is_left - is_straight
        level, central = larger(least, 0.0) * is_open, larger(value * middle, 0.0)
        lost += if_above(least, band, weight, 0.0)
        levels += rate * level
        violated += if_above(central, band, weight, rate * central) * is_open
        undecided += is_across
        rates += rate * is_straight
        store(scratch.is_open, row, is_open)
        store(scratch.level, row, level)
        store(scratch.stake, row, larger(weight - rate * level, 0.0) * is_open)
        store(scratch.factor, row, rate * is_straight)
        store(scratch.value, row, value - level * t)
        store(scratch.reach, row, spread + absolute(offset - level) * half)
    for j in range(size):
        own = sum_rows(table, columns, tiles.start, tiles.steps, scratch.factor, j)[0]
        scratch.linear[j] = inherited[1 + j] + problem.price * own
    # One margin is the rows' own, and the other is for their sum.
    scratch.linear[size] = inherited[1 + size] - 2 * ROW_MARGIN * problem.price * total(rates)
    stays = total(levels)
    return total(lost) + stays, stays, total(violated) - stays, int(total(undecided))
