"""The main loop: minimise the merit function, check the result, move the multipliers."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.budget_price import on_budget
from pyomo_stepcvx._solvers.low_rank.descent.merit import Estimates, Merit, TrialPoint
from pyomo_stepcvx._solvers.low_rank.descent.preconditioner import Preconditioner
from pyomo_stepcvx._solvers.low_rank.descent.quasi_newton import QuasiNewton, line_search
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.descent.smoother import Smoother
from pyomo_stepcvx._solvers.low_rank.dual_slack import DualSlack
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.rank import with_better_rank
from pyomo_stepcvx._solvers.low_rank.verdict import Judge, Verdict

_STEPS_IN_A_ROUND, _RETRIES_IN_A_ROUND, _QUICK_ROUND = 25, 15, 10
_CLOSE = 0.001
"""Below this error the Hessian hardly changes, so the preconditioner is kept."""
_PROGRESS_FAR, _PROGRESS_CLOSE, _LEAST_PROGRESS = 0.1, 0.005, 0.2
"""A round has settled when the gradient has fallen to this share."""
_PATIENCE, _SINGLE_PATIENCE = 20, 2
"""Rounds in which the error must halve, at all and in single precision."""


class MultiplierMethod:
    """One solve. At any time `bound` is the best checked bound, and `best` the best verdict."""

    def __init__(
        self, form: PricedForm, passes: RowPasses, tolerance: float, clock: Clock, tee: bool
    ) -> None:
        self._form, self._passes, self._clock, self._tee = form, passes, clock, tee
        self._tolerance, self._judge = tolerance, Judge(form, passes, tolerance)
        self._smoother, self._record, self._patience = Smoother(form), math.inf, _PATIENCE
        self._preconditioned_at, self._rounding = math.inf, 0.0
        self.bound, self.steps = -math.inf, 0
        self.best: Verdict | None = None

    def run(self, root: Floats, multipliers: Floats, most_steps: int) -> str | None:
        """Iterate from this start. Returns why it gave up, or `None` at the tolerance."""
        merit = self._smoother.first_merit(self._passes, root, multipliers)
        trial, memory, settled = merit(root), QuasiNewton(root.size), False
        rounds, steps_before, error, violation = 0, 0, math.inf, math.inf
        if self._tee:
            print(f"{'step':>5} {'rank':>4} {'objective':>15} {'bound':>15} {'error':>9}")
        while True:
            slack = DualSlack(self._form, self._passes, trial)
            verdict = self._judge(trial, slack)
            if self._passes.is_single and self._needs_double(verdict, most_steps):
                trial = self._in_double(merit, trial)
                continue
            self._note(verdict)
            if verdict.error <= self._tolerance:
                return None
            if self.steps >= most_steps:
                return f"it had not converged after {self.steps:,} steps"
            if not self._patience:
                return "its steps made no more progress"

            is_stale = not settled or self._has_hessian_changed(verdict)
            if settled:
                is_stale |= self._stiffened(verdict, error, violation, self.steps - steps_before)
                violation = verdict.violation
            centres, smoothing = self._next_centres(merit, verdict, settled), merit.smoothing
            root = with_better_rank(self._form, trial.root, slack, may_drop=is_stale)
            if root is not trial.root:
                memory, is_stale = QuasiNewton(root.size), True
                trial = replace(merit(root), estimates=trial.estimates)
            if is_stale:
                inverse = Preconditioner(merit, trial, slack, verdict.error)
                self._preconditioned_at = verdict.error
                smoothing = self._smoother.after(merit, trial, inverse.compliances, verdict.y)
                inverse.add_penalties(smoothing.penalties)
            if not rounds and self._passes.is_worth_single:
                self._use_single(merit, trial)
            if rounds == 1 and verdict.error > _CLOSE:
                # The first round's steps were taken far from here.
                memory.forget()
            root, centres = on_budget(self._form, verdict, root, centres)
            merit = Merit(self._form, self._passes, centres, smoothing)
            rounds, steps_before, error = rounds + 1, self.steps, verdict.error
            trial, settled = self._minimise(merit, merit(root), memory, inverse, error)

    def _has_hessian_changed(self, verdict: Verdict) -> bool:
        """With many rows a new preconditioner costs only two steps, so one from afar goes too."""
        is_from_afar = self._form.has_many_rows and self._preconditioned_at > _CLOSE
        return verdict.error > _CLOSE or is_from_afar or self._smoother.is_softened

    def _use_single(self, merit: Merit, trial: TrialPoint) -> None:
        """Go on in single precision, and measure what that does to a gradient."""
        self._passes.use_single(True)
        self._rounding = float(np.linalg.norm(merit(trial.root).gradient - trial.gradient))

    def _in_double(self, merit: Merit, trial: TrialPoint) -> TrialPoint:
        self._passes.use_single(False)
        return merit(trial.root)

    def _needs_double(self, verdict: Verdict, most_steps: int) -> bool:
        """A run ends only in double precision, and rounding may be why a run is slow."""
        is_slow = self._patience <= _PATIENCE - _SINGLE_PATIENCE or self._smoother.is_softened
        return not verdict.error > self._tolerance or self.steps >= most_steps or is_slow

    def _is_lost_in_rounding(self, trial: TrialPoint) -> bool:
        """Also if single precision has overflowed."""
        return not np.linalg.norm(trial.gradient) > tolerances.SINGLE_MARGIN * self._rounding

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
        # A view of the slopes would keep all of that trial's arrays alive.
        return replace(estimates, slopes=estimates.slopes.copy(), multipliers=multipliers)

    def _stiffened(self, verdict: Verdict, error: float, violation: float, steps: int) -> bool:
        """After a round that settled, an error that stays is the multipliers' fault."""
        is_violated = verdict.violation > max(violation, verdict.error) / 4
        was_easy = steps < _QUICK_ROUND if self._smoother.has_hard_rows else verdict.error < _CLOSE
        if is_slow := is_violated or (was_easy and verdict.error > error / 2):
            self._smoother.stiffen(budgets_too=is_violated)
        return is_slow

    def _minimise(
        self,
        merit: Merit,
        trial: TrialPoint,
        memory: QuasiNewton,
        inverse: Preconditioner,
        error: float,
    ) -> tuple[TrialPoint, bool]:
        """The point reached in one round, and whether the round settled."""
        share = _PROGRESS_FAR if error > _CLOSE else _PROGRESS_CLOSE
        share, goal = min(max(share, self._tolerance / (3 * error)), _LEAST_PROGRESS), None
        allowed = self._passes.measured + _RETRIES_IN_A_ROUND
        for step in range(_STEPS_IN_A_ROUND):
            self._clock.check()
            if self._passes.is_single and self._is_lost_in_rounding(trial):
                trial = self._in_double(merit, trial)
            direction = memory.direction(trial.gradient, inverse)
            decrease = -float(np.vdot(trial.gradient, direction))
            goal = share**2 * decrease if goal is None else goal
            # A large first gradient may be one penalty's, and say nothing of the rest.
            if not decrease > min(goal, _PROGRESS_FAR**2 * trial.size):
                self._smoother.harden()
                return trial, True
            if self._passes.measured > allowed + step:
                self._smoother.soften(trial)
                break
            self.steps += 1
            if (moved := line_search(merit, trial, direction)) is None:
                memory.forget()
                return merit(trial.root), True
            memory.remember(trial, moved)
            trial = moved
        return trial, False

    def _note(self, verdict: Verdict) -> None:
        self.bound = max(self.bound, verdict.bound)
        # The bound is computed in double precision throughout, but a point's needs are not.
        is_better = verdict.error < (self.best.error if self.best else math.inf)
        if is_better and not self._passes.is_single:
            self.best = verdict
        if verdict.error < self._record / 2:
            self._record, self._patience = verdict.error, _PATIENCE
        elif not self._smoother.is_softened:
            self._patience -= 1
        if self._tee:
            values = f"{verdict.objective:15.8e} {self.bound:15.8e} {verdict.error:9.2e}"
            print(f"{self.steps:5d} {verdict.root.shape[1] - 1:4d} {values}", flush=True)
