"""Expand a lift's factors into columns and rows. No other code does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._backends.conic.assembly import Assembly, Terms
from pyomo_stepcvx._backends.conic.cones import Block, Kind, Triangle, rotate, triangle_length
from pyomo_stepcvx._core.functions import Floats, Ints, no_ints
from pyomo_stepcvx._core.lift import Lift
from pyomo_stepcvx._core.memory import require_memory
from pyomo_stepcvx._core.program import Program
from pyomo_stepcvx._core.solution import LiftDuals


@dataclass(frozen=True, eq=False)
class ExpandedLift:
    """Where a lift went: `columns` hold the packed `Y`, and the blocks hold its constraints."""

    size: int
    columns: Ints
    subsets: tuple[Block, ...]
    products: Block

    def duals(self, lift: Lift, multipliers: Floats, triangle: Triangle) -> LiftDuals:
        matrices = tuple(
            _subset_duals(block, subsets.shape[1] + 1, multipliers, triangle)
            for block, subsets in zip(self.subsets, lift.subsets, strict=True)
        )
        return LiftDuals(matrices, multipliers[self.products.rows])


def expand(lift: Lift, assembly: Assembly, triangle: Triangle) -> ExpandedLift:
    """Add everything in the lift except `Y ⪰ 0`, which each solver states in its own way.

    Each `x_i` and `X_ij` in use gets a column, so its dense row in `Y` is written only once.
    """
    entries = assembly.new_columns(triangle_length(lift.size))
    # Y[k, 0] is this multiple of this column.
    edge = triangle.unpack(entries * triangle.weights(lift.size), lift.size)[0].round().astype(int)
    edge_scale = np.r_[1.0, np.full(lift.size - 1, np.sqrt(0.5))]

    link = Terms(np.arange(lift.size), edge, -edge_scale)
    row, column = np.nonzero(lift.coordinates)
    link += Terms(1 + row, lift.columns[column], lift.coordinates[row, column])
    assembly.add(Kind.ZERO, link, np.r_[1.0, -lift.coordinates @ lift.basis[:, 0]])

    row, column = np.nonzero(lift.factor)
    slopes = Terms(row, edge[column], lift.factor[row, column] * edge_scale[column])
    x = _define(assembly, slopes, len(lift.factor))
    keys = _pairs_in_use(lift)
    pairs = np.c_[np.divmod(keys, max(len(lift.factor), 1))]
    products = _define(assembly, _bilinear(lift.factor, pairs, entries[0], triangle), len(pairs))

    blocks = tuple(
        _add_subsets(
            lift, subsets, x, products[keys.searchsorted(_keys(lift, subsets))], assembly, triangle
        )
        for subsets in lift.subsets
    )
    limits = _bilinear(lift.limits, lift.products, entries[0], triangle)
    bound_products = assembly.add(Kind.NONNEGATIVE, limits, np.zeros(len(lift.products)))
    return ExpandedLift(lift.size, entries, blocks, bound_products)


class Size(NamedTuple):
    """What `expand` adds for one lift.

    Attributes:
        entries: The columns of `Y`.
        rows: All rows.
        dense_rows: The rows that involve `Y`.
        terms: An upper limit on their terms.
    """

    entries: int
    rows: int
    dense_rows: int
    terms: int


def require_room(program: Program, solver: str, bytes_for: Callable[[Size], float]) -> None:
    """Raise `TooLargeError` unless the expanded lifts fit in memory."""
    if program.lifts:
        size = max(lift.size for lift in program.lifts)
        count = sum(len(subsets) for lift in program.lifts for subsets in lift.subsets)
        require_memory(
            sum(bytes_for(_size(lift)) for lift in program.lifts),
            f"For {solver}, the lift with a {size:,} x {size:,} matrix and {count:,} subsets",
            "Lift fewer variables, or lower the order.",
        )


def _size(lift: Lift) -> Size:
    entries = triangle_length(lift.size)
    pairs = np.c_[np.divmod(_pairs_in_use(lift), max(len(lift.factor), 1))]
    terms = 0
    for factor, chosen in ((lift.factor, pairs), (lift.limits, lift.products)):
        lengths = np.count_nonzero(factor, axis=1)[chosen].prod(axis=1)
        terms += int(np.minimum(lengths, entries).sum())
    dense_rows = lift.size + len(lift.factor) + len(pairs) + len(lift.products)
    in_cones = sum(s.size + len(s) * triangle_length(s.shape[1] + 1) for s in lift.subsets)
    return Size(entries, dense_rows + in_cones, dense_rows, terms)


def _keys(lift: Lift, subsets: Ints) -> Ints:
    """A number for each entry of each `X_L`, the same for `X_ij` and `X_ji`."""
    first, second = subsets[:, :, None].astype(np.int64), subsets[:, None, :]
    return np.minimum(first, second) * len(lift.factor) + np.maximum(first, second)


def _pairs_in_use(lift: Lift) -> Ints:
    return np.unique(np.concatenate([no_ints(), *(_keys(lift, s).ravel() for s in lift.subsets)]))


def _define(assembly: Assembly, terms: Terms, count: int) -> Ints:
    """New columns that equal these rows."""
    columns = assembly.new_columns(count)
    assembly.add(Kind.ZERO, terms + Terms.each(columns, -1.0), np.zeros(count))
    return columns


def _bilinear(factor: Floats, pairs: Ints, first_column: int, triangle: Triangle) -> Terms:
    """The rows `factor[i] @ Y @ factor[j]` for each pair `(i, j)`."""
    if not len(pairs):
        return Terms.joined([])
    size = factor.shape[1]
    first, second = triangle.positions(size)
    sparse = sp.csr_array(factor)
    left, right = sparse[:, first], sparse[:, second]
    i, j = pairs.T
    rows = sp.csr_array(left[i].multiply(right[j]) + right[i].multiply(left[j]))
    rows.data *= triangle.weights(size)[rows.indices] / 2
    return Terms.of(rows, first_column)


def _add_subsets(
    lift: Lift, subsets: Ints, x: Ints, products: Ints, assembly: Assembly, triangle: Triangle
) -> Block:
    """`g >= x_L` and `[[Σ literals, g'], [g, X_L]] ⪰ 0`, on these columns of `x` and `X_L`."""
    count, size = subsets.shape
    g = assembly.new_columns(subsets.size).reshape(subsets.shape)
    assembly.add(Kind.NONNEGATIVE, Terms.each(g) + Terms.each(x[subsets], -1.0), np.zeros(g.size))

    length = triangle_length(size + 1)
    starts = length * np.arange(count)
    corner = lift.literal_sums(subsets, assembly.width)
    offset = np.zeros(count * length)
    offset[starts] = corner.offset
    terms = Terms.of(corner.matrix).moved(starts)
    if size == 1:
        terms += Terms.each(products).moved(starts + 1) + Terms.each(g).moved(starts + 2)
        return assembly.add_rotated(terms, offset, np.full(count, 3))

    columns = np.zeros((count, size + 1, size + 1), dtype=np.intp)
    columns[:, 0, 1:], columns[:, 1:, 0], columns[:, 1:, 1:] = g, g, products
    first, second = triangle.positions(size + 1)
    terms += Terms(
        (starts[:, None] + np.arange(1, length)).ravel(),
        columns[:, first[1:], second[1:]].ravel(),
        np.tile(triangle.weights(size + 1)[1:], count),
    )
    return assembly.add(Kind.SEMIDEFINITE, terms, offset, np.full(count, size + 1))


def _subset_duals(block: Block, order: int, multipliers: Floats, triangle: Triangle) -> Floats:
    if not len(block.sizes):
        return np.zeros((0, order, order))
    if block.kind is Kind.SEMIDEFINITE:
        matrices = block.matrices(multipliers, triangle)
    else:
        corner, square, cross = rotate(multipliers[block.rows], block.starts).reshape(-1, 3).T
        matrices = np.c_[corner, cross / 2, cross / 2, square].reshape(-1, 2, 2)
    # Rounding can leave β just below 0. Moving that to the diagonal keeps the matrix semidefinite.
    excess = np.maximum(matrices[:, 0, 1:], 0)
    members = np.arange(1, order)
    matrices[:, 0, 1:] -= excess
    matrices[:, 1:, 0] -= excess
    matrices[:, 0, 0] += excess.sum(axis=1)
    matrices[:, members, members] += excess
    return matrices
