"""The Newton system reduced to the multipliers `Δy`. Its cost hardly depends on the size of `Y`.

Eliminating `ΔY` and `Δξ` leaves the normal equations `(A A* + J K⁻¹ J') Δy = ...`. No row of `A`
is ever written out: for rows `l'Y r` and `a'Y b`, the entry of `A A*` is

    ((l'a)(r'b) + (l'b)(r'a)) / 2.
"""

from __future__ import annotations

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.dense import Cholesky
from pyomo_stepcvx._solvers.interior.measurements import Measurements
from pyomo_stepcvx._solvers.interior.newton.coupled_rows import CoupledRows
from pyomo_stepcvx._solvers.interior.newton.single_rows import SingleRows

_CHUNK = 64


class RowSide:
    """`factor` must be called at each iterate, after the curvature's."""

    is_rough = False
    """This side is always in double precision."""

    def __init__(self, curvature: SingleRows | CoupledRows) -> None:
        self.curvature = curvature
        self._normal = np.zeros((curvature.form.border.stop,) * 2, order="F")
        self._factor = Cholesky(len(self._normal))

    def factor(self, rows: Measurements, basis: Floats) -> None:
        """`rows` are in the scaled space, whose `basis` this side does not need."""
        self._rows = rows
        _fill_gram(self._normal.T, rows)
        self.curvature.add_covariance(self._normal)
        self._factor.factor(self._normal)

    def solve(self, on_matrix: Floats, on_xi: Floats, on_rows: Floats) -> tuple[Floats, ...]:
        """`(ΔY, Δξ, Δy)` for the right-hand sides of `directions.py`."""
        curvature, form = self.curvature, self.curvature.form
        y = self._factor.solve(on_rows - self._rows(on_matrix) - form.link(curvature.solve(on_xi)))
        return on_matrix + self._rows.adjoint(y), curvature.solve(on_xi + form.link_adjoint(y)), y


def _fill_gram(upper: Floats, rows: Measurements) -> None:
    """Write `A A*` into the upper triangle."""
    squares, products, linear, e = rows.squares, rows.products, rows.linear, rows.e
    inner = rows.vectors @ rows.vectors.T.copy()
    np.square(inner[squares, squares], out=upper[squares, squares])

    # Against a linear row a'Y e, the row <M, Y> gives a'M e.
    images = np.empty((linear.stop, len(e)))
    images[squares] = rows.squared * (rows.squared @ e)[:, None]
    images[linear] = rows.slopes * (0.5 * (e @ e)) + (rows.slopes @ e)[:, None] * (0.5 * e)
    if len(rows.left):
        images[products] = rows.lefts * (rows.rights @ e / 2)[:, None]
        images[products] += rows.rights * (rows.lefts @ e / 2)[:, None]
        _fill_products(upper, inner, rows)
    np.matmul(images, rows.slopes.T, out=upper[: linear.stop, linear])
    for row, form in enumerate(rows.forms, linear.stop):
        upper[:, row] = rows(form)


def _fill_products(upper: Floats, inner: Floats, rows: Measurements) -> None:
    with_left, with_right = inner.take(rows.left, axis=1), inner.take(rows.right, axis=1)
    upper[rows.squares, rows.products] = with_left[rows.squares] * with_right[rows.squares]
    with_left *= 0.5
    block = upper[rows.products, rows.products]
    for start in range(0, len(block), _CHUNK):
        at = slice(start, start + _CHUNK)
        left, right = rows.left[at], rows.right[at]
        block[at, start:] = (
            with_left[left, start:] * with_right[right, start:]
            + with_left[right, start:] * with_right[left, start:]
        )
