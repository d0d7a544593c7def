"""The range of each row over a cell, and what that settles.

A row is `value ± reach` there. It is *met* if all of that range is at most 0, *lost* if all of it
is positive, and otherwise *open*. Values are lowered by a margin, so a row is never lost by
rounding. To take one for met by rounding only weakens the bound.
"""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem, CellScratch
from pyomo_stepcvx._cells.kernels.lane_choices import absolute, if_above, plus, positive_bits
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.lanes import (
    broadcast,
    load,
    minus,
    plus_product,
    repeat,
    store,
    total,
)
from pyomo_stepcvx._tree.kernels.records import LANES


@inlined_kernel
def find_ranges(
    problem: CellProblem, scratch: CellScratch, cell: Floats, start: int, tiles: int
) -> None:
    """Fill in `value`, `reach` and `is_open` for the block at `start`."""
    size, table, zero, one = problem.size, scratch.table, repeat(0.0), repeat(1.0)
    for tile in range(tiles):
        at = start + tile * problem.columns * LANES
        value, reach = repeat(-ROW_MARGIN), zero
        for j in range(size):
            slopes = load(table, at + j * LANES)
            value = plus_product(value, slopes, broadcast(cell, CENTRE + j))
            reach = plus_product(reach, absolute(slopes), broadcast(cell, CENTRE + size + j))
        store(scratch.value, tile * LANES, value)
        store(scratch.reach, tile * LANES, reach)
        unmet = if_above(plus(value, reach), zero, one, zero)
        store(scratch.is_open, tile * LANES, if_above(value, reach, zero, unmet))


@inlined_kernel
def count_open(scratch: CellScratch, first: int, last: int) -> int:
    """The open rows in these tiles."""
    count = repeat(0.0)
    for tile in range(first, last):
        count = plus(count, load(scratch.is_open, tile * LANES))
    return int(total(count))


@inlined_kernel
def hard_violations(scratch: CellScratch, first: int, last: int) -> tuple[bool, bool]:
    """Whether a row in these tiles is lost, and whether one is violated at the centre."""
    lost = violated = 0
    for tile in range(first, last):
        value = load(scratch.value, tile * LANES)
        lost |= positive_bits(minus(value, load(scratch.reach, tile * LANES)))
        violated |= positive_bits(value)
    return lost != 0, violated != 0


@inlined_kernel
def weigh(
    problem: CellProblem, scratch: CellScratch, start: int, tiles: int, resource: int
) -> tuple[float, float]:
    """The weight of the steps that are lost, and of the others that the centre violates."""
    zero = lost = violated = repeat(0.0)
    for tile in range(tiles):
        at = start + (tile * problem.columns + problem.size + resource) * LANES
        weight, value = load(scratch.table, at), load(scratch.value, tile * LANES)
        reach = load(scratch.reach, tile * LANES)
        lost = plus(lost, if_above(value, reach, weight, zero))
        violated = plus(violated, if_above(value, reach, zero, if_above(value, zero, weight, zero)))
    return total(lost), total(violated)


@inlined_kernel
def entry(problem: CellProblem, start: int, row: int, column: int) -> int:
    """Where the block at `start` holds this number."""
    return start + (row & -LANES) * problem.columns + column * LANES + (row & (LANES - 1))


@inner_kernel
def join_rows(
    problem: CellProblem, scratch: CellScratch, start: int, tiles: int
) -> tuple[bool, bool, int]:
    """Let the most violated forward row of each binary stand for it, and mark the rest as met.

    Returns whether some binary has no value left in the cell, whether one has none at the centre,
    and how many are undecided.
    """
    value, reach, is_open = scratch.value, scratch.reach, scratch.is_open
    rows, last_column = tiles * LANES, problem.columns - 1
    first, undecided, centre_fails = 0, 0, False
    while first < rows:
        binary = int(scratch.table[entry(problem, start, first, last_column)]) >> 1
        last, leader, depth, reverse_depth = first, -1, -1.0, -math.inf
        while last < rows:
            owner = int(scratch.table[entry(problem, start, last, last_column)])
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
        undecided += not is_settled
        for row in range(first, last):
            # A lost row stays with its binary, to rule out one of its values further down.
            is_open[row] = not is_settled and value[row] + reach[row] > 0
            if row != leader:
                value[row] = -reach[row] - ROW_MARGIN
        first = last
    return False, centre_fails, undecided


@inlined_kernel
def weight_that_stays(
    problem: CellProblem, scratch: CellScratch, start: int, tiles: int, resource: int
) -> float:
    """The weight of the lost rows that `join_rows` has left open."""
    zero = weight = repeat(0.0)
    for tile in range(tiles):
        at, row = start + (tile * problem.columns + problem.size + resource) * LANES, tile * LANES
        stays = if_above(
            load(scratch.value, row), load(scratch.reach, row), load(scratch.is_open, row), zero
        )
        weight = plus_product(weight, stays, load(scratch.table, at))
    return total(weight)


@inlined_kernel
def copy_open_rows(
    problem: CellProblem, scratch: CellScratch, start: int, first: int, last: int, target: int
) -> None:
    """Copy the open rows of tiles `first` to `last` of the block at `start` to `target`."""
    table, columns, count = scratch.table, problem.columns, 0
    for tile in range(first, last):
        bits = positive_bits(load(scratch.is_open, tile * LANES))
        while bits:
            source = start + tile * columns * LANES + trailing_zeros(bits)
            to = entry(problem, target, count, 0)
            if count & (LANES - 1) == 0:
                for column in range(columns):
                    store(table, to + column * LANES, repeat(0.0))
            for column in range(columns):
                table[to + column * LANES] = table[source + column * LANES]
            bits &= bits - 1
            count += 1
