"""The arrays that the cell kernels read and write. This module does not import Numba.

A *cell* is a vector: its bound, then its centre, then its half-widths. Both have `size` entries,
of which `t` is the last.

A *table* holds rows in tiles of `LANES`. A tile has `columns` runs of `LANES` numbers: the slopes,
then the weight in each resource, then the row's owner. A row of zeros is met everywhere, and pads
the last tile. A *block* is the part of a table that a cell inherits: the tiles of the steps that
may still be open, then those of the hard rows.
"""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._tree.kernels.records import LANES

CENTRE = 1
"""Where the centre starts in a cell."""

START, STEP_TILES, HARD_TILES = range(3)
"""The entries of a block."""

COST = 0
"""The first resource is the price of the releases. The others are the budgets."""

SHRINKAGE = 0.75
"""A cell copies its open rows to a block of their own once they fit in this share of the tiles."""

# Each side is halved at most 46 times, and each halving leaves one cell waiting.
_HALVINGS = 48


class CellProblem(NamedTuple):
    """Minimise `Σ squares u² + linear'u + constant + price · (weight released in COST)`.

    Attributes:
        table: The first block. The terms of each row add up to at most 1 on the cube.
        is_joint: Whether a binary may have several rows. An owner is twice the binary's number,
            plus 1 for a reverse row.
        price: What a unit of `COST` adds to the objective, or 0 if releases are free.
        capacity: The most weight that may be released, in each resource but `COST`.
        is_whole: Whether all weights in a resource are whole numbers.
    """

    size: int
    columns: int
    step_tiles: int
    hard_tiles: int
    table: Floats
    is_joint: bool
    squares: Floats
    linear: Floats
    linear_noise: Floats
    constant: float
    price: float
    capacity: Floats
    is_whole: Bools
    tune: Floats


class CellScratch(NamedTuple):
    """One thread's working memory.

    Attributes:
        table: The problem's table, with room for the blocks on one path down the tree.
        stack: The cells that wait on that path. `blocks` and `inherited` go with them.
        inherited: For each, the weight of the violated rows that have left its block.
        value: Each row of the present block at the centre, less the margin.
        reach: How far each row moves from that within the cell.
        is_open: 1 for each row that the cell's children need, and otherwise 0.
        factor: What each row is multiplied by in the present sum.
        lost: In each resource, the weight that is released everywhere in the cell.
        at_centre: The further weight that is released at the centre.
        slope: The present linear bound's change from the centre to each side.
        tangent: The same for the objective's tangent.
        row: The same for one hard row.
        score: What halving each side is worth.
        best: The best centre so far, as a cell whose bound is its value.
    """

    table: Floats
    stack: Floats
    blocks: Ints
    inherited: Floats
    value: Floats
    reach: Floats
    is_open: Floats
    factor: Floats
    probe: Floats
    lost: Floats
    at_centre: Floats
    slope: Floats
    tangent: Floats
    row: Floats
    score: Floats
    shift: Floats
    best: Floats


def cell_scratch(problem: CellProblem) -> CellScratch:
    size, resources = problem.size, len(problem.capacity)
    depth, rows = _HALVINGS * size + 2, LANES * (problem.step_tiles + problem.hard_tiles)
    table = _aligned(int(len(problem.table) / (1 - SHRINKAGE)) + 1)
    table[: len(problem.table)] = problem.table
    return CellScratch(
        table,
        np.zeros((depth, 1 + 2 * size)),
        np.zeros((depth, 3), np.int64),
        np.zeros((depth, resources)),
        *(_aligned(rows) for _ in range(5)),
        *(np.zeros(resources) for _ in range(2)),
        *(np.zeros(size) for _ in range(5)),
        np.zeros(1 + 2 * size),
    )


def tiled(rows: Floats) -> Floats:
    """The rows as a table."""
    padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)))
    return padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1).ravel()


def _aligned(length: int) -> Floats:
    """A load that straddles two cache lines costs double."""
    memory = np.empty(length + LANES)
    first = -memory.ctypes.data // 8 % LANES
    return memory[first : first + length]
