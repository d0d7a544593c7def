"""The arrays that the kernels for polyhedra read and write. This module does not import Numba.

A *polyhedron* is a vector: its bound, its shortfall, its weight, its guide, and a side for each
row. The shortfall is how many more conflicts would have closed its parent. The weight is how many
others it stands for in a forecast. The guide is a point that the bounds of its ancestors led to.
"""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._tree.kernels.records import LANES, _aligned

SHORTFALL, WEIGHT, GUIDE = 1, 2, 3
"""Places in a polyhedron. The sides follow the guide."""

FREE, HOLDS, FAILS = 0.0, 1.0, -1.0
"""A row's side. One that is decided, times its side, is at most 0 all over the polyhedron."""

NO_ROW, EMPTY = -1, -2
"""In place of a row to branch on: none is left that could help, or the polyhedron is closed."""

PAIR = 2 * LANES
"""Rows are priced so many at a time."""


class PolyhedronProblem(NamedTuple):
    """Minimise `|w[flat:]|² + constant`, plus the prices of the rows that are positive at `w`.

    Attributes:
        flat: 1 if the first variable is not in the objective, and otherwise 0.
        width: `size`, rounded up to whole lanes.
        rows: The slopes, `width` for each row. A row of zeros pads the last pair of tiles.
        table: For each `PAIR` of rows: a run for each slope, and then one of the offsets.
        offset_noise: How much rounding may have added to each offset.
        slope_noise: The same for the length of the slopes.
        charges: For the price and then for each budget, what each row's release costs.
        capacity: What there is of each. The first is not used.
        typical_charge: The mean of each kind of charge.
    """

    size: int
    flat: int
    width: int
    rows: Floats
    table: Floats
    offsets: Floats
    offset_noise: Floats
    slope_noise: Floats
    charges: Floats
    capacity: Floats
    typical_charge: Floats
    constant: float


class BindingSides(NamedTuple):
    """The nearest point at which some rows bind.

    Attributes:
        count: How many rows there are, as its one entry.
        value: The squared distance, as its one entry.
        inverse: A run of `width` for each variable. Entry `k` of the runs is the vector in the
            rows' span whose product with row `k` is 1, and with the others 0.
    """

    count: Ints  # type: ignore[assignment]
    value: Floats
    members: Ints
    multipliers: Floats
    point: Floats
    inverse: Floats


class PolyhedronScratch(NamedTuple):
    """One thread's working memory.

    Attributes:
        stack: The polyhedra that wait on one path down the tree.
        best: The best point so far, as a polyhedron whose bound is its value and guide the point.
        left: What is left of the objective's room, and of each budget.
        paid: What was taken from each. Under a far cutoff, rounding hides that in `left`.
        sign: -1 for a row that has to fail, and otherwise 1.
        priority: What a row's value is multiplied by to choose among them; 0 if it is not to be.
        values: Each row at the last point that was priced.
        stake: For a row in a conflict, how much of it that row is. It is 0 for the others.
        within: The entering row's coefficients in the active ones.
        across: What is left of it beside those.
        proof: The multipliers of the last proof: the active rows', and then the entering one's.
        pivots: How many were made, as its one entry.
    """

    stack: Floats
    best: Floats
    left: Floats
    paid: Floats
    sign: Floats
    priority: Floats
    values: Floats
    stake: Floats
    within: Floats
    across: Floats
    proof: Floats
    lanes: Floats
    pivots: Ints
    decided: BindingSides
    active: BindingSides


def polyhedron_scratch(problem: PolyhedronProblem) -> PolyhedronScratch:
    rows, width = len(problem.offsets), problem.width
    length = GUIDE + problem.size + rows

    def active_set() -> BindingSides:
        counts, members = np.zeros(1, np.int64), np.zeros(width + 1, np.int64)
        return BindingSides(counts, np.zeros(1), members, *map(_aligned, (width, width, width**2)))

    arrays = (
        # Each branching decides a row.
        np.empty((rows + 2, length)),
        *map(
            _aligned,
            (length, *[len(problem.capacity)] * 2, *[rows] * 4, width, width, width + 1, PAIR),
        ),
        np.zeros(1, np.int64),
        active_set(),
        active_set(),
    )
    return PolyhedronScratch._make(arrays)
