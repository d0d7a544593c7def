"""The arrays that the kernels of the local search work in. This does not import Numba."""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints

ACTIVE = 0
"""In `Vertex.counts`: how many rows are active."""
PAID, OVERDRAWN = 0, 1
"""In `Vertex.sums`: the prices of the binaries, and the excess over all budgets."""
WORK, BEST, FINE, UNIT = 0, 1, 2, 3
"""In `Scratch.tally`: multiplications done, the best value within the budgets, the price of a unit
of excess over them, and the size of a small step uphill."""


class RowArrays(NamedTuple):
    """Row `i` is `factor[i] * slopes[:, direction[i]] @ y <= limits[state[owner[i]], i]`.

    The rows of binary `j` are `first_row[j]:first_row[j + 1]`, and those with no owner come last.
    A binary's state is 1 where it releases its rows, and it then adds its `price` to `|y|² / 2`.
    The rows on binaries alone are called budgets, and are stored by columns.
    """

    slopes: Floats
    direction: Ints
    factor: Floats
    limits: Floats
    owner: Ints
    first_row: Ints
    price: Floats
    two_sided: Ints
    monotone: Ints
    """Whether state 0 is never worse for the objective or for a budget."""
    first_entry: Ints
    budget: Ints
    weight: Floats
    least: Floats
    most: Floats


class Vertex(NamedTuple):
    """The solution of the QP for one state of the binaries.

    The active rows' normals are `basis[:count].T @ triangle[:count, :count]`, and `basis` is
    orthogonal. All fields are views of `reals` and `wholes`, so two loops copy a vertex.
    """

    reals: Floats
    wholes: Ints
    basis: Floats
    triangle: Floats
    y: Floats
    multipliers: Floats
    limit: Floats
    damage: Floats
    """For each binary that would tighten a row by flipping, how far `y` would then be outside."""
    used: Floats
    sums: Floats
    active: Ints
    state: Ints
    counts: Ints


class Scratch(NamedTuple):
    """What outlasts a move that is taken back, and room for the kernels' vectors."""

    values: Floats
    normal: Floats
    along: Floats
    outward: Floats
    shift: Floats
    candidates: Ints
    best_y: Floats
    best_state: Ints
    tally: Floats
    random: Ints


def new_vertex(rows: RowArrays) -> Vertex:
    size, binaries = len(rows.slopes), len(rows.price)
    lengths = [size**2, size**2, size, size, len(rows.owner), binaries, len(rows.most), 2]
    reals, wholes = np.zeros(sum(lengths)), np.zeros(size + binaries + 2, dtype=np.int64)
    basis, triangle, *vectors = np.split(reals, np.cumsum(lengths)[:-1])
    squares = basis.reshape(size, size), triangle.reshape(size, size)
    return Vertex(reals, wholes, *squares, *vectors, *np.split(wholes, [size + 1, -1]))


def new_scratch(rows: RowArrays, seed: int) -> Scratch:
    (size, directions), binaries = rows.slopes.shape, len(rows.price)
    return Scratch(
        values=np.zeros(directions),
        normal=np.zeros(size),
        along=np.zeros(size),
        outward=np.zeros(size),
        shift=np.zeros(size),
        candidates=np.zeros(binaries + size + 1, dtype=np.int64),
        best_y=np.zeros(size),
        best_state=np.zeros(binaries, dtype=np.int64),
        tally=np.zeros(4),
        random=np.random.default_rng(seed).integers(1, 2**63, 1, dtype=np.uint64),
    )
