"""The curvature `K = G'H G` of the small cones when every subset is a single row.

`H` is the Hessian that the scaling gives the cones. For one row, with `ζ` the change in its
literal and `l` a slope that the scaling sets, `ξ'K ξ` is a sum of squares:

    p₁ ζ² + p₂ (g - l ζ)² + p₃ (X - 2 l g + l² ζ)² + p₄ (g - x)² + p₅ (x - M ζ)².

Completing squares turns that into a chain, in which each unknown depends on those before it:

    d ζ² + (x - f ζ)² / vₓ + (X - c x - h ζ)² / v_X + (g - ...)² / v_g.

This is an `L D L'` factorisation whose pivots `d` and `v` are sums of positive terms, so it stays
accurate when the weights differ by many orders of magnitude. The `v` are called variances, as they
would be in a Gaussian model with precision `K`.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._solvers.interior.dense import diagonal
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import NesterovTodd
from pyomo_stepcvx._solvers.interior.newton.packed import Packed


class SingleRows:
    """`K` for a form of order 1. `factor` must be called at each iterate."""

    def __init__(self, form: FactoredForm) -> None:
        self.form = form
        self._squares, self._g = form.measurements.squares, form.families[0].g
        self._scalar_count = form.coupling.shape[1]
        self._big_m = np.zeros(len(form.sign))
        self._big_m[form.capped] = form.big_m
        self._fixed = np.where(form.movable, 0.0, np.inf)
        self._shared = np.bincount(form.indicator)[form.indicator] > 1
        self._siblings: tuple[Ints, Ints] | None = None

    def factor(self, scaling: NesterovTodd, damping: Floats) -> None:
        form, cones = self.form, scaling.singles
        weight = scaling.orthant.weight**2
        mixed, last = np.einsum("ijn,in->jn", cones.transform, cones.transform[:, 1])
        slope = -mixed / last
        p1 = (cones.determinant_squared / last) ** 2
        p2, p3, p4 = 2 * cones.determinant_squared, last**2, weight[form.families[0].margins]

        both, twice, square = p2 + p4, 2 * slope, slope**2
        share = p4 / both
        self._c, self._h = twice * share, square * (1 - 2 * share) * form.sign
        self._square_variance = 1 / p3 + twice**2 / both
        self._g_variance = 1 / (both + twice**2 * p3)
        self._g_on_x, self._g_on_square = p4 * self._g_variance, twice * p3 * self._g_variance
        self._g_on_z = (p2 * slope * self._g_variance + square * self._g_on_square) * form.sign
        series = p2 * share
        if len(form.capped):
            p5 = np.zeros(len(slope))
            p5[form.capped] = weight[form.caps]
            self._x_variance = 1 / (series + p5)
            self._f = (series * slope + p5 * self._big_m) * self._x_variance * form.sign
            p1 += (slope - self._big_m) ** 2 * series * p5 * self._x_variance
        else:
            self._x_variance, self._f = 1 / series, slope * form.sign

        bounds = np.bincount(form.bounded, weight[: len(form.bounded)], len(form.cost))
        precision = bounds + self._fixed
        precision[form.free] = damping
        precision[form.scalars] += self._gather(p1)
        # The chain overwrites whatever these would give.
        precision[self._squares] = precision[form.x] = precision[self._g] = 1.0
        self._precision, self._variance = precision, 1 / precision

    def _gather(self, by_row: Floats) -> Floats:
        return np.bincount(self.form.indicator, by_row, self._scalar_count)

    def solve(self, force: Floats) -> Floats:
        """`K⁻¹ force`: up the chain, and down again."""
        form, on_g = self.form, force[self._g]
        on_square = force[self._squares] + self._g_on_square * on_g
        on_x = force[form.x] + self._g_on_x * on_g + self._c * on_square
        on_z = self._gather(self._g_on_z * on_g + self._h * on_square + self._f * on_x)
        xi = force * self._variance
        xi[form.scalars] += on_z * self._variance[form.scalars]
        z = xi[form.scalars][form.indicator]
        x = xi[form.x] = self._f * z + self._x_variance * on_x
        square = xi[self._squares] = self._c * x + self._h * z + self._square_variance * on_square
        xi[self._g] = self._best_g(z, x, square, on_g)
        return xi

    def _best_g(self, z: Floats, x: Floats, square: Floats, on_g: Floats) -> Floats:
        mean = self._g_on_z * z + self._g_on_x * x + self._g_on_square * square
        return mean + self._g_variance * on_g

    def add_covariance(self, normal: Floats) -> None:
        """Add `J K⁻¹ J'` to the lower triangle of `normal`, where `J ξ = F v - t`."""
        form, c = self.form, self._c
        own, scalar = self._variance[: len(normal)].copy(), self._variance[form.scalars]
        own[form.x] = self._x_variance
        own[self._squares] = self._square_variance + c * c * self._x_variance
        diagonal(normal)[:] += own
        z_variance = scalar[form.indicator]
        x_on_z, square_on_z = self._f, c * self._f + self._h
        x_with_z, square_with_z = x_on_z * z_variance, square_on_z * z_variance

        i, j = self._rows_on_one_indicator()
        mixed = normal[form.x, self._squares]
        np.einsum("ii->i", mixed)[:] += c * self._x_variance
        mixed[i, j] += x_on_z[i] * square_with_z[j]
        normal[i, j] += square_on_z[i] * square_with_z[j]
        normal[form.x, form.x][i, j] += x_on_z[i] * x_with_z[j]

        coupling = form.coupling.take(form.indicator, axis=1)
        normal[form.border, self._squares] -= coupling * square_with_z
        normal[form.border, form.x] -= coupling * x_with_z
        normal[form.border, form.border] += (form.coupling * scalar) @ form.coupling.T

    def _rows_on_one_indicator(self) -> tuple[Ints, Ints]:
        if self._siblings is None:
            indicator = self.form.indicator
            i, j = np.nonzero(indicator[:, None] == indicator)
            self._siblings = i, j
        return self._siblings

    def add_information(self, packed: Packed) -> None:
        """Add `A*Λ A`, where `Λ` is what remains of `K` on the inner rows' `t`.

        An indicator with one row is summed out of its chain. One with several is held still, and
        then let go by a correction of rank one.
        """
        form, f, h = self.form, self._f, self._h
        held = self._gather(h * h / self._square_variance + f * f / self._x_variance)
        self._given_rows = self._variance.copy()
        self._given_rows[form.scalars] = 1 / (self._precision[form.scalars] + held)

        z_variance = np.where(self._shared, 0.0, self._variance[form.scalars][form.indicator])
        x_variance = self._x_variance + f * f * z_variance
        z_variance /= x_variance
        square_variance = self._square_variance + h * h * z_variance * self._x_variance
        packed.add_squares(1 / square_variance, self._c + h * f * z_variance)
        weights = self._precision[: form.border.start].copy()
        weights[form.x] = 1 / x_variance
        packed.add_products_and_linear_rows(weights)
        if self._shared.any():
            rows = np.flatnonzero(self._shared)
            groups, group = np.unique(form.indicator[rows], return_inverse=True)
            sums = sp.csr_array(
                (np.sqrt(self._given_rows[form.scalars][groups][group]), (group, rows)),
                (len(groups), len(f)),
            )
            on_square = h / self._square_variance
            packed.subtract_sums(sums, on_square, f / self._x_variance - self._c * on_square)

    def given(self, inner: Floats, force: Floats) -> tuple[Floats, Floats]:
        """The `ξ` that starts with `inner` and otherwise solves `K ξ = force`, and what is left
        of the force on the inner rows. It follows `add_information`."""
        form, on_g = self.form, force[self._g]
        x, square = inner[form.x], inner[self._squares]
        beyond = square - self._c * x
        on_z = self._h * beyond / self._square_variance + self._f * x / self._x_variance
        xi = force * self._given_rows
        xi[: len(inner)] = inner
        on_z = self._gather(on_z + self._g_on_z * on_g)
        xi[form.scalars] += on_z * self._given_rows[form.scalars]
        z = xi[form.scalars][form.indicator]
        xi[self._g] = self._best_g(z, x, square, on_g)

        square_strain = (beyond - self._h * z) / self._square_variance
        x_strain = (x - self._f * z) / self._x_variance - self._c * square_strain
        strain = inner * self._precision[: len(inner)]
        strain[self._squares] = square_strain - self._g_on_square * on_g
        strain[form.x] = x_strain - self._g_on_x * on_g
        return xi, force[: len(inner)] - strain
