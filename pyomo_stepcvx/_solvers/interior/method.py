"""The main loop: follow the central path from an infeasible start, and check where it leads."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.interior.certificate import (
    checked_bound,
    estimated_bound,
    proves_infeasible,
)
from pyomo_stepcvx._solvers.interior.cost import Shape
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.multipliers import Multipliers
from pyomo_stepcvx._solvers.interior.newton.coupled_rows import CoupledRows
from pyomo_stepcvx._solvers.interior.newton.directions import Newton
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate
from pyomo_stepcvx._solvers.interior.newton.predictor_corrector import Homogeneous, Step, plain_step
from pyomo_stepcvx._solvers.interior.newton.row_side import RowSide
from pyomo_stepcvx._solvers.interior.newton.single_rows import SingleRows
from pyomo_stepcvx._solvers.interior.newton.variable_side import VariableSide
from pyomo_stepcvx._solvers.interior.settings import (
    DUAL_FEASIBLE,
    GAP_TO_COSTS,
    GAP_TO_TERMS,
    LAGGING_RESIDUAL,
    LEAST_RESIDUAL,
    NEAR_ENOUGH,
    REFINE_FROM_GAP,
    REFINE_OUTSIDE,
    RUNAWAY,
    SINGLE_PRECISION_UNTIL,
    SMALLEST_ROW,
    WORST_DIRECTION,
    Settings,
)
from pyomo_stepcvx._solvers.interior.start import starting_point
from pyomo_stepcvx._solvers.interior.warm_start import Trail

_SHORT_STEP, _LONG_STEP = 0.3, 0.5
"""Two short steps in a row start the homogeneous method, and a long one ends it."""
_SYSTEMS: dict[str, type[RowSide | VariableSide]] = {"row": RowSide, "variable": VariableSide}
_PATIENCE = 8


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A checked iterate.

    Attributes:
        estimate: The dual value, if the checked bound is too weak to show the iterate's accuracy.
        error: The worse of its relative gap and its largest relative residual.
    """

    point: Iterate
    multipliers: Multipliers
    estimate: float | None
    error: float


class InteriorPoint:
    """One solve. After `run`, `bound` is the best checked bound, and `best` the best iterate."""

    def __init__(
        self,
        form: FactoredForm,
        shape: Shape,
        settings: Settings,
        clock: Clock,
        warm: Iterate | None = None,
        trail: Trail | None = None,
    ) -> None:
        """It starts from `warm`, if given, and records its iterates in `trail`."""
        self._form, self._shape, self._settings, self._trail = form, shape, settings, trail
        self._clock, self._sides = clock, shape.sides(settings.side)
        self._curvature = SingleRows(form) if len(form.families) == 1 else CoupledRows(form)
        self._system = _SYSTEMS[self._sides[0]](self._curvature)
        self._start = starting_point(form)
        self._point = warm or self._start.point
        self._homogeneous: Homogeneous | None = None
        # The shares of a cold start's residuals that remain, in exact arithmetic.
        self._primal_left = self._dual_left = self._progress
        self._short_steps = 0
        self.iterations = 0
        self.bound = -math.inf
        self.best: Checkpoint | None = None
        self.reason = ""
        if settings.tee:
            print(
                f"Native solver: Y of order {shape.size}, {shape.rows} rows, {self._sides[0]} side"
            )
            print(f"{'step':>4} {'objective':>15} {'gap':>9} {'primal':>9} {'dual':>9}")

    @property
    def is_at_limit(self) -> bool:
        return self.iterations >= self._settings.max_iterations

    @property
    def _progress(self) -> float:
        return self._point.gap / self._start.point.gap

    def run(self, tolerance: float) -> Status:
        """Iterate until this accuracy. It can be called again, to go on to a finer one."""
        self._tolerance = tolerance
        # Rounding that leaves a cone shows as a NaN, which ends the solve as a stall.
        with np.errstate(all="ignore"):
            status = None
            try:
                with self._clock.until_stopped():
                    status = self._follow_path()
            except LinAlgError as error:
                status, self.reason = Status.FAILED, f"rounding broke it ({str(error).lower()})"
            if status == Status.FAILED and self._is_within(NEAR_ENOUGH):
                return Status.OPTIMAL
            if status not in (Status.OPTIMAL, Status.INFEASIBLE):
                self._raise_bound(Multipliers.at(self._form, self._point), math.inf)
        return status or self._clock.stop_status

    def _follow_path(self) -> Status:
        form, settings, history = self._form, self._settings, []
        while True:
            point = self._point
            value = form.value(point.matrix, point.xi)
            size = self._size(value)
            if self._trail:
                self._trail.points.append((point.gap / size, point))
            if settings.tee:
                self._log(value, point.gap / size)
            if point.gap <= NEAR_ENOUGH * self._tolerance * size:
                self._check(value, size)
                if self._is_within(1):
                    return Status.OPTIMAL
            if self._homogeneous and proves_infeasible(form, point):
                return Status.INFEASIBLE
            self._clock.check()
            if self.is_at_limit:
                self.reason = f"it reached its limit of {settings.max_iterations} iterations"
                return Status.FAILED
            history.append((point.gap, max(self._primal_left, self._dual_left, LEAST_RESIDUAL)))
            if _has_stalled(history):
                self.reason = "its steps made no more progress"
                return Status.FAILED
            self._take(self._step(size))

    def _size(self, value: float) -> float:
        """What the gap is relative to: the objective, unless that cancels or vanishes."""
        form, point = self._form, self._point
        terms = np.abs(form.objective * point.matrix).sum() + np.abs(form.cost) @ np.abs(point.xi)
        return max(abs(value), GAP_TO_TERMS * terms, GAP_TO_COSTS * self._start.least_cost)

    def _step(self, size: float) -> Step:
        point, start, free = self._point, self._start, self._form.free
        progress = self._progress
        # A free scalar has no cone to give it curvature, so it gets that of a bound this far off.
        distances = np.abs(point.xi[free]) + start.units[free] * min(progress, 1.0) ** 0.5
        low, high = REFINE_OUTSIDE
        refine = point.gap < REFINE_FROM_GAP * size or not low < progress < high
        system = self._system
        system.is_rough &= self._short_steps < 2 and point.gap > SINGLE_PRECISION_UNTIL * size
        newton = Newton(system, point, distances, refine)
        take = self._homogeneous.step if self._homogeneous else plain_step
        step = take(newton, self._shape.correctors(self._sides[0]))
        if system.is_rough and not newton.error < WORST_DIRECTION:
            system.is_rough = False
            return self._step(size)
        if len(self._sides) > 1 and not newton.error < WORST_DIRECTION:
            # The two systems lose accuracy on different problems.
            del self._sides[0]
            self._system = _SYSTEMS[self._sides[0]](self._curvature)
            if self._settings.tee:
                print(f"Turning to the {self._sides[0]} side")
            return self._step(size)
        return step

    def _take(self, step: Step) -> None:
        if not 0 < step.point.gap < math.inf:
            raise LinAlgError("a step left the cone")
        self._point = step.point
        self._primal_left *= 1 - step.primal
        self._dual_left *= 1 - step.dual
        self.iterations += 1
        self._short_steps = (
            self._short_steps + 1 if min(step.primal, step.dual) < _SHORT_STEP else 0
        )
        expected = LAGGING_RESIDUAL * min(self._progress, LAGGING_RESIDUAL)
        infeasible = max(self._primal_left, self._dual_left) > expected
        if self._homogeneous and step.primal > _LONG_STEP:
            self._homogeneous = None
        elif infeasible and self._short_steps >= 2:
            self._homogeneous = self._homogeneous or Homogeneous()

    def _check(self, value: float, size: float) -> None:
        """Measure the iterate against the problem itself, and keep it if it is the best."""
        form, point, start = self._form, self._point, self._start
        own, enough, estimate = Multipliers.at(form, point), value - self._tolerance * size, None
        bound, multipliers = self._raise_bound(own, enough)
        may_estimate = self._dual_left < DUAL_FEASIBLE and point.matrix.max() < RUNAWAY
        if bound < enough and not start.dual_has_interior and may_estimate:
            bound = estimate = estimated_bound(own, point, start)
            multipliers = own

        residual = np.abs(form.measurements(point.matrix) + form.link(point.xi))
        sizes = (
            form.measurements.magnitudes(point.matrix) + SMALLEST_ROW * start.units[: len(residual)]
        )
        sizes[form.border] += np.abs(form.coupling) @ np.abs(point.xi[form.scalars])
        gap = max(abs(value - bound), residual @ np.abs(own.y))
        error = max(gap / size, (residual / sizes).max())
        if error < (self.best.error if self.best else math.inf):
            self.best = Checkpoint(point, multipliers, estimate, error)

    def _raise_bound(self, own: Multipliers, enough: float) -> tuple[float, Multipliers]:
        bound, multipliers = checked_bound(own, self._start, enough)
        self.bound = max(self.bound, bound)
        return bound, multipliers

    def _is_within(self, multiple: float) -> bool:
        return self.best is not None and self.best.error <= multiple * self._tolerance

    def _log(self, value: float, gap: float) -> None:
        columns = f"{value:15.8e} {gap:9.2e} {self._primal_left:9.2e} {self._dual_left:9.2e}"
        print(f"{self.iterations:4d} {columns}", flush=True)


def _has_stalled(history: list[tuple[float, float]]) -> bool:
    """Whether for some time neither the gap nor the residuals have halved or doubled."""
    if len(history) <= _PATIENCE:
        return False
    pairs = zip(history[-1], history[-1 - _PATIENCE], strict=True)
    return all(0.5 < now / then < 2 for now, then in pairs)
