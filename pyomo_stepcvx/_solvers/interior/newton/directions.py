"""Newton directions. In the scaled space, with `J ξ = F v - t`, each solves

    ΔY   - A*Δy = shift_Y     - (C - A*y)
    K Δξ - J'Δy = G'(shift_s) - (c - J'y)
    A ΔY + J Δξ = -(A Y + J ξ)

where `K = G'H G`. Then `Δs = G Δξ`, and complementarity gives `Δz` and `ΔZ`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate, NesterovTodd
from pyomo_stepcvx._solvers.interior.newton.row_side import RowSide
from pyomo_stepcvx._solvers.interior.newton.variable_side import VariableSide
from pyomo_stepcvx._solvers.interior.settings import REFINED

_REFINEMENTS = 4


@dataclass(eq=False)
class Direction:
    """Changes in `ξ`, `y` and `s`, and the scaled changes in all primal and all dual cones."""

    xi: Floats
    y: Floats
    s: Floats
    primal: Floats
    dual: Floats

    def plus(self, factor: float, other: Direction) -> Direction:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Direction(*(mine + factor * theirs for mine, theirs in pairs))


class Newton:
    """The linearisation at one iterate, factored once for all its directions.

    Attributes:
        mu: The mean complementarity.
        error: The error of the last refined direction, as a share of the duality gap.
    """

    def __init__(
        self,
        system: RowSide | VariableSide,
        point: Iterate,
        distances: Floats,
        refine: bool,
    ) -> None:
        """The free scalars are damped as if they had bounds at these `distances`."""
        form, basis = system.curvature.form, point.lifted.basis
        self._form, self.point, self._refine = form, point, refine
        self.mu, self.error = point.gap / form.degree, 0.0
        damping = self._damping = self.mu / distances**2
        self.scaling = NesterovTodd(form, point)
        rows = self._rows = form.measurements.in_basis(basis)
        system.curvature.factor(self.scaling, damping)
        system.factor(rows, basis)
        self._system = system
        self._on_matrix = rows.adjoint(point.y) - basis.T @ form.objective @ basis
        self._on_xi = form.link_adjoint(point.y) - form.cost
        here = self.scaling.point[self.scaling.lifted].reshape(basis.shape)
        self._on_rows = -(rows(here) + form.link(point.xi))

    def direction(self, shift: Floats | None, refine: bool = True) -> Direction:
        """The direction with `Δs + Δz = shift - λ`. No shift gives the predictor."""
        form, scaling = self._form, self.scaling
        on_matrix, on_xi, total = self._on_matrix, self._on_xi, -scaling.point
        if shift is not None:
            on_matrix = on_matrix + shift[scaling.lifted].reshape(on_matrix.shape)
            on_xi = on_xi + form.cone_adjoint @ scaling.unscale(shift)
            total += shift
        solution = self._system.solve(on_matrix, on_xi, self._on_rows)
        if refine and self._refine:
            solution = self._refined(solution, on_matrix, on_xi)
        matrix, xi, y = solution
        s = form.cone_map @ xi
        primal = scaling.scale(s, matrix)
        return Direction(xi, y, s, primal, total - primal)

    def _refined(
        self, solution: tuple[Floats, ...], on_matrix: Floats, on_xi: Floats
    ) -> tuple[Floats, ...]:
        """Iterative refinement, until the error is worth little next to the duality gap."""
        form, scaling, point = self._form, self.scaling, self.point
        best, least = solution, math.inf
        for _ in range(_REFINEMENTS):
            matrix, xi, y = solution
            strain = form.cone_adjoint @ scaling.unscale(scaling.scale(form.cone_map @ xi, matrix))
            strain[form.free] += self._damping * xi[form.free]
            residuals = (
                on_matrix - matrix + self._rows.adjoint(y),
                (on_xi - strain + form.link_adjoint(y)) * form.movable,
                self._on_rows - self._rows(matrix) - form.link(xi),
            )
            error = (
                np.abs(residuals[0]).sum(axis=0) @ point.lifted.spectrum
                + np.abs(residuals[1]) @ np.abs(point.xi)
                + np.abs(residuals[2]) @ np.abs(point.y)
            )
            if not error < least:
                break
            best, least = solution, error
            if error <= REFINED * point.gap:
                break
            correction = self._system.solve(*residuals)
            solution = tuple(a + b for a, b in zip(solution, correction, strict=True))
        self.error = least / point.gap
        return best

    def moved(self, direction: Direction, primal: float, dual: float) -> Iterate:
        """The iterate after steps of these lengths."""
        point, scaling, at = self.point, self.scaling, self.scaling.lifted
        here = scaling.point[at]
        return Iterate(
            point.lifted.moved_to(
                here + primal * direction.primal[at], here + dual * direction.dual[at]
            ),
            point.xi + primal * direction.xi,
            point.s + primal * direction.s,
            point.y + dual * direction.y,
            point.z + dual * scaling.unscale(direction.dual),
        )

    @cached_property
    def _dual_residuals(self) -> tuple[Floats, Floats, float]:
        """Those of `ξ` and of `Y`, and what all residuals add to the gap between the objectives."""
        form, point, here = self._form, self.point, self.scaling.point[self.scaling.lifted]
        on_xi = -(self._on_xi + form.cone_adjoint @ point.z) * form.movable
        on_matrix = -self._on_matrix.ravel() - here
        return on_xi, on_matrix, on_xi @ point.xi + on_matrix @ here - point.y @ self._on_rows

    def objective_gap(self) -> float:
        """The primal less the dual objective, written so that the two do not cancel."""
        return self.point.gap + self._dual_residuals[2]

    def gap_change(self, direction: Direction, share: float) -> float:
        """Its change along a direction that removes this share of the residuals."""
        on_xi, on_matrix, excess = self._dual_residuals
        return float(
            self.scaling.point @ (direction.primal + direction.dual)
            + on_xi @ direction.xi
            + on_matrix @ direction.primal[self.scaling.lifted]
            - direction.y @ self._on_rows
            - share * excess
        )
