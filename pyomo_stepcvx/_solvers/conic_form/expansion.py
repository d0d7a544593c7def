"""Expand a lift's factors into columns and rows. No other code does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, no_ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import LiftDuals
from pyomo_stepcvx._numerics.memory import require_memory
from pyomo_stepcvx._solvers.conic_form.assembly import Assembly, Terms
from pyomo_stepcvx._solvers.conic_form.cone_blocks import (
    Block,
    Kind,
    Triangle,
    rotate,
    triangle_length,
)
from pyomo_stepcvx._solvers.conic_form.matrix_basis import MatrixBasis


@dataclass(frozen=True, eq=False)
class ExpandedLift:
    """Where a lift went: `columns` hold its matrix in `basis`, and the blocks its constraints."""

    lift: Lift
    basis: MatrixBasis
    triangle: Triangle
    columns: Ints
    subsets: tuple[Block, ...]
    products: Block

    @property
    def size(self) -> int:
        return self.basis.size

    def cost(self, key: int) -> Floats:
        """The lift's form for function `key`, as coefficients of `columns`."""
        return self.triangle.pack(self.basis.axes.T @ self.lift.forms[key] @ self.basis.axes)

    def unpack(self, x: Floats) -> Floats:
        return self.triangle.unpack(x[self.columns], self.size)

    def matrix(self, x: Floats) -> Floats:
        """The lift's `Y`."""
        u = self.lift.coordinates @ (x[self.lift.columns] - self.lift.basis[:, 0])
        return self.basis.matrix(self.unpack(x), u)

    def duals(self, multipliers: Floats) -> LiftDuals:
        matrices = tuple(
            self._subset_duals(block, subsets, multipliers)
            for block, subsets in zip(self.subsets, self.lift.subsets, strict=True)
        )
        return LiftDuals(matrices, multipliers[self.products.rows])

    def _subset_duals(self, block: Block, subsets: Ints, multipliers: Floats) -> Floats:
        order = subsets.shape[1] + 1
        if not len(subsets):
            return np.zeros((0, order, order))
        if block.kind is Kind.SEMIDEFINITE:
            matrices = block.matrices(multipliers, self.triangle)
        else:
            corner, square, cross = rotate(multipliers[block.rows], block.starts).reshape(-1, 3).T
            matrices = np.c_[corner, cross / 2, cross / 2, square].reshape(-1, 2, 2)
        units = self.basis.row_units[subsets]
        back = _bordered(self.basis.projectors(subsets) / units[:, :, None], 1.0)
        matrices = back @ matrices @ back.swapaxes(1, 2)
        # Rounding can leave β just below 0. Moving that to the diagonal keeps it semidefinite.
        excess, members = np.maximum(matrices[:, 0, 1:], 0), np.arange(1, order)
        matrices[:, 0, 1:] -= excess
        matrices[:, 1:, 0] = matrices[:, 0, 1:]
        matrices[:, 0, 0] += excess.sum(axis=1)
        matrices[:, members, members] += excess
        return matrices


def expand(lift: Lift, basis: MatrixBasis, assembly: Assembly, triangle: Triangle) -> ExpandedLift:
    """Add everything in the lift except `Y ⪰ 0`, which each solver states in its own way.

    Each `x_i` and `X_ij` in use gets a column, so its dense row in `Y` is written only once.
    """
    entries = assembly.new_columns(triangle_length(basis.size))
    first, second = triangle.positions(basis.size)
    on_edge = (first == 0) | (second == 0)
    edge, edge_scale = entries[on_edge], 1 / triangle.weights(basis.size)[on_edge]

    def from_variables(rows: Floats) -> tuple[Terms, Floats]:
        """The functions `rows @ (1, u)`, in the program's variables."""
        slopes = rows[:, 1:] @ lift.coordinates
        return Terms.dense(slopes, lift.columns), rows[:, 0] - slopes @ lift.basis[:, 0]

    link, offset = from_variables(basis.inverse)
    assembly.add(Kind.ZERO, link + Terms(np.arange(basis.size), edge, -edge_scale), offset)

    factor = basis.factor @ basis.axes
    along_flat, offset = from_variables(basis.factor @ basis.flat @ basis.flat.T)
    x = _define(assembly, Terms.dense(factor * edge_scale, edge) + along_flat, offset)
    keys = _pairs_in_use(lift)
    squares = _bilinear(factor, _pairs(lift, keys), entries[0], triangle)
    X = _define(assembly, squares, np.zeros(len(keys)))

    blocks = []
    for subsets in lift.subsets:
        g = assembly.new_columns(subsets.size).reshape(subsets.shape)
        assembly.add(Kind.NONNEGATIVE, Terms.each(g) + Terms.each(x[subsets], -1), np.zeros(g.size))
        corner = lift.literal_sums(subsets, assembly.width)
        columns = _bordered(X[keys.searchsorted(_keys(lift, subsets))], 0)
        columns[:, 0, 1:] = columns[:, 1:, 0] = g
        blocks.append(_add_cones(corner, columns, basis.projectors(subsets), assembly, triangle))
    limits = _bilinear(lift.limits @ basis.axes, lift.products, entries[0], triangle)
    products = assembly.add(Kind.NONNEGATIVE, limits, np.zeros(len(lift.products)))
    return ExpandedLift(lift, basis, triangle, entries, tuple(blocks), products)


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
            sum(bytes_for(expanded_size(lift)) for lift in program.lifts),
            f"For {solver}, the lift with a {size:,} x {size:,} matrix and {count:,} subsets",
            "Lift fewer variables, or lower the order.",
        )


def expanded_size(lift: Lift) -> Size:
    entries = triangle_length(lift.size)
    pairs = _pairs(lift, _pairs_in_use(lift))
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


def _pairs(lift: Lift, keys: Ints) -> Ints:
    return np.c_[np.divmod(keys, max(len(lift.factor), 1))]


def _define(assembly: Assembly, terms: Terms, offset: Floats) -> Ints:
    """New columns that equal these rows."""
    columns = assembly.new_columns(len(offset))
    assembly.add(Kind.ZERO, terms + Terms.each(columns, -1), offset)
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


def _bordered(blocks: Floats, corner: float) -> Floats:
    """Each `[[corner, 0], [0, block]]`."""
    matrices = np.pad(blocks, ((0, 0), (1, 0), (1, 0)))
    matrices[:, 0, 0] = corner
    return matrices


def _add_cones(
    corner: Affine, columns: Ints, projectors: Floats, assembly: Assembly, triangle: Triangle
) -> Block:
    """`[[corner, (Pg)'], [Pg, P X P + I - P]] ⪰ 0`, where `columns` place `g` and `X`.

    `I - P` only gives the cone an interior. Without flat directions, `P = I`.
    """
    count, order = columns.shape[:2]
    if order == 2:
        first, second, weights = np.array([0, 1, 0]), np.array([0, 1, 1]), np.ones(3)
    else:
        (first, second), weights = triangle.positions(order), triangle.weights(order)
    across = _bordered(projectors, 1.0)
    rows = np.arange(count * len(first)).reshape(count, len(first))
    parts = [Terms.of(corner.matrix).moved(rows[:, 0])]
    for k, m in list(np.ndindex(order, order))[1:]:
        values = across[:, first, k] * across[:, second, m] * weights
        subset, entry = np.nonzero(values)
        parts.append(Terms(rows[subset, entry], columns[subset, k, m], values[subset, entry]))
    offset = (np.eye(order) - across)[:, first, second] * weights
    offset[:, 0] = corner.offset
    if order == 2:
        return assembly.add_rotated(Terms.joined(parts), offset.ravel(), np.full(count, 3))
    sizes = np.full(count, order)
    return assembly.add(Kind.SEMIDEFINITE, Terms.joined(parts), offset.ravel(), sizes)
