"""The linear map `A` from `Y` to the rows of the factored form, held as factors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._solvers.interior.dense import row_dots


@dataclass(eq=False)
class Measurements:
    """Four kinds of row, in this order:

        squares   b'Y b    for each of the first `square_count` vectors
        products  l'Y r    for each pair of vectors (`left`, `right`)
        linear    a'Y e    for each row of `slopes`
        forms     <C, Y>   for each of `forms`

    `e` is the first unit vector until the basis is changed.
    """

    vectors: Floats
    square_count: int
    left: Ints
    right: Ints
    slopes: Floats
    e: Floats
    forms: Floats

    def __post_init__(self) -> None:
        self.squared = self.vectors[: self.square_count]
        self.squares = slice(0, self.square_count)
        self.products = slice(self.square_count, self.square_count + len(self.left))
        self.linear = slice(self.products.stop, self.products.stop + len(self.slopes))
        self.count = self.linear.stop + len(self.forms)
        self.lefts, self.rights = self.vectors[self.left], self.vectors[self.right]

    def in_basis(self, basis: Floats) -> Measurements:
        """The same rows as functions of `Ỹ`, where `Y = basis Ỹ basis'`."""
        forms = basis.T @ self.forms @ basis if len(self.forms) else self.forms
        return Measurements(
            self.vectors @ basis,
            self.square_count,
            self.left,
            self.right,
            self.slopes @ basis,
            self.e @ basis,
            forms,
        )

    def __call__(self, matrix: Floats) -> Floats:
        values = np.empty(self.count)
        values[self.squares] = row_dots(self.squared @ matrix, self.squared)
        values[self.linear] = self.slopes @ (matrix @ self.e)
        if len(self.left):
            values[self.products] = row_dots(self.lefts @ matrix, self.rights)
        if len(self.forms):
            values[self.linear.stop :] = np.tensordot(self.forms, matrix)
        return values

    def adjoint(self, y: Floats) -> Floats:
        """The symmetric matrix `A*y`, for which `<A*y, Y> = y'A(Y)`."""
        matrix = (self.squared.T * y[self.squares]) @ self.squared
        matrix += (y[self.linear] @ self.slopes)[:, None] * self.e
        if len(self.left):
            matrix += (self.lefts.T * y[self.products]) @ self.rights
        if len(self.forms):
            matrix += np.tensordot(y[self.linear.stop :], self.forms, 1)
        return (matrix + matrix.T) * 0.5

    def magnitudes(self, matrix: Floats) -> Floats:
        """The size of each row at `Y ⪰ 0`, without the cancellation among its terms."""
        spread = np.abs(row_dots(self.vectors @ matrix, self.vectors))
        return np.concatenate(
            [
                spread[self.squares],
                np.sqrt(spread[self.left] * spread[self.right]),
                np.abs(self.slopes) @ np.abs(matrix @ self.e),
                np.abs(self.forms * matrix).sum(axis=(1, 2)),
            ]
        )
