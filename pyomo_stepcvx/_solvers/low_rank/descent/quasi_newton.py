"""Limited-memory BFGS on top of a preconditioner, with a memory that outlasts a round."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.merit import Merit, TrialPoint

_MEMORY = 30
_SUFFICIENT, _FLATTER = 0.01, 0.9
"""The constants of Wolfe's two conditions."""
_TRIALS = 25


class QuasiNewton:
    """The pairs of steps and changes in the gradient, in the compact form of the update."""

    def __init__(self, unknowns: int) -> None:
        self._steps, self._changes = np.empty((2, _MEMORY, unknowns))
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._held = 0

    def forget(self) -> None:
        self._held = 0

    def direction(self, gradient: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        if not (held := self._held):
            return -precondition(gradient)
        steps, changes = self._steps[:held], self._changes[:held]
        products, flat = self._products[:held, :held], gradient.ravel()
        first = blas.dtrsv(products, steps @ flat)
        inner = precondition((flat - first @ changes).reshape(gradient.shape)).ravel()
        second = blas.dtrsv(products, products.diagonal() * first - changes @ inner, trans=1)
        return -(inner + second @ steps).reshape(gradient.shape)

    def remember(self, before: TrialPoint, after: TrialPoint) -> None:
        step = (after.root - before.root).ravel()
        change = (after.gradient - before.gradient).ravel()
        if not step @ change > 0:
            return
        if self._held == _MEMORY:
            # Dropping several pairs at a time saves moving the others at every step.
            drop = _MEMORY // 4
            self._held -= drop
            for pairs in (self._steps, self._changes):
                pairs[:-drop] = pairs[drop:]
            self._products[:-drop, :-drop] = self._products[drop:, drop:]
        at, self._held = self._held, self._held + 1
        self._steps[at], self._changes[at] = step, change
        self._products[: at + 1, at] = self._steps[: at + 1] @ change


def line_search(merit: Merit, start: TrialPoint, direction: Floats) -> TrialPoint | None:
    """A point that meets Wolfe's conditions, or `None`. It is the last that `merit` evaluated.

    Near the optimum the values differ by less than their rounding error, and the slopes decide.
    """
    first_slope = float(np.vdot(start.gradient, direction))
    noise = tolerances.SINGLE_NOISE if merit.passes.is_single else tolerances.MERIT_NOISE
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(_TRIALS):
        trial = merit(start.root + length * direction)
        slope, rise = float(np.vdot(trial.gradient, direction)), trial.value - start.value
        if abs(rise) <= noise * start.noise:
            rise = length * (first_slope + slope) / 2
        if not rise <= _SUFFICIENT * length * first_slope:
            long, span = length, length - short
            curvature = rise - length * first_slope
            guess = -first_slope * length**2 / (2 * curvature) if curvature > 0 else 0.0
            length = min(max(guess, short + 0.1 * span), short + 0.6 * span)
        elif slope >= _FLATTER * first_slope or long < np.inf:
            return trial
        else:
            short, length = length, 4 * length
    return None
