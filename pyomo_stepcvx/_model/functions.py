"""Affine and quadratic functions of a program's variable vector `v`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

# NumPy's stubs lose track of dtypes through arithmetic, so these names inform the reader only.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

_CANCELLED = 1e-13
_ROWS_AT_ONCE = 4096
_LONG_ROW = 100


def no_floats() -> Floats:
    return np.zeros(0)


def no_ints() -> Ints:
    return np.zeros(0, dtype=np.intp)


def entry_rows(matrix: sp.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_runs(matrix: sp.csr_array) -> Iterator[tuple[Ints, slice, Ints]]:
    """The rows with entries, a run at a time, so that a million need no copy of the matrix.

    With each run come its entries, and where each of its rows starts among those.
    """
    for first in range(0, matrix.shape[0], _ROWS_AT_ONCE):
        ends = matrix.indptr[first : first + _ROWS_AT_ONCE + 1]
        if len(filled := np.flatnonzero(np.diff(ends))):
            yield first + filled, slice(ends[0], ends[-1]), ends[filled] - ends[0]


def in_order(matrix: sp.csr_array) -> sp.csr_array:
    """With sorted indices. SciPy sorts others in place, which spoils a matrix that shares them."""
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()


def widen(matrix: sp.csr_array, width: int) -> sp.csr_array:
    """`matrix` with zero columns added on its right."""
    if matrix.shape[1] == width:
        return matrix
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def stack(matrices: Sequence[sp.csr_array]) -> sp.csr_array:
    """The matrices one above another, as wide as the widest."""
    width = max(matrix.shape[1] for matrix in matrices)
    filled = [widen(matrix, width) for matrix in matrices if matrix.shape[0]]
    if len(filled) > 1:
        return sp.vstack(filled, format="csr")
    return filled[0] if filled else widen(matrices[0], width)


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector `matrix @ v + offset`. The matrix stores no zeros and no duplicates."""

    matrix: sp.csr_array
    offset: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", in_order(self.matrix))

    @staticmethod
    def empty(width: int) -> Affine:
        return Affine(sp.csr_array((0, width)), no_floats())

    @staticmethod
    def constants(values: Floats, width: int) -> Affine:
        return Affine(sp.csr_array((len(values), width)), values)

    @staticmethod
    def variables(columns: Ints, width: int, negated: Bools | None = None) -> Affine:
        """One row for each column: `v[column]`, or `1 - v[column]` where `negated`."""
        count = len(columns)
        offset = np.zeros(count) if negated is None else negated.astype(float)
        matrix = sp.csr_array((1 - 2 * offset, columns, np.arange(count + 1)), (count, width))
        return Affine(matrix, offset)

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        return Affine(stack([p.matrix for p in parts]), np.concatenate([p.offset for p in parts]))

    def __len__(self) -> int:
        return len(self.offset)

    def __call__(self, v: Floats) -> Floats:
        return self.matrix @ v + self.offset

    def __getitem__(self, rows: Ints | Bools) -> Affine:
        return Affine(self.matrix[rows], self.offset[rows])

    def __neg__(self) -> Affine:
        return Affine(-self.matrix, -self.offset)

    def __add__(self, other: Affine) -> Affine:
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        matrix = widen(self.matrix, width) + widen(other.matrix, width)
        return Affine(matrix, self.offset + other.offset)

    def scaled(self, factors: Floats) -> Affine:
        """Each row times its factor."""
        matrix = self.matrix.copy()
        matrix.data *= factors[entry_rows(matrix)]
        matrix.eliminate_zeros()
        return Affine(matrix, self.offset * factors)

    def after(self, inner: Affine) -> Affine:
        """This function of `y`, where `v = inner(y)`."""
        return Affine(self.matrix @ inner.matrix, self(inner.offset))

    def largest(self, lower: Floats, upper: Floats) -> Floats:
        """The largest value of each row over the box; `inf` where there is none."""
        result = self.offset.astype(float)
        for rows, entries, starts in row_runs(self.matrix):
            data, columns = self.matrix.data[entries], self.matrix.indices[entries]
            terms = data * np.where(data > 0, upper[columns], lower[columns])
            result[rows] += np.add.reduceat(terms, starts)
        return result

    def smallest(self, lower: Floats, upper: Floats) -> Floats:
        """The smallest value of each row over the box; `-inf` where there is none."""
        return self.largest(upper, lower)

    def magnitude(self, v: Floats) -> Floats:
        """The size of each row's terms at `v`, against which its rounding error is measured."""
        return abs(self.matrix) @ np.abs(v) + np.abs(self.offset)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The number `v'Qv + c'v + constant`.

    `Q` is symmetric, with both triangles listed in (`rows`, `columns`, `values`), and `c` is
    (`linear_columns`, `linear_values`). Neither lists a position twice. Unlike a sparse matrix,
    these lists cost nothing for the variables that they do not use.
    """

    rows: Ints = field(default_factory=no_ints)
    columns: Ints = field(default_factory=no_ints)
    values: Floats = field(default_factory=no_floats)
    linear_columns: Ints = field(default_factory=no_ints)
    linear_values: Floats = field(default_factory=no_floats)
    constant: float = 0.0

    @staticmethod
    def of(matrix: Any, linear: Floats, constant: float = 0.0) -> Quadratic:
        """From a symmetric matrix, dense or sparse, and a vector over all variables."""
        entries = sp.coo_array(matrix)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        used = np.flatnonzero(linear)
        return Quadratic(entries.row, entries.col, entries.data, used, linear[used], constant)

    @staticmethod
    def of_affine(columns: Ints, values: Floats, constant: float = 0.0) -> Quadratic:
        return Quadratic(linear_columns=columns, linear_values=values, constant=constant)

    @staticmethod
    def of_matrix(columns: Ints, matrix: Floats) -> Quadratic:
        """`(1, w)' matrix (1, w)` for `w = v[columns]` and a symmetric `matrix`."""
        first, second = np.nonzero(matrix[1:, 1:])
        used = np.flatnonzero(matrix[0, 1:])
        curved = (columns[first], columns[second], matrix[first + 1, second + 1])
        return Quadratic(*curved, columns[used], 2 * matrix[0, used + 1], float(matrix[0, 0]))

    @property
    def is_linear(self) -> bool:
        return not len(self.values)

    @property
    def curved_columns(self) -> Ints:
        return np.unique(self.rows)

    def __call__(self, v: Floats) -> float:
        curved = self.values @ (v[self.rows] * v[self.columns])
        return float(curved + self.linear_values @ v[self.linear_columns] + self.constant)

    def magnitude(self, v: Floats) -> float:
        """The size of its terms at `v`, against which its rounding error is measured."""
        curved = np.abs(self.values * v[self.rows] * v[self.columns]).sum()
        linear = np.abs(self.linear_values * v[self.linear_columns]).sum()
        return float(curved + linear + abs(self.constant))

    def __mul__(self, factor: float) -> Quadratic:
        if factor == 0:
            return Quadratic()
        return Quadratic(
            self.rows,
            self.columns,
            factor * self.values,
            self.linear_columns,
            factor * self.linear_values,
            factor * self.constant,
        )

    @staticmethod
    def total(parts: Sequence[Quadratic]) -> Quadratic:
        """The sum. Coefficients that cancel to within rounding are left out."""

        def joined(name: str) -> Any:
            return np.concatenate([getattr(part, name) for part in (Quadratic(), *parts)])

        positions = joined("rows").astype(np.int64) << 32 | joined("columns")
        positions, values = _sum_by_key(positions, joined("values"))
        linear = _sum_by_key(joined("linear_columns"), joined("linear_values"))
        constant = sum(part.constant for part in parts)
        return Quadratic(positions >> 32, positions & (2**32 - 1), values, *linear, constant)

    def matrix(self, width: int) -> sp.csr_array:
        """`Q`, over all variables."""
        return sp.csr_array((self.values, (self.rows, self.columns)), (width, width))

    def linear(self, width: int) -> Floats:
        """`c`, over all variables."""
        vector = np.zeros(width)
        vector[self.linear_columns] = self.linear_values
        return vector

    def linear_at(self, columns: Ints) -> Floats:
        """`c` on the sorted `columns`."""
        vector, own = np.zeros(len(columns)), np.isin(self.linear_columns, columns)
        vector[columns.searchsorted(self.linear_columns[own])] = self.linear_values[own]
        return vector

    @property
    def coupled_columns(self) -> Ints:
        """The variables that are in a product with another."""
        return np.unique(self.rows[self.rows != self.columns])

    def dense(self, columns: Ints) -> Floats:
        """`Q` on the sorted `columns`, which must include every curved one."""
        block = np.zeros((len(columns), len(columns)))
        block[columns.searchsorted(self.rows), columns.searchsorted(self.columns)] = self.values
        return block

    def curved_part(self, entries: Bools | Ints | slice = slice(None)) -> Quadratic:
        """`v'Qv` alone, or the chosen entries of it."""
        return Quadratic(self.rows[entries], self.columns[entries], self.values[entries])

    def affine_part(self) -> Quadratic:
        return Quadratic.of_affine(self.linear_columns, self.linear_values, self.constant)

    def in_units(self, centre: Floats, units: Floats) -> Quadratic:
        """This function of `y`, where `v = centre + units * y`."""
        columns, slopes = self.linear_columns, self.linear_values
        if centre[self.rows].any():
            pulls = 2 * self.values * centre[self.columns]
            columns, slopes = _sum_by_key(np.r_[columns, self.rows], np.r_[slopes, pulls])
        values = self.values * (units[self.rows] * units[self.columns])
        return Quadratic(
            self.rows, self.columns, values, columns, slopes * units[columns], self(centre)
        )

    def after(self, inner: Affine) -> Quadratic:
        """This function of `y`, where `v = inner(y)`."""
        used = np.union1d(self.rows, self.linear_columns)
        local = inner[used]
        at = (used.searchsorted(self.rows), used.searchsorted(self.columns))
        curvature = sp.csr_array((self.values, at), (len(used), len(used)))
        gradient = 2 * (curvature @ local.offset)
        gradient[used.searchsorted(self.linear_columns)] += self.linear_values
        matrix = _congruent(curvature, local.matrix)
        return Quadratic.of((matrix + matrix.T) / 2, local.matrix.T @ gradient, self(inner.offset))


def _congruent(middle: sp.csr_array, outer: sp.csr_array) -> sp.csr_array:
    """`outer' middle outer`. Rows that are nearly full are multiplied as arrays."""
    is_full = np.diff(outer.indptr) >= max(outer.shape[1] / 4, _LONG_ROW)
    if is_full.sum() < _LONG_ROW:
        return outer.T @ middle @ outer
    image = sp.csr_array(middle @ outer)
    dense = outer[is_full].toarray().T @ image[is_full].toarray()
    return sp.csr_array(dense) + outer[~is_full].T @ image[~is_full]


def _sum_by_key(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    distinct, position = np.unique(keys, return_inverse=True)
    sums = np.bincount(position, values, len(distinct)).astype(float)
    kept = np.abs(sums) > _CANCELLED * np.bincount(position, np.abs(values), len(distinct))
    return distinct[kept], sums[kept]
