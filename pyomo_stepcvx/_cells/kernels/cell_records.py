"""The arrays that the cell kernels read and write. This module does not import Numba.

A *cell* is a vector: its bound, its cap or guess, its centre and its half-widths. The last two
have `size` entries each, of which `t` is the last.

A *table* holds rows in tiles of `LANES`. A tile has `columns` runs of `LANES` numbers: the slopes,
the weight in each resource, and then what the kind of problem adds. A row of zeros is met
everywhere, and pads the last tile.
"""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._tree.kernels.records import LANES

CAP = GUESS = 1
"""From a cell's parent: the charge for a dropped square, or else a guess at its best value."""

CENTRE = 2
"""Where the centre starts in a cell."""

STEPS, JOINT, RAMPS, SQUARES = range(4)
"""The kinds of problem. `JOINT` adds a column of owners: twice the binary's number, plus 1 for a
reverse row. `RAMPS` adds the rates and the bands, and `SQUARES` each row's rounding error."""

COST = 0
"""The first resource is the price of the releases. The others are the budgets."""

START, STEP_TILES, TILES, DEADLINE, WATCHED = range(5)
"""What goes with a cell on the stack: its block, when it is stuck, and which cell then is."""

CLOSED, TOO_SMALL = -2, -1
"""In place of a side to halve."""

SHRINKAGE = 0.75
"""A cell copies its open rows to a block of their own once they fit in this share of the tiles."""

# Each side is halved at most 47 times, and each halving leaves one cell waiting.
_HALVINGS = 48
_LARGEST_CONFLICT = 6


class Tiles(NamedTuple):
    """The block of a table that a cell inherits: `steps` tiles of steps, then hard rows."""

    start: int
    steps: int
    count: int  # type: ignore[assignment]


class CellProblem(NamedTuple):
    """Minimise `Σ squares u² + linear'u + constant + price · (weight released in COST)`.

    Attributes:
        table: The first block. The terms of each row but a square add up to at most 1 on the cube.
        linear: The slopes in `v`, in `t` and in 1 of a function that is then divided by `t`.
        price: What a unit of `COST` adds to the objective, or 0 if releases are free.
        capacity: The most weight that may be released, in each resource but `COST`.
        is_whole: Whether all weights in a resource are whole numbers.
        is_charged: Whether none of them is 0. The least that is not is 1.
        packing: Conflicts are sought where the centre violates this many times the spare weight.
    """

    kind: int
    size: int
    columns: int
    step_tiles: int
    tiles: int
    table: Floats
    squares: Floats
    linear: Floats
    linear_noise: Floats
    constant: float
    price: float
    capacity: Floats
    is_whole: Bools
    is_charged: Bools
    packing: float


class CellScratch(NamedTuple):
    """One thread's working memory.

    Attributes:
        table: The problem's table, with room for the blocks on one path down the tree.
        stack: The cells that wait on that path. The next three go with them.
        marks: `START` to `WATCHED`.
        inherited: The weight of the lost rows that have left the block, and then `linear`.
        watched: The cell that was last put under watch at this height.
        value: Each row of the present block at the centre, less the margin.
        reach: How far each row moves from that within the cell.
        is_open: 1 for each row that the cell's children need, and otherwise 0.
        stake: What each open row may still add, in the present resource.
        chord: The slope of each row's chord.
        share: How much of that chord is used. For a square, its value at the trial point.
        factor: What each row is multiplied by in the present sum.
        level: For a ramp, the least positive part of its row.
        lost: In each resource, the weight that is released everywhere in the cell.
        settled: The part of that whose rows the children do not need.
        at_centre: The further weight that is released at the centre.
        linear: The problem's, with the ramps that are straight all over the cell.
        slope: The present linear bound's change from the centre to each side.
        tangent: The same for the objective's tangent.
        row: The same for one hard row.
        trial: The point at which the bound is improved, from -1 to 1 along each side.
        best: The best point so far, as a cell whose bound is its value.
        lanes: Room for two sets of lanes.
        members: The rows of one conflict.
    """

    table: Floats
    stack: Floats
    marks: Ints
    inherited: Floats
    watched: Floats
    value: Floats
    reach: Floats
    is_open: Floats
    stake: Floats
    chord: Floats
    share: Floats
    factor: Floats
    level: Floats
    lost: Floats
    settled: Floats
    at_centre: Floats
    linear: Floats
    slope: Floats
    tangent: Floats
    row: Floats
    trial: Floats
    best: Floats
    lanes: Floats
    members: Ints


def cell_scratch(problem: CellProblem) -> CellScratch:
    size, resources = problem.size, len(problem.capacity)
    depth, length = _HALVINGS * size + 2, CENTRE + 2 * size
    table = _aligned(int(len(problem.table) / (1 - SHRINKAGE)) + 1)
    table[: len(problem.table)] = problem.table
    arrays = (
        table,
        np.empty((depth, length)),
        np.empty((depth, WATCHED + 1), np.int64),
        np.empty((depth, resources + size + 1)),
        np.empty((depth, length)),
        *(_aligned(LANES * problem.tiles) for _ in range(8)),
        *(np.zeros(resources) for _ in range(3)),
        problem.linear.copy(),
        *(np.zeros(size) for _ in range(4)),
        np.zeros(length),
        np.zeros(2 * LANES),
        np.zeros(_LARGEST_CONFLICT, np.int64),
    )
    return CellScratch._make(arrays)


def tiled(rows: Floats) -> Floats:
    """The rows as a table."""
    padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)))
    return padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1).ravel()


def _aligned(length: int) -> Floats:
    """A load that straddles two cache lines costs double."""
    memory = np.empty(length + LANES)
    first = -memory.ctypes.data // 8 % LANES
    return memory[first : first + length]
