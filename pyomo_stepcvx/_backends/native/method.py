"""The main loop: Mehrotra's predictor-corrector method from an infeasible start."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_stepcvx._backends.native.certificate import Multipliers
from pyomo_stepcvx._backends.native.coupled_rows import CoupledRows
from pyomo_stepcvx._backends.native.newton import Newton
from pyomo_stepcvx._backends.native.scaling import Iterate
from pyomo_stepcvx._backends.native.single_rows import SingleRows
from pyomo_stepcvx._backends.native.standard import StandardForm
from pyomo_stepcvx._backends.native.start import Start, starting_point
from pyomo_stepcvx._core.solution import Status

P = dict(frac=0.9, top=0.09, power=2, refine=1e-3, cor=0)
_PATIENCE = 8
_BOLDNESS = (1.0, 1e4)


@dataclass(frozen=True)
class Settings:
    """What a caller decides. `side` is "row" or "variable"; `deadline` is on `time.monotonic`."""

    tolerance: float
    max_iterations: int
    side: str
    deadline: float
    tee: bool


@dataclass(frozen=True, eq=False)
class Candidate:
    """A checked iterate. `error` is the worse of its relative gap and its relative residual."""

    point: Iterate
    multipliers: Multipliers
    factor: float
    bound: float
    error: float


class InteriorPoint:
    """One solve. After `run`, `bound` is the best checked bound, and `best` the best iterate."""

    def __init__(self, form: StandardForm, settings: Settings) -> None:
        self._form, self._settings = form, settings
        self._curvature = SingleRows(form) if len(form.families) == 1 else CoupledRows(form)
        self._degree = form.identity.sum()
        self._point: Iterate | None = None
        self.iterations = 0
        self.bound = -math.inf
        self.best: Candidate | None = None
        self.reason = ""

    def run(self) -> Status:
        # Leaving the cones by rounding shows as a NaN, and is caught as a stall.
        with np.errstate(all="ignore"):
            try:
                status = self._attempts()
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            if self._point and status not in (Status.OPTIMAL, Status.INFEASIBLE):
                self.bound = max(self.bound, Multipliers(self._form, self._point).bound()[0])
        return status

    def _attempts(self) -> Status:
        """A stall most often means that the solution was beyond the start, so try a larger one."""
        for boldness in _BOLDNESS:
            try:
                status = self._follow_path(starting_point(self._form, boldness))
            except LinAlgError as error:
                status, self.reason = Status.FAILED, str(error)
            if status != Status.FAILED:
                return status
            if self.best and self.best.error <= 5 * self._settings.tolerance:
                return Status.OPTIMAL
        return Status.FAILED

    def _follow_path(self, start: Start) -> Status:
        form, settings, point = self._form, self._settings, start.point
        # The shares of the first residuals that remain.
        primal_left = dual_left = 1.0
        history = []
        while True:
            self._point = point
            matrix, gap = point.matrix, point.gap
            value = form.value(matrix, point.xi)
            terms = np.abs(form.objective * matrix).sum() + np.abs(form.cost) @ np.abs(point.xi)
            size = max(abs(value), 1e-3 * terms, 1e-4 * start.least_cost)
            if settings.tee:
                self._log(value, gap / size, primal_left, dual_left)
            if gap <= 5 * settings.tolerance * size:
                self._check(point, start, value, size, dual_left)
                if self.best and self.best.error <= settings.tolerance:
                    return Status.OPTIMAL
            if primal_left > 1e-12 and self._looks_infeasible(point, value, start):
                return Status.INFEASIBLE
            if time.monotonic() >= settings.deadline:
                return Status.TIME_LIMIT
            history.append((gap, max(primal_left, 1e-16), max(dual_left, 1e-16)))
            if self.iterations >= settings.max_iterations:
                self.reason = f"it reached its limit of {settings.max_iterations} iterations"
                return Status.FAILED
            if _has_stalled(history):
                self.reason = "its steps made no more progress"
                return Status.FAILED
            point, primal, dual = self._step(point, start, refine=gap < P["refine"] * size)
            primal_left, dual_left = primal_left * (1 - primal), dual_left * (1 - dual)
            self.iterations += 1

    def _step(self, point: Iterate, start: Start, refine: bool) -> tuple[Iterate, float, float]:
        """The next iterate, and the lengths of the primal and the dual step to it."""
        gap, free = point.gap, self._form.free
        mu = gap / self._degree
        # A free scalar has no cone to give it curvature; it gets that of a distant bound.
        damping = 1e-4 * mu / (start.units[free] ** 2 + point.xi[free] ** 2)
        newton = Newton(self._curvature, self._settings.side, point, damping)
        scaling = newton.scaling

        direction = newton.direction(None, False)
        # The predictor has Δz = -λ - Δs, so one spectrum gives both its steps.
        least, greatest = scaling.extremes(direction.primal)
        primal, dual = _length(least, 1.0), _length(-1 - greatest, 1.0)
        here = scaling.point
        predicted = (here + primal * direction.primal) @ (here + dual * direction.dual)
        centring = min(max(predicted / gap, 0.0), 1.0) ** max(
            1, P["power"] * min(primal, dual) ** P.get("e", 0)
        )
        fraction = P["frac"] + P["top"] * min(primal, dual)

        shift = scaling.shift(centring * mu, direction.primal, direction.dual)
        direction = newton.direction(shift, refine)
        primal = _length(scaling.extremes(direction.primal)[0], fraction)
        dual = _length(scaling.extremes(direction.dual)[0], fraction)
        for _ in range(P["cor"]):
            shift = scaling.shift(centring * mu, direction.primal, direction.dual)
            other = newton.direction(shift, refine)
            p2 = _length(scaling.extremes(other.primal)[0], fraction)
            d2 = _length(scaling.extremes(other.dual)[0], fraction)
            if p2 + d2 < primal + dual:
                break
            direction, primal, dual = other, p2, d2
        following = newton.moved(direction, primal, dual)
        if not 0 < following.gap < math.inf:
            raise LinAlgError("a step left the cone")
        return following, primal, dual

    def _check(
        self, point: Iterate, start: Start, value: float, size: float, dual_left: float
    ) -> None:
        """Measure an iterate against the problem itself, and keep it if it is the best."""
        form, matrix = self._form, point.matrix
        multipliers = Multipliers(form, point)
        bound, factor = multipliers.bound()
        self.bound = bound = max(self.bound, bound)
        open_ended = np.isinf(form.upper[form.scalars] - form.lower[form.scalars]).any()
        loose = value - bound > self._settings.tolerance * size
        if loose and (open_ended or not start.curved) and dual_left < 1e-8:
            bound, factor = max(bound, multipliers.estimate(point, start)), 1.0

        residual = np.abs(form.measurements(matrix) + form.link(point.xi))
        sizes = form.measurements.magnitudes(matrix) + 1e-6 * start.units[: len(residual)]
        sizes[form.border] += np.abs(form.coupling) @ np.abs(point.xi[form.scalars])
        gap = max(abs(value - bound), residual @ np.abs(multipliers.y))
        error = max(gap / size, (residual / sizes).max())
        if error < (self.best.error if self.best else math.inf):
            self.best = Candidate(point, multipliers, factor, bound, error)

    def _looks_infeasible(self, point: Iterate, value: float, start: Start) -> bool:
        """Try for a proof once the dual objective has overtaken the primal."""
        form = self._form
        fixed = ~form.movable
        pull = form.cost - form.link_adjoint(point.y) - form.cone_adjoint @ point.z
        dual = pull[fixed] @ point.xi[fixed] - form.cone_offset @ point.z + form.constant
        return dual > value and any(
            Multipliers(form, point, lifted).prove_infeasible(start) for lifted in (False, True)
        )

    def _log(self, value: float, gap: float, primal_left: float, dual_left: float) -> None:
        if not self.iterations:
            print(f"{'step':>4} {'objective':>15} {'gap':>9} {'primal':>9} {'dual':>9}")
        columns = f"{value:15.8e} {gap:9.2e} {primal_left:9.2e} {dual_left:9.2e}"
        print(f"{self.iterations:4d} {columns}", flush=True)


def _length(least: float, fraction: float) -> float:
    """The step that goes this `fraction` of the way to the boundary, but no further than 1."""
    return fraction / max(-least, fraction)


def _has_stalled(history: list[tuple[float, float, float]]) -> bool:
    """Whether for some time the residuals have not halved, nor the gap halved or doubled."""
    if len(history) <= _PATIENCE:
        return False
    ratios = [now / then for now, then in zip(history[-1], history[-1 - _PATIENCE], strict=True)]
    return all(0.5 < ratio < 2 for ratio in ratios)
