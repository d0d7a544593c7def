"""The best verified point and the best bound so far, and the log that shows them."""

import math
import time
from collections.abc import Callable

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.completion import complete
from pyomo_stepcvx._solvers.options import Options

Show = Callable[[str, float, float], None]
"""Shows the stage, the incumbent and the bound."""

_SOLVER_ACCURACY = 1e-6
_CONTRADICTION = 1e-4
_CANCELLATION = 1e-9
_SHOW_EVERY = 1.0


class Record:
    """Only a point that satisfies the original program, with whole integers, becomes incumbent."""

    def __init__(self, reduction: Reduction, gap: float, show: Show | None) -> None:
        self._reduction, self._gap, self._show = reduction, gap, show
        self._last_shown = (-math.inf, "")
        self.point: Floats | None = None
        self.objective, self.bound = math.inf, -math.inf
        self.seconds_to_verify = 0.0

    def is_closed(self, proved: bool = False) -> bool:
        """Whether the gap is small enough. If a solver `proved` it, allow for its tolerances."""
        if self.point is None:
            return False
        allowed = max(self._gap, _SOLVER_ACCURACY) * abs(self.objective)
        return self.objective - self.bound <= max(allowed, self._gap_at_zero(self.point, proved))

    def refutes(self, solution: Solution) -> bool:
        """Whether a solver's claim about the whole program is at odds with what is known."""
        if solution.status is Status.UNBOUNDED:
            return math.isfinite(self.bound)
        if self.point is None or solution.bound is None:
            return False
        slack = _CONTRADICTION * abs(self.objective) + self._gap_at_zero(self.point, proved=True)
        return solution.bound > self.objective + slack

    def offer_bound(self, bound: float | None, stage: str) -> None:
        if bound is not None and bound > self.bound:
            self.bound = bound
            self.show(stage)

    def offer_point(self, point: Floats, stage: str, seconds: float) -> None:
        """Round the integers, solve for the rest again in at most `seconds`, and verify."""
        started, program = time.monotonic(), self._reduction.program
        rounded = np.where(program.integer, point[: program.width].round(), point[: program.width])
        candidates = [rounded]
        try:
            if resolved := complete(program, rounded, program.integer, Options(time_limit=seconds)):
                candidates.insert(0, resolved.point)
        finally:
            # After Ctrl-C, or where a solver finds no interior, the point may do as it is.
            any(self._accept(candidate, stage) for candidate in candidates)
            self.seconds_to_verify = time.monotonic() - started

    def show(self, stage: str, incumbent: float | None = None, bound: float = -math.inf) -> None:
        """Show a change at once, and a running solver's own figures now and then."""
        now = time.monotonic()
        too_soon = stage == self._last_shown[1] and now < self._last_shown[0] + _SHOW_EVERY
        if self._show and (incumbent is None or not too_soon):
            self._last_shown = (now, stage)
            best = self.objective if incumbent is None else min(self.objective, incumbent)
            self._show(stage, best, min(max(self.bound, bound), best))

    def original_point(self, point: Floats) -> Floats:
        original = self._reduction.original
        return self._reduction.restore(point).clip(original.lower, original.upper)

    def _gap_at_zero(self, point: Floats, proved: bool) -> float:
        """No relative gap closes at an optimum of 0, so the coefficients set the scale there."""
        objective = self._reduction.program.objective
        sizes = np.abs(np.r_[objective.values, objective.linear_values])
        sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
        tolerance = _SOLVER_ACCURACY * float(np.clip(1.0, sizes.min(), sizes.max()))
        if proved:
            return tolerance
        # Without a proof, only a value that is lost in the terms that cancel counts as 0.
        terms = abs(objective.curved_part()(point)) + abs(objective.constant)
        return min(tolerance, _CANCELLATION * terms)

    def _accept(self, point: Floats, stage: str) -> bool:
        """Whether the point is feasible. It is kept if it is also the best."""
        original, program = self._reduction.original, self._reduction.program
        point = point.clip(program.lower, program.upper)
        full = self.original_point(point)
        if not is_feasible(original, full):
            return False
        if (objective := original.objective(full)) < self.objective:
            self.point, self.objective = point, objective
            self.show(stage)
        return True
