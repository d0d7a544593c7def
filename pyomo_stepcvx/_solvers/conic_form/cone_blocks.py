"""The four self-dual cones of the standard form."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints


class Kind(Enum):
    ZERO = auto()
    NONNEGATIVE = auto()
    SECOND_ORDER = auto()
    SEMIDEFINITE = auto()


@dataclass(frozen=True)
class Triangle:
    """The order in which a solver lists a symmetric matrix. Off-diagonals are scaled by √2."""

    positions: Callable[[int], tuple[Ints, ...]]

    def weights(self, size: int) -> Floats:
        first, second = self.positions(size)
        return np.where(first == second, 1.0, np.sqrt(2))

    def pack(self, matrices: Floats) -> Floats:
        first, second = self.positions(matrices.shape[-1])
        return matrices[..., first, second] * self.weights(matrices.shape[-1])

    def unpack(self, vectors: Floats, size: int) -> Floats:
        first, second = self.positions(size)
        matrices = np.empty((*vectors.shape[:-1], size, size))
        matrices[..., first, second] = matrices[..., second, first] = vectors / self.weights(size)
        return matrices


UPPER_BY_COLUMNS = Triangle(np.tril_indices)
LOWER_BY_COLUMNS = Triangle(np.triu_indices)


def triangle_length(size: int) -> int:
    return size * (size + 1) // 2


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows in cones of one kind.

    `sizes` lists the lengths of second-order cones, or the orders, all equal, of matrices.
    """

    kind: Kind
    rows: slice
    sizes: Ints

    @property
    def starts(self) -> Ints:
        """Where each second-order cone begins within the block."""
        return np.cumsum(self.sizes) - self.sizes

    def matrices(self, vector: Floats, triangle: Triangle) -> Floats:
        return triangle.unpack(vector[self.rows].reshape(len(self.sizes), -1), self.sizes[0])

    def violation(self, values: Floats, magnitudes: Floats, triangle: Triangle) -> float:
        """How far `values` lie outside the cones, relative to the size of their terms."""
        own, scale = values[self.rows], magnitudes[self.rows]
        if self.kind is Kind.SECOND_ORDER:
            heads, tails = self._heads_and_tails(own)
            outside, scale = tails - heads, np.maximum.reduceat(scale, self.starts)
        elif self.kind is Kind.SEMIDEFINITE:
            outside = -np.linalg.eigvalsh(self.matrices(values, triangle))[:, 0]
            scale = scale.reshape(len(self.sizes), -1).max(axis=1)
        else:
            outside = np.abs(own) if self.kind is Kind.ZERO else -own
        return float((outside / (1 + scale)).max())

    def onto_dual_cone(self, multipliers: Floats, triangle: Triangle) -> Floats:
        """The nearest multipliers for this block that have the right sign."""
        own = multipliers[self.rows]
        if self.kind is Kind.ZERO:
            return own
        if self.kind is Kind.NONNEGATIVE:
            return np.maximum(own, 0)
        if self.kind is Kind.SEMIDEFINITE:
            return triangle.pack(positive_part(self.matrices(multipliers, triangle))).ravel()
        heads, tails = self._heads_and_tails(own)
        outside, middle = tails > heads, np.maximum(heads + tails, 0) / 2
        shrink = np.divide(middle, tails, out=np.ones(len(tails)), where=outside & (tails > 0))
        projected = own * np.repeat(shrink, self.sizes)
        projected[self.starts] = np.where(outside, middle, heads)
        return projected

    def product(self, multipliers: Floats, triangle: Triangle) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values of the map `u -> multipliers ∘ u`, the cone's Jordan product.

        An equality's multiplier has no cone to stay in, and counts as large as any other.
        """
        at, own = np.arange(self.rows.start, self.rows.stop), multipliers[self.rows]
        if self.kind is Kind.ZERO:
            return at, at, (own != 0) * np.abs(multipliers).max()
        if self.kind is Kind.NONNEGATIVE:
            return at, at, own
        if self.kind is Kind.SECOND_ORDER:
            head = np.repeat(at[self.starts], self.sizes)
            tail = at != head
            rows, columns = np.r_[at, head[tail], at[tail]], np.r_[at, at[tail], head[tail]]
            return rows, columns, np.r_[multipliers[head], own[tail], own[tail]]
        size, length = self.sizes[0], triangle_length(self.sizes[0])
        place = np.empty((size, size), dtype=np.intp)
        first, second = triangle.positions(size)
        place[first, second] = place[second, first] = np.arange(length)
        i, j, k = np.indices((size,) * 3).reshape(3, -1)
        weights, starts = triangle.weights(size)[place], at[::length, None]
        values = self.matrices(multipliers, triangle)[:, i, k] / (weights[i, j] * weights[k, j])
        return (starts + place[i, j]).ravel(), (starts + place[k, j]).ravel(), values.ravel()

    def _heads_and_tails(self, own: Floats) -> tuple[Floats, Floats]:
        squares, starts = own**2, self.starts
        squares[starts] = 0
        return own[starts], np.sqrt(np.add.reduceat(squares, starts))


def positive_part(matrices: Floats) -> Floats:
    """The nearest positive semidefinite matrices."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    negative = vectors * np.minimum(eigenvalues, 0)[..., None, :]
    return matrices - negative @ vectors.swapaxes(-1, -2)


def rotate(vector: Floats, starts: Ints) -> Floats:
    """Each `(t, r, w)` as `((t + r)/2, (t - r)/2, w)`, which takes `tr >= |w|²` to a plain cone.

    The map is symmetric, so it also takes the plain cone's multipliers back.
    """
    rotated = vector.copy()
    rotated[starts] = (vector[starts] + vector[starts + 1]) / 2
    rotated[starts + 1] = (vector[starts] - vector[starts + 1]) / 2
    return rotated
