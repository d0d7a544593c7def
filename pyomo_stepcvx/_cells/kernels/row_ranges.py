"""The range of each row over a cell, and what that settles.

A row is `value ± reach` there. It is *met* if all of that range is at most 0, *lost* if all of it
is positive, and otherwise *open*. Values are lowered by a margin, so a row is never lost by
rounding. To take one for met by rounding only weakens the bound.
"""

import math
from typing import Any

from numba.cpython.unsafe.numbers import trailing_zeros

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem, CellScratch, Tiles
from pyomo_stepcvx._cells.kernels.lane_algebra import absolute, if_above, move, positive_bits
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel
from pyomo_stepcvx._tree.kernels.lanes import broadcast, load, repeat, store, total
from pyomo_stepcvx._tree.kernels.records import LANES


@inlined_kernel
def column(table: Floats, columns: int, start: int, row: int, j: int) -> Any:
    """Column `j` of the tile that begins with `row`, in the block at `start`."""
    return load(table, start + row * columns + j * LANES)


@inlined_kernel
def entry(columns: int, start: int, row: int, j: int) -> int:
    """Where the block at `start` holds this number."""
    return start + (row & -LANES) * columns + j * LANES + (row & (LANES - 1))


@inlined_kernel
def find_ranges(problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles) -> None:
    """Fill in `value`, `reach` and `is_open`."""
    size = problem.size
    for row in range(0, tiles.count * LANES, LANES):
        value, reach = repeat(-ROW_MARGIN), repeat(0.0)
        for j in range(size):
            slopes = column(scratch.table, problem.columns, tiles.start, row, j)
            value += slopes * broadcast(cell, CENTRE + j)
            reach += absolute(slopes) * broadcast(cell, CENTRE + size + j)
        store(scratch.value, row, value)
        store(scratch.reach, row, reach)
        unmet = if_above(value + reach, 0.0, 1.0, 0.0)
        store(scratch.is_open, row, if_above(value, reach, 0.0, unmet))


@inlined_kernel
def sum_rows(table: Floats, columns: int, start: int, tiles: int, factor: Floats, j: int) -> Any:
    """The sum of column `j`, with a factor for each row, and the same of its absolute values."""
    plain = sizes = repeat(0.0)
    for row in range(0, tiles * LANES, LANES):
        slopes = column(table, columns, start, row, j)
        plain += slopes * load(factor, row)
        sizes += absolute(slopes) * load(factor, row)
    return total(plain), total(sizes)


@inlined_kernel
def count_open(is_open: Floats, first: int, last: int) -> int:
    """The open rows in these tiles."""
    count = repeat(0.0)
    for row in range(first * LANES, last * LANES, LANES):
        count += load(is_open, row)
    return int(total(count))


@inlined_kernel
def hard_violations(scratch: CellScratch, tiles: Tiles) -> tuple[bool, bool]:
    """Whether a hard row is lost, and whether one is violated at the centre."""
    lost = violated = 0
    for row in range(tiles.steps * LANES, tiles.count * LANES, LANES):
        value = load(scratch.value, row)
        lost |= positive_bits(value - load(scratch.reach, row))
        violated |= positive_bits(value)
    return lost != 0, violated != 0


@inlined_kernel
def weigh(
    problem: CellProblem, scratch: CellScratch, tiles: Tiles, resource: int
) -> tuple[float, float, float]:
    """The weight of the lost steps, of those that stay, and of others violated at the centre."""
    lost = stays = violated = repeat(0.0)
    for row in range(0, tiles.steps * LANES, LANES):
        weight = column(scratch.table, problem.columns, tiles.start, row, problem.size + resource)
        value, reach = load(scratch.value, row), load(scratch.reach, row)
        own = if_above(value, reach, weight, 0.0)
        lost += own
        stays += own * load(scratch.is_open, row)
        violated += if_above(value, 0.0, weight - own, 0.0)
    return total(lost), total(stays), total(violated)


@inlined_kernel
def join_rows(problem: CellProblem, scratch: CellScratch, tiles: Tiles) -> tuple[bool, bool, int]:
    """Let the most violated forward row of each binary stand for it, and mark the rest as met.

    Returns whether some binary has no value left in the cell, whether one has none at the centre,
    and how many are undecided.
    """
    table, value, reach, is_open = scratch.table, scratch.value, scratch.reach, scratch.is_open
    rows, columns = tiles.steps * LANES, problem.columns
    first, undecided, centre_fails = 0, 0, False
    while first < rows:
        binary = int(table[entry(columns, tiles.start, first, columns - 1)]) >> 1
        last, leader, depth, reverse_depth = first, -1, -1.0, -math.inf
        while last < rows:
            owner = int(table[entry(columns, tiles.start, last, columns - 1)])
            if owner >> 1 != binary:
                break
            # Above 1 the row is lost, and at -1 or below it is met.
            own = value[last] / reach[last]
            if owner & 1:
                reverse_depth = max(reverse_depth, own)
            elif own > depth:
                leader, depth = last, own
            last += 1
        if depth > 1 and reverse_depth > 1:
            return True, True, 0
        centre_fails |= depth > 0 and reverse_depth > 0
        is_settled = leader < 0 or (depth > 1 and reverse_depth <= -1)
        undecided += not is_settled and depth <= 1
        for row in range(first, last):
            # A lost row stays with its binary, to rule out one of its values further down.
            is_open[row] = not is_settled and value[row] + reach[row] > 0
            if row != leader:
                value[row] = -reach[row] - ROW_MARGIN
        first = last
    return False, centre_fails, undecided


@inlined_kernel
def copy_open_rows(
    table: Floats, columns: int, is_open: Floats, start: int, first: int, last: int, target: int
) -> None:
    """Copy the open rows of tiles `first` to `last` of the block at `start` to `target`."""
    count = 0
    for row in range(first * LANES, last * LANES, LANES):
        bits = positive_bits(load(is_open, row))
        while bits:
            source, to = (
                start + row * columns + trailing_zeros(bits),  # type: ignore[call-arg]
                entry(columns, target, count, 0),
            )
            if count & (LANES - 1) == 0:
                for j in range(columns):
                    store(table, to + j * LANES, repeat(0.0))
            for j in range(columns):
                move(table, source + j * LANES, to + j * LANES)
            bits &= bits - 1
            count += 1
