"""The matrix of the variable side, whose unknowns are the entries of one triangle of `ΔY`."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._solvers.interior.dense import diagonal
from pyomo_stepcvx._solvers.interior.measurements import Measurements

CHUNK = 512
"""How many rows are written out at a time."""


@lru_cache(maxsize=8)
def triangle(size: int) -> tuple[Ints, Ints, Floats]:
    """For the upper triangle, row by row: each entry's flat position in the matrix; the entry at
    each position; and the weight of each unknown in `|ΔY|²`."""
    i, j = np.triu_indices(size)
    entry = np.empty((size, size), dtype=np.intp)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    return i * size + j, entry, np.where(i == j, 1.0, 0.5)


class Packed:
    """Accumulates `I + A*Λ A` in the lower triangle of `matrix`.

    The unknowns are `ΔYᵢᵢ` and `2 ΔYᵢⱼ`, so the row of `<M, ΔY>` is simply the upper triangle of
    `M`. The basis must have `e` along its first axis. Then every linear row lies within the first
    `size` unknowns, and only squares and products are dense.
    """

    def __init__(self, size: int, dtype: type = np.float64) -> None:
        self._size = size
        self._positions, self._entry, self._weights = triangle(size)
        self.matrix: Floats = np.empty((len(self._weights),) * 2, dtype, order="F")
        self._columns: Floats = np.empty(len(self._weights) * CHUNK, dtype)
        self._syrk = blas.get_blas_funcs("syrk", dtype=dtype)

    def reset(self, rows: Measurements) -> None:
        """Start again from `I`, with these rows as `A`."""
        self._rows = rows
        self.matrix[:] = 0
        diagonal(self.matrix)[:] = self._weights
        self._linear_scale = rows.e[0] * self._weights[: self._size]

    def pack(self, matrix: Floats) -> Floats:
        """The row of `<matrix, ΔY>`."""
        return matrix.take(self._positions)

    def unpack(self, unknowns: Floats) -> Floats:
        return (unknowns * self._weights)[self._entry]

    def _outer(self, left: Floats, right: Floats) -> Floats:
        """The upper triangle of `l r'` for each row of `left` and `right`, as columns.

        The next call may overwrite them.
        """
        shape = (len(self._weights), len(left))
        fits = len(left) <= CHUNK
        room = self._columns if fits else np.empty(shape[0] * shape[1], self._columns.dtype)
        columns = room[: shape[0] * shape[1]].reshape(shape)
        left, right = (np.ascontiguousarray(rows.T, room.dtype) for rows in (left, right))
        start = 0
        for i in range(self._size):
            stop = start + self._size - i
            np.multiply(left[i], right[i:], out=columns[start:stop])
            start = stop
        return columns

    def _squares(self, at: slice | Ints, on_square: Floats, on_x: Floats) -> Floats:
        """The rows `on_square X + on_x x` of some lifted rows, as columns."""
        vectors = self._rows.squared[at]
        columns = self._outer(vectors * on_square[:, None], vectors)
        columns[: self._size] += vectors.T * on_x * self._linear_scale[:, None]
        return columns

    def _products(self, at: slice) -> Floats:
        left, right = 0.5 * self._rows.lefts[at], self._rows.rights[at]
        return self._outer(left, right).copy() + self._outer(right, left)

    def _add(self, columns: Floats, sign: float = 1.0) -> None:
        self._syrk(sign, columns.T, beta=1.0, c=self.matrix, trans=1, lower=1, overwrite_c=1)

    def add_squares(self, weights: Floats, slopes: Floats) -> None:
        """Add `Σ weight (X - slope x)²` over the lifted rows."""
        roots = np.sqrt(weights)
        for start in range(0, len(roots), CHUNK):
            at = slice(start, start + CHUNK)
            self._add(self._squares(at, roots[at], -roots[at] * slopes[at]))

    def add_products_and_linear_rows(self, weights: Floats) -> None:
        """Add `Σ weight t²` over the inner rows that are not squares."""
        rows, size = self._rows, self._size
        roots = np.sqrt(weights[rows.products])
        for start in range(0, len(roots), CHUNK):
            at = slice(start, start + CHUNK)
            self._add(self._products(at) * roots[at])
        weights = weights[rows.linear.start :]
        slopes = rows.slopes[: len(weights)]
        gram = (slopes.T * weights) @ slopes
        self.matrix[:size, :size] += gram * self._linear_scale * self._linear_scale[:, None]

    def subtract_sums(self, sums: sp.csr_array, on_square: Floats, on_x: Floats) -> None:
        """Subtract `|sums @ (on_square X + on_x x)|²`."""
        step = max(CHUNK * sums.shape[0] // sums.nnz, 1)
        for start in range(0, sums.shape[0], step):
            starts = sums.indptr[start : start + step + 1]
            at, factors = (part[starts[0] : starts[-1]] for part in (sums.indices, sums.data))
            columns = self._squares(at, factors * on_square[at], factors * on_x[at])
            self._add(np.add.reduceat(columns, starts[:-1] - starts[0], axis=1), -1.0)

    def inner_rows(self, count: int) -> Floats:
        """The first `count` rows of `A`, written out."""
        rows = self._rows
        dense = np.zeros((count, len(self._weights)))
        dense[rows.squares] = self._outer(rows.squared, rows.squared).T
        dense[rows.products] = self._products(slice(None)).T
        slopes = rows.slopes[: count - rows.linear.start]
        dense[rows.linear.start :, : self._size] = slopes * self._linear_scale
        return dense
