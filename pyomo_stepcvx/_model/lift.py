"""The lift of Propositions 8 to 10, held as factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic

OBJECTIVE = -1
"""The key of the objective among a program's functions; a quadratic constraint's is its place."""


class SparseFactor(NDArrayOperatorsMixin):
    """A factor that is mostly zeros. Code that does not ask for its `matrix` sees a dense array."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def __len__(self) -> int:
        return int(self.shape[0])

    def __matmul__(self, other: Floats) -> Floats:
        return self.matrix @ other

    def __getitem__(self, key: Any) -> Floats:
        is_rows = isinstance(key, np.ndarray) and key.ndim == 1
        return self.matrix[key].toarray() if is_rows else self.matrix.toarray()[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self.matrix.toarray(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        dense = (np.asarray(given) if given is self else given for given in inputs)
        return getattr(ufunc, method)(*dense, **keywords)

    @property
    def T(self) -> Floats:
        return self.matrix.T.toarray()


@dataclass(frozen=True, eq=False)
class Lift:
    """A matrix variable `Y = [[1, u'], [u, U]] ⪰ 0`, and the constraints that use it.

    With `B = factor`, the rows are `x = B Y e₀` and their products are `X = B Y B'`. Each subset
    `L` of rows has a vector `g` of its own, with

        g >= x_L,    [[sum of the distinct literals of L, g'], [g, X_L]] ⪰ 0.

    Attributes:
        columns: The program's variables `w` that `Y` stands for, sorted.
        basis: `w = basis @ (1, u)`. Any linear equality that it has eliminated is still among
            the program's rows.
        coordinates: Its left inverse: `u = coordinates @ (w - basis[:, 0])`.
        steps: For each row of `factor`, its position in the program's steps.
        factor: Those rows as functions of `(1, u)`, each scaled to unit length. A large one that
            is mostly zeros is a `SparseFactor`.
        indicator: For each row, the column of its `z`.
        negated: For each row, whether its literal is `1 - z` rather than `z`.
        subsets: Arrays of shape (count, size) that list rows of `factor`; one for each size in
            use, smallest first.
        forms: Symmetric matrices `C`. `<C, Y>` is added to the objective (key `OBJECTIVE`) or to
            the quadratic constraint at that position.
        limits: Functions of `(1, u)`, of unit length, that the bounds on `w` keep nonnegative.
        products: Shape (count, 2). Each pair `(i, j)` states `limits[i] @ Y @ limits[j] >= 0`.
    """

    columns: Ints
    basis: Floats
    coordinates: Floats
    steps: Ints
    factor: Floats
    indicator: Ints
    negated: Bools
    subsets: tuple[Ints, ...]
    forms: Mapping[int, Floats]
    limits: Floats
    products: Ints

    @property
    def size(self) -> int:
        """The number of rows, and of columns, of `Y`."""
        return self.basis.shape[1]

    def as_function(self, form: Floats) -> Quadratic:
        """`(1, u)' form (1, u)` in the program's variables."""
        to_u = np.zeros((self.size, len(self.columns) + 1))
        to_u[0, 0], to_u[1:, 0] = 1, -self.coordinates @ self.basis[:, 0]
        to_u[1:, 1:] = self.coordinates
        in_w = to_u.T @ form @ to_u
        return Quadratic.of_matrix(self.columns, (in_w + in_w.T) / 2)

    def counted(self, subsets: Ints) -> Bools:
        """Which members of each subset count in its sum: rows that share a literal count once."""
        literal = (2 * self.indicator + self.negated)[subsets]
        first = np.ones(subsets.shape, dtype=bool)
        for member in range(1, subsets.shape[1]):
            first[:, member] = (literal[:, :member] != literal[:, [member]]).all(axis=1)
        return first

    def literal_sums(self, subsets: Ints, width: int) -> Affine:
        """The corner entry of each subset's matrix, as a function of the program's variables."""
        subset, member = np.nonzero(self.counted(subsets))
        rows = subsets[subset, member]
        negated = self.negated[rows].astype(float)
        entries = (1 - 2 * negated, (subset, self.indicator[rows]))
        matrix = sp.csr_array(entries, (len(subsets), width))
        matrix.eliminate_zeros()
        return Affine(matrix, np.bincount(subset, negated, len(subsets)).astype(float))
