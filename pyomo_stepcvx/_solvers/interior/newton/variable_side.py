"""The Newton system reduced to the entries of `ΔY`. Its cost is linear in the number of rows.

The inner rows give `Δt = A ΔY - r`, and the small cones then give the rest of `Δξ`. That leaves

    (I + A*Λ A) ΔY - B Δy = ...
            B'ΔY   + D Δy = ...

where `Δy` is on the border only. `D` is singular wherever the border has equalities, so `ΔY` is
eliminated first, and the border is solved through `D + B'(I + A*Λ A)⁻¹ B`.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.dense import Cholesky
from pyomo_stepcvx._solvers.interior.measurements import Measurements
from pyomo_stepcvx._solvers.interior.newton.coupled_rows import CoupledRows
from pyomo_stepcvx._solvers.interior.newton.packed import Packed
from pyomo_stepcvx._solvers.interior.newton.single_rows import SingleRows

_WORTH_SINGLE = 150


class VariableSide:
    """`factor` must be called at each iterate, after the curvature's.

    While `is_rough`, the matrix is formed and factored in single precision, in half the time. The
    residuals stay in double precision, so a later step takes out whatever error that leaves.
    """

    def __init__(self, curvature: SingleRows | CoupledRows) -> None:
        self.curvature, self._form = curvature, curvature.form
        self._packed = Packed(len(self._form.objective))
        self._rough = Packed(len(self._form.objective), np.float32)
        self.is_rough = (
            isinstance(curvature, SingleRows) and len(self._packed.matrix) >= _WORTH_SINGLE
        )
        self._factor = Cholesky(len(self._packed.matrix))
        self._border_factor = Cholesky(len(self._form.coupling))

    def factor(self, rows: Measurements, basis: Floats) -> None:
        """`rows` are in the scaled space, which has this `basis`."""
        curvature = self.curvature
        self._rotation = _grading_rotation(basis)
        self._rows = rows.in_basis(self._rotation)
        if self.is_rough:
            self._rough.reset(self._rows)
            curvature.add_information(self._rough)
            self.is_rough = self._factor.factor_single(self._rough.matrix)
        if not self.is_rough:
            self._packed.reset(self._rows)
            curvature.add_information(self._packed)
            self._factor.factor(self._packed.matrix)

        border = self._form.border
        columns, own = [], []
        for row in range(border.start, border.stop):
            y = np.zeros(border.stop)
            y[row] = 1
            xi, y[: border.start] = curvature.given(y[: border.start], self._form.link_adjoint(y))
            columns.append(self._packed.pack(self._rows.adjoint(y)))
            own.append(self._form.link(xi)[border])
        self._border = blas.dtrsm(1.0, self._factor.lower, np.array(columns).T, lower=1)
        self._border_factor.factor(np.array(own) + self._border.T @ self._border)

    def solve(self, on_matrix: Floats, on_xi: Floats, on_rows: Floats) -> tuple[Floats, ...]:
        """`(ΔY, Δξ, Δy)` for the right-hand sides of `directions.py`."""
        form, rotation = self._form, self._rotation
        inner, border = slice(0, form.border.start), form.border
        y = np.zeros(border.stop)
        xi, y[inner] = self.curvature.given(-on_rows[inner], on_xi)
        pull = rotation.T @ on_matrix @ rotation + self._rows.adjoint(y)
        half = self._factor.forward(self._packed.pack(pull))
        missing = (on_rows - form.link(xi))[border] - half @ self._border
        y[border] = self._border_factor.solve(missing)
        matrix = self._packed.unpack(self._factor.backward(half + self._border @ y[border]))
        y[inner] = 0
        t = (self._rows(matrix) - on_rows)[inner]
        xi, y[inner] = self.curvature.given(t, on_xi + form.link_adjoint(y))
        return rotation @ matrix @ rotation.T, xi, y


def _grading_rotation(basis: Floats) -> Floats:
    """An orthogonal `Q` for which `basis @ Q` is triangular up to the order of its later rows.

    Its first row is then a multiple of the first axis, as `Packed` needs. Pivoting also sorts the
    columns by size. Near the optimum they differ by many orders of magnitude, and Cholesky's method
    is indifferent to that only while the large and the small are not mixed.
    """
    columns = basis.T / np.abs(basis).max(axis=1)
    columns[:, 0] *= 2 * len(basis)
    reflectors, _, scales, _, _ = lapack.dgeqp3(columns, overwrite_a=1)
    return lapack.dorgqr(reflectors, scales, overwrite_a=1)[0]
