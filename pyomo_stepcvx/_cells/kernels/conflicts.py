"""Disjoint sets of open rows that cannot all hold in a cell. Each costs at least one release.

A set cannot hold if the sum of its rows, each over its reach, is positive all over the cell. A set
starts from the most violated row, and gains the row that raises that sum's least value most. In
many dimensions, a few well-matched rows prove more than their chords do.
"""

import math
from typing import Any

from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem, CellScratch, Tiles
from pyomo_stepcvx._cells.kernels.lane_algebra import absolute, if_above, larger
from pyomo_stepcvx._cells.kernels.row_ranges import column, entry
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel
from pyomo_stepcvx._tree.kernels.lanes import broadcast, load, repeat, store
from pyomo_stepcvx._tree.kernels.records import LANES


@inlined_kernel
def _greatest(values: Any, rows: Any, buffer: Floats) -> tuple[float, int]:
    """The greatest of the lanes, and its row. `rows` has the first row of each lane's tile."""
    store(buffer, 0, values)
    store(buffer, LANES, rows)
    best, at = -math.inf, 0
    for lane in range(LANES):
        at = lane if buffer[lane] > best else at
        best = max(best, buffer[lane])
    return best, int(buffer[LANES + at]) + at


@inlined_kernel
def _most_violated(scratch: CellScratch, tiles: Tiles) -> tuple[float, int]:
    best, rows = repeat(0.0), repeat(0.0)
    for row in range(0, tiles.steps * LANES, LANES):
        own = load(scratch.value, row) * load(scratch.factor, row)
        best, rows = larger(own, best), if_above(own, best, float(row), rows)
    return _greatest(best, rows, scratch.lanes)


@inlined_kernel
def _best_partner(
    problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles
) -> tuple[float, int]:
    """The free row that is best to add to the slopes in `row`, and the least of that sum."""
    size, best, rows = problem.size, repeat(-math.inf), repeat(0.0)
    for row in range(0, tiles.steps * LANES, LANES):
        factor = load(scratch.factor, row)
        least = factor * load(scratch.value, row)
        for j in range(size):
            slopes = column(scratch.table, problem.columns, tiles.start, row, j) * factor
            least -= absolute(slopes + broadcast(scratch.row, j)) * broadcast(
                cell, CENTRE + size + j
            )
        least = if_above(factor, 0.0, least, -math.inf)
        best, rows = larger(least, best), if_above(least, best, float(row), rows)
    return _greatest(best, rows, scratch.lanes)


@inlined_kernel
def pack_conflicts(
    problem: CellProblem, scratch: CellScratch, cell: Floats, tiles: Tiles, spare: float
) -> int:
    """Returns how many sets it found. `factor` is left at 0 for their rows, and the closed ones."""
    for row in range(0, tiles.steps * LANES, LANES):
        reach = load(scratch.reach, row)
        inverse = if_above(reach * load(scratch.is_open, row), 0.0, 1.0 / reach, 0.0)
        store(scratch.factor, row, inverse)
    members, count = scratch.members, 0
    while count <= spare:
        depth, row = _most_violated(scratch, tiles)
        if depth <= 0:
            break
        for j in range(problem.size):
            scratch.row[j] = 0.0
        value, least, length = 0.0, 0.0, 0
        while -math.inf < least <= 0 and length < len(members) - 1:
            for j in range(problem.size):
                slope = scratch.table[entry(problem.columns, tiles.start, row, j)]
                scratch.row[j] += slope * scratch.factor[row]
            value += scratch.value[row] * scratch.factor[row]
            members[length], scratch.factor[row], length = row, 0.0, length + 1
            least, row = _best_partner(problem, scratch, cell, tiles)
            least += value
        if not least > 0:
            for member in range(length):
                scratch.factor[members[member]] = 1 / scratch.reach[members[member]]
            break
        scratch.factor[row], count = 0.0, count + 1
    return count


@inlined_kernel
def set_aside(scratch: CellScratch, tiles: Tiles) -> None:
    """Mark the rows of the sets as met, so that the chords do not count them again."""
    for row in range(0, tiles.steps * LANES, LANES):
        value, met = load(scratch.value, row), 0.0 - load(scratch.reach, row)
        store(scratch.stake, row, value)
        store(scratch.value, row, if_above(load(scratch.factor, row), 0.0, value, met))


@inlined_kernel
def bring_back(scratch: CellScratch, tiles: Tiles) -> None:
    for row in range(0, tiles.steps * LANES, LANES):
        store(scratch.value, row, load(scratch.stake, row))
