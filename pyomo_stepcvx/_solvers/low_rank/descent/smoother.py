"""How freely the multipliers may move in the next round.

Free ones settle in few rounds, but leave sharp kinks that make each round long.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.merit import Estimates, Merit, Smoothing, TrialPoint
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm

_PENALTY, _BUDGET_PENALTY, _HARD_ROW_PENALTY = 30.0, 5.0, 10.0
"""In units of the curvature that each works against. A budget is curved, and a stiff one leaves
only a narrow valley; it need not be met closely, since `Judge` stretches `V` to meet it."""
_SMOOTH_BUDGET_PENALTY = 2.0
"""The kinks of many lone rows average out, and the multiplier then settles with less help."""
_DAMPING = 0.0003
"""As a share of the mean `X`."""
_WIDTH = 0.1
"""Of a smoothed maximum, as a share of what it compares."""
_STIFFENING, _STIFFEST = 3.0, 3000.0
_SOFTENING, _HARDENING, _SOFTEST = 30.0, 2.0, 1000.0
_LARGEST_CHANGE = 10.0
_LEAST_COMPLIANCE = 0.003
FEW_ROWS = 3
"""Up to so many rows for each variable can all be held near 0, like hard constraints."""


class Smoother:
    """Its stiffness grows while multipliers lag, and its softness while line searches struggle.

    Attributes:
        has_hard_rows: Whether the last damping was set for rows that act as hard constraints.
    """

    def __init__(self, form: PricedForm) -> None:
        self._form, self.has_hard_rows, self._penalties = form, False, np.zeros(0)
        self._stiffness = self._budget_stiffness = self._softness = 1.0

    @property
    def is_softened(self) -> bool:
        return self._softness > 1

    def stiffen(self, budgets_too: bool) -> None:
        self._stiffness = min(_STIFFENING * self._stiffness, _STIFFEST)
        if budgets_too:
            self._budget_stiffness = min(_STIFFENING * self._budget_stiffness, _STIFFEST)

    def soften(self, trial: TrialPoint) -> None:
        """Only rows whose price is high beside the objective can be to blame."""
        steepest = float(trial.cone_prices.max()) / trial.size
        self._softness = min(_SOFTENING * self._softness, 1 + _SOFTEST * steepest)

    def harden(self) -> None:
        self._softness = max(self._softness / _HARDENING, 1)

    def first_merit(self, passes: RowPasses, root: Floats, multipliers: Floats) -> Merit:
        """One that holds the multipliers of the constraints still."""
        form, zeros = self._form, np.zeros(self._form.count)
        x, squares, slopes, needs = passes.measure(root, zeros, tolerances.TINY)
        damping = _DAMPING * float(squares.mean())
        slopes = slopes * squares / (squares + damping * _DAMPING)
        cap_shares = row_shares = None
        if form.inverse_m is not None:
            cap_shares = (x * form.inverse_m > needs).astype(float)
        if form.has_joint_rows:
            row_shares = (needs == form.by_row(form.largest(needs))).astype(float)
            row_shares /= form.by_row(form.summed(row_shares))
        still = np.full(len(multipliers), tolerances.TINY)
        smoothing = Smoothing(damping, *self._widths(squares + damping, needs), still)
        return Merit(
            form, passes, Estimates(slopes, cap_shares, row_shares, multipliers), smoothing
        )

    def after(self, merit: Merit, trial: TrialPoint, compliances: Floats, y: Floats) -> Smoothing:
        """For the round that starts where `merit`'s ended."""
        mean = max(float(trial.squares.mean()) - merit.smoothing.damping, tolerances.TINY)
        usual, hard = _DAMPING * mean * self._softness, self._hard_row_damping(trial)
        self.has_hard_rows = hard > usual
        penalties = self._wanted_penalties(compliances, trial.size)
        if len(before := self._penalties):
            # They follow the point, and the point follows them, which could run away.
            penalties = penalties.clip(before / _LARGEST_CHANGE, before * _LARGEST_CHANGE)
        self._penalties = penalties
        damping = max(usual, hard) / self._stiffness
        return Smoothing(damping, *self._widths(trial.squares, y), penalties)

    def _widths(self, squares: Floats, needs: Floats) -> tuple[Floats | None, float]:
        inverse_m, width = self._form.inverse_m, _WIDTH / self._stiffness
        caps = None if inverse_m is None else width * np.sqrt(squares) * inverse_m + tolerances.TINY
        return caps, width * max(float(needs.mean()), _DAMPING)

    def _wanted_penalties(self, compliances: Floats, size: float) -> Floats:
        form, (budgets, ceilings, _, _) = self._form, self._form.parts
        # Where a budget's gradient says little, take the optimum to fall like 1 / budget.
        usual, known = form.allowed**2 / (4 * size), compliances[budgets]
        compliances = compliances + tolerances.TINY
        compliances[ceilings] = len(form.cost) / size
        penalties = _PENALTY * self._stiffness / compliances
        known = np.where(known > 0, known.clip(_LEAST_COMPLIANCE * usual), usual)
        is_smooth = form.has_many_rows and not form.has_joint_rows
        on_budgets = _SMOOTH_BUDGET_PENALTY if is_smooth else _BUDGET_PENALTY
        penalties[budgets] = on_budgets * self._budget_stiffness / known
        return penalties

    def _hard_row_damping(self, trial: TrialPoint) -> float:
        """The damping at which a typical row is as stiff as a linear constraint would be made."""
        form, used = self._form, np.flatnonzero(trial.estimates.slopes)
        if not 0 < len(used) <= FEW_ROWS * form.size:
            return 0.0
        rows = form.factor[used][:, 1:]
        rows = rows.toarray() if sp.issparse(rows) else rows
        prices = trial.cone_prices[used]
        weights = prices / trial.squares[used]
        hessian = form.curvature + (rows.T * weights) @ rows
        compliances = np.einsum("ij,ji->i", rows, np.linalg.solve(hessian, rows.T))
        # Each row's own curvature is taken out again.
        compliances /= (1 - weights * compliances).clip(tolerances.MERIT_NOISE)
        return float(np.median(prices * compliances)) / _HARD_ROW_PENALTY
