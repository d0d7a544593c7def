"""A model of the Hessian, with the penalties of the constraints added as a matrix of low rank."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.hessian_models import KroneckerHessian, WholeHessian
from pyomo_stepcvx._solvers.low_rank.descent.merit import Merit, TrialPoint
from pyomo_stepcvx._solvers.low_rank.dual_slack import DualSlack

_MOST_BUDGETS = 8
_MOST_PRODUCT_ENTRIES = 2**22


class Preconditioner:
    """Made at `trial`, which must be the point that `merit` evaluated last.

    Attributes:
        compliances: For each constraint, how far a unit of its multiplier would move it; 0 where
            that is not known.
    """

    def __init__(self, merit: Merit, trial: TrialPoint, slack: DualSlack, error: float) -> None:
        self._form, self._trial = merit.form, trial
        # The slack is singular at the optimum, and known only as well as the point is.
        least = min(max(error / 10, tolerances.LEAST_CURVATURE), 1.0)
        axes = slack.directions / np.sqrt(2 * (np.abs(1 - slack.used) + least))
        model = WholeHessian if WholeHessian.suits(merit, trial) else KroneckerHessian
        self._model = model(merit, trial, axes)
        self._normals, self._places = [self._model.missing], np.zeros(0, int)
        self._take_out(self._model.missing, np.ones(len(self._model.missing)))
        self.compliances = np.zeros(self._form.parts[-1].stop)
        self._measure_budgets(merit)
        if isinstance(self._model, KroneckerHessian):
            self._measure_linear_rows(self._model.on_u)

    def __call__(self, gradient: Floats) -> Floats:
        result = self._model(gradient)
        result -= ((self._images @ gradient.ravel()) @ self._images).reshape(result.shape)
        return result

    def add_penalties(self, penalties: Floats) -> None:
        """Take in the curvature of the constraints that have a multiplier."""
        form, multipliers = self._form, self._trial.estimates.multipliers
        linear = form.parts[2]
        if isinstance(self._model, KroneckerHessian) and (active := multipliers[linear] != 0).any():
            self._model.add_rows(form.linear[active, 1:], penalties[linear][active])
        active_penalties = (penalties * (multipliers > 0))[self._places]
        weights = np.concatenate([np.ones(len(self._model.missing)), active_penalties])
        self._take_out(np.concatenate(self._normals)[weights > 0], weights[weights > 0])

    def _take_out(self, normals: Floats, weights: Floats) -> None:
        """Woodbury's formula, for a Hessian with `Σ weight n n'` added to the model."""
        if not len(normals):
            self._images = np.zeros((0, self._trial.root.size))
            return
        images = self._model(normals).reshape(len(normals), -1)
        inner = normals.reshape(len(normals), -1) @ images.T + np.diag(1 / weights)
        self._images = lapack.dtrtrs(np.linalg.cholesky(inner), images, lower=1)[0]

    def _measure_budgets(self, merit: Merit) -> None:
        if (count := len(self._form.allowed)) > _MOST_BUDGETS:
            return
        for place, unit in enumerate(np.eye(count)):
            normal = _budget_normal(merit, self._trial, self._form.spent(unit))
            self.compliances[place] = np.vdot(normal, self(normal))
            self._normals.append(normal[None])
        self._places = np.arange(count)

    def _measure_linear_rows(self, on_u: Floats) -> None:
        """And the products of two of them."""
        form, root, (_, _, linear, products) = self._form, self._trial.root, self._form.parts

        def compliance(rows: Floats) -> Floats:
            return np.einsum("ij,ij->i", rows[:, 1:] @ on_u, rows[:, 1:])

        self.compliances[linear] = compliance(form.linear)
        if not len(form.left):
            return
        left, right = form.left @ root, form.right @ root
        self.compliances[products] = compliance(form.left) * (right**2).sum(axis=1)
        self.compliances[products] += compliance(form.right) * (left**2).sum(axis=1)
        active = np.flatnonzero(self._trial.estimates.multipliers[products])
        if len(active) * root.size <= _MOST_PRODUCT_ENTRIES:
            normals = form.left[active, :, None] * right[active, None]
            self._normals.append(normals + form.right[active, :, None] * left[active, None])
            self._places = np.concatenate([self._places, products.start + active])


def _budget_normal(merit: Merit, trial: TrialPoint, spending: Floats) -> Floats:
    """The gradient of what one budget spends."""
    form, estimates, on_x = merit.form, trial.estimates, None
    weights = form.by_row(np.pad(spending, (0, len(spending))) if form.has_opposites else spending)
    if estimates.row_shares is not None:
        weights = weights * estimates.row_shares
    if estimates.cap_shares is not None:
        capped = weights * estimates.cap_shares
        weights, on_x = weights - capped, capped * form.inverse_m
    return merit.passes.gradient(weights, estimates.slopes, on_x)
