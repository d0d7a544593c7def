"""A trial, measured against the problem itself rather than its smoothed version."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.merit import TrialPoint
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.dual_slack import DualSlack
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm

_NEARLY_MET = 0.03
_SECANT_STEPS = 4


@dataclass(frozen=True, eq=False)
class Verdict:
    """The point `Y = root @ root.T + diag(ridge)`, with the least `y` that its rows need.

    Attributes:
        stretch: By which the trial's `V V'` was multiplied to meet the budgets.
        ridge: It makes every `X` positive, so that a row at rounding distance from 0 needs nothing.
        share: The multiple of the trial's multipliers that gave `bound`.
        size: What the errors are relative to.
        violation: The largest relative violation of a constraint, or their cost if that is more.
    """

    trial: TrialPoint
    root: Floats
    stretch: float
    ridge: Floats
    y: Floats
    objective: float
    bound: float
    share: float
    size: float
    violation: float

    @property
    def error(self) -> float:
        return max(abs(self.objective - self.bound) / self.size, self.violation)

    @property
    def is_stretched(self) -> bool:
        return self.stretch != 1

    @property
    def matrix(self) -> Floats:
        return self.root @ self.root.T + np.diag(self.ridge)


class Judge:
    def __init__(self, form: PricedForm, passes: RowPasses, tolerance: float) -> None:
        self._form, self._passes, self._tolerance = form, passes, tolerance
        diagonal = form.curvature.diagonal()
        self._least_size = tolerances.LEAST_SIZE * float(diagonal.min())
        # A ridge that costs 1, and what it adds to each X.
        self._ridge = np.concatenate([[0.0], 1 / (len(diagonal) * diagonal)])
        self._row_ridge = passes.squares(self._ridge)
        self._magnitudes = np.abs(form.objective)

    def __call__(self, trial: TrialPoint, slack: DualSlack) -> Verdict:
        """`trial` must be the point that was evaluated last."""
        form, sizes = self._form, np.abs(trial.root)
        terms = float(np.vdot(self._magnitudes @ sizes, sizes)) + self._least_size
        least = max(tolerances.CANCELLATION * terms, self._least_size)
        extra = tolerances.RIDGE_SHARE * self._tolerance * min(max(abs(trial.value), least), terms)
        stretch, needs = self._meeting_budgets(trial, extra)
        root, y = trial.root.copy(), np.minimum(needs[: len(form.cost)], 1)
        root[:, 1:] *= np.sqrt(stretch)
        objective = float(np.vdot(form.objective @ root, root) + form.cost @ y) + extra
        size = max(abs(objective), least)

        budgets, _, linear, products = form.parts
        excess, scales = form.constraints(root, needs), np.ones(products.stop)
        excess = np.maximum(excess, (form.least_multipliers < 0) * -excess)
        scales[budgets] = form.allowed
        if len(form.linear):
            lengths = np.linalg.norm(root, axis=1)
            lengths += tolerances.CANCELLATION * lengths[1:].max()
            scales[linear] = np.abs(form.linear) @ lengths
            scales[products] = (np.abs(form.left) @ lengths) * (np.abs(form.right) @ lengths)
        worth = float(excess @ np.abs(trial.estimates.multipliers)) / size
        violation = max(worth, float((excess / (scales + tolerances.TINY)).max(initial=0.0)))
        ridge = extra * self._ridge
        return Verdict(trial, root, stretch, ridge, y, objective, *slack.bound(), size, violation)

    def _meeting_budgets(self, trial: TrialPoint, extra: float) -> tuple[float, Floats]:
        """A multiple of `V V'` that just meets the budgets, and the literals' needs there.

        The Lagrangian is stationary in that multiple, so this squares the error of a budget.
        """
        form, spread = self._form, self._passes.spreads
        above = np.maximum(trial.x, 0) ** 2
        rest = above + extra * self._row_ridge + tolerances.TINY
        caps = None if form.inverse_m is None else trial.x * form.inverse_m

        def needs_at(stretch: float) -> Floats:
            cones = above / (rest + stretch * spread)
            return form.largest(cones if caps is None else np.maximum(cones, caps))

        def excess_of(needs: Floats) -> float:
            return float(((form.budgets @ needs[: len(form.cost)]) / form.allowed).max()) - 1

        stretch, needs, multipliers = 1.0, needs_at(1.0), trial.estimates.multipliers
        if not multipliers[form.parts[0]].any() or multipliers[form.parts[3]].any():
            return stretch, needs
        excess, rate = excess_of(needs), -0.5
        for _ in range(_SECANT_STEPS):
            if not tolerances.RIDGE_SHARE * self._tolerance < abs(excess) < -rate * _NEARLY_MET:
                break
            step, before = -excess / rate, excess
            stretch += step
            excess = excess_of(needs := needs_at(stretch))
            rate = (excess - before) / step
        return stretch, needs
