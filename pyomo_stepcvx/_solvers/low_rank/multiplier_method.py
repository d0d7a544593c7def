"""The main loop: minimise the merit function, check the result, move the multipliers."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.merit import Estimates, Merit, Smoothing, TrialPoint
from pyomo_stepcvx._solvers.low_rank.descent.preconditioner import Preconditioner
from pyomo_stepcvx._solvers.low_rank.descent.quasi_newton import QuasiNewton, line_search
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.dual_slack import DualSlack
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.rank import with_better_rank
from pyomo_stepcvx._solvers.low_rank.verdict import Judge, Verdict

_STEPS_IN_A_ROUND, _RETRIES_IN_A_ROUND = 25, 15
_SOFTENING, _HARDENING = 30.0, 2.0
_CLOSE = 0.001
"""Below this error the Hessian hardly changes, so the preconditioner is kept."""
_PROGRESS_FAR, _PROGRESS_CLOSE, _LEAST_PROGRESS = 0.1, 0.005, 0.2
"""A round ends when the gradient has fallen to this share."""
_PENALTY, _BUDGET_PENALTY = 30.0, 5.0
"""In units of the curvature that each works against. A budget is curved, and a stiff one leaves
only a narrow valley; it need not be met closely, since `Judge` stretches `V` to meet it."""
_DAMPING = 0.0003
"""As a share of the mean `X`."""
_WIDTH = 0.1
"""Of a smoothed maximum, as a share of what it compares."""
_STIFFEST, _SOFTEST = 3000.0, 1e6
_LEAST_COMPLIANCE = 0.003
_PATIENCE = 15


class MultiplierMethod:
    """One solve. At any time `bound` is the best checked bound, and `best` the best verdict."""

    def __init__(
        self, form: PricedForm, passes: RowPasses, tolerance: float, clock: Clock, tee: bool
    ) -> None:
        self._form, self._passes, self._clock, self._tee = form, passes, clock, tee
        self._tolerance, self._judge = tolerance, Judge(form, passes, tolerance)
        # Stiffness grows while multipliers lag, and softness while line searches struggle.
        self._stiffness = self._budget_stiffness = self._softness = 1.0
        self.bound, self.steps = -math.inf, 0
        self.best: Verdict | None = None

    def run(self, root: Floats, multipliers: Floats, most_steps: int) -> str | None:
        """Iterate from this start. Returns why it gave up, or `None` at the tolerance."""
        merit, trial = self._first_merit(root, multipliers)
        memory, violation, settled = QuasiNewton(root.size), math.inf, False
        record, patience, last_error = math.inf, _PATIENCE, math.inf
        rounds = 0
        while True:
            slack = DualSlack(self._form, self._passes, trial)
            verdict = self._record(self._judge(trial, slack))
            if verdict.error <= self._tolerance:
                return None
            if self.steps >= most_steps:
                return f"it had not converged after {self.steps:,} steps"
            if verdict.error < record / 2:
                record, patience = verdict.error, _PATIENCE
            # While the kinks are softened, the error says little.
            elif self._softness == 1 and not (patience := patience - 1):
                return "its steps made no more progress"

            is_stale = not settled or verdict.error > _CLOSE or self._softness > 1
            if settled:
                is_stale |= self._stiffen(verdict, violation, last_error)
                violation = verdict.violation
            centres, smoothing = self._next_centres(merit, verdict, settled), merit.smoothing
            root = with_better_rank(self._form, trial.root, slack, may_drop=is_stale)
            if root is not trial.root:
                memory, is_stale = QuasiNewton(root.size), True
                trial = replace(merit(root), estimates=trial.estimates)
            if is_stale:
                inverse = Preconditioner(merit, trial, slack, verdict.error)
                smoothing = self._smoothing(merit, trial, inverse.compliances, verdict)
                inverse.add_penalties(smoothing.penalties)
            if rounds == 1 and verdict.error > _CLOSE:
                memory.forget()
            self._passes.look_for_kernels()
            merit = Merit(self._form, self._passes, centres, smoothing)
            trial, settled = self._minimise(merit, merit(root), memory, inverse, verdict.error)
            if settled:
                self._softness = max(self._softness / _HARDENING, 1)
            rounds, last_error = rounds + 1, verdict.error

    def _next_centres(self, merit: Merit, verdict: Verdict, settled: bool) -> Estimates:
        """Moving a multiplier undoes some progress, so it waits for its round to settle.

        A budget's stays for good once the square of its excess, which is what counts, is small.
        """
        estimates, old, budgets = verdict.trial.estimates, merit.centres, self._form.parts[0]
        multipliers = (estimates if settled else old).multipliers.copy()
        excess = verdict.trial.constraints[budgets] / self._form.allowed
        if verdict.is_stretched and verdict.violation <= self._tolerance:
            close = excess**2 < self._tolerance / 4
            multipliers[budgets][close] = old.multipliers[budgets][close]
        return replace(estimates, multipliers=multipliers)

    def _stiffen(self, verdict: Verdict, violation: float, error: float) -> bool:
        """After a round that did its part, an error that stays is the multipliers' fault."""
        is_violated = verdict.violation > max(violation, verdict.error) / 4
        if is_violated:
            self._budget_stiffness = min(3 * self._budget_stiffness, _STIFFEST)
        if is_slow := is_violated or _CLOSE > verdict.error > error / 2:
            self._stiffness = min(3 * self._stiffness, _STIFFEST)
        return is_slow

    def _first_merit(self, root: Floats, multipliers: Floats) -> tuple[Merit, TrialPoint]:
        """One that holds the multipliers of the constraints still, and its trial at `root`."""
        form, zeros = self._form, np.zeros(self._form.count)
        x, squares, slopes, needs = self._passes.measure(root, zeros, tolerances.TINY)
        damping = _DAMPING * float(squares.mean())
        slopes *= squares / (squares + damping * _DAMPING)
        cap_shares = row_shares = None
        if form.inverse_m is not None:
            cap_shares = (x * form.inverse_m > needs).astype(float)
        if form.has_joint_rows:
            row_shares = (needs == form.by_row(form.largest(needs))).astype(float)
            row_shares /= form.by_row(form.summed(row_shares))
        still = np.full(len(multipliers), tolerances.TINY)
        smoothing = Smoothing(damping, *self._widths(squares + damping, needs), still)
        centres = Estimates(slopes, cap_shares, row_shares, multipliers)
        merit = Merit(form, self._passes, centres, smoothing)
        return merit, merit(root)

    def _widths(self, squares: Floats, needs: Floats) -> tuple[Floats | None, float]:
        inverse_m, width = self._form.inverse_m, _WIDTH / self._stiffness
        caps = None if inverse_m is None else width * np.sqrt(squares) * inverse_m + tolerances.TINY
        return caps, width * max(float(needs.mean()), _DAMPING)

    def _smoothing(
        self, merit: Merit, trial: TrialPoint, compliances: Floats, verdict: Verdict
    ) -> Smoothing:
        form, (budgets, ceilings, _, _) = self._form, self._form.parts
        # Where a budget's gradient says little, take the optimum to fall like 1 / budget.
        usual, known = form.allowed**2 / (4 * verdict.size), compliances[budgets]
        compliances = compliances + tolerances.TINY
        compliances[budgets] = np.where(known > 0, known.clip(_LEAST_COMPLIANCE * usual), usual)
        compliances[ceilings] = len(form.cost) / verdict.size
        mean = max(float(trial.squares.mean()) - merit.smoothing.damping, tolerances.TINY)
        damping = _DAMPING * mean * self._softness / self._stiffness
        penalties = _PENALTY * self._stiffness / compliances
        penalties[budgets] = _BUDGET_PENALTY * self._budget_stiffness / compliances[budgets]
        return Smoothing(damping, *self._widths(trial.squares, verdict.y), penalties)

    def _minimise(
        self,
        merit: Merit,
        trial: TrialPoint,
        memory: QuasiNewton,
        inverse: Preconditioner,
        error: float,
    ) -> tuple[TrialPoint, bool]:
        """The point reached in one round, and whether the gradient fell as far as was asked."""
        share = _PROGRESS_FAR if error > _CLOSE else _PROGRESS_CLOSE
        share, goal = min(max(share, self._tolerance / (3 * error)), _LEAST_PROGRESS), None
        allowed = self._passes.measured + _RETRIES_IN_A_ROUND
        for step in range(_STEPS_IN_A_ROUND):
            self._clock.check()
            direction = memory.direction(trial.gradient, inverse)
            decrease = -float(np.vdot(trial.gradient, direction))
            goal = share**2 * decrease if goal is None else goal
            if not decrease > goal:
                return trial, True
            if self._passes.measured > allowed + step:
                # So many steps were cut short that the kinks are too sharp.
                self._softness = min(_SOFTENING * self._softness, _SOFTEST)
                break
            self.steps += 1
            if (moved := line_search(merit, trial, direction)) is None:
                memory.forget()
                return merit(trial.root), True
            memory.remember(trial, moved)
            trial = moved
        return trial, False

    def _record(self, verdict: Verdict) -> Verdict:
        self.bound = max(self.bound, verdict.bound)
        if verdict.error < (self.best.error if self.best else math.inf):
            self.best = verdict
        if self._tee:
            if not self.steps:
                print(f"{'step':>5} {'rank':>4} {'objective':>15} {'bound':>15} {'error':>9}")
            values = f"{verdict.objective:15.8e} {self.bound:15.8e} {verdict.error:9.2e}"
            print(f"{self.steps:5d} {verdict.root.shape[1] - 1:4d} {values}", flush=True)
        return verdict
