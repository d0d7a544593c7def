"""Fit one separating plane to two classes, with the library's models and solvers."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._api.parametric import ParametricRelaxation, result_of
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._api.solve import solve
from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx.svm._inputs import signed_points
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._shortcuts.hinge import fit_hinge
from pyomo_stepcvx.svm._shortcuts.many_points import PointLift
from pyomo_stepcvx.svm._shortcuts.wide import in_own_span


@dataclass(frozen=True, eq=False)
class Plane:
    """The outcome of one fit.

    Attributes:
        result: How the solve ended.
        w: The coefficients, intercept first; `None` if the solve gave none.
        z: The indicator of each point; `None` for the hinge loss.
        d: At order 1, each point's curvature in `phi_loss`, for a unit of its weight.
        penalty: At order 1, the price of a point: as given, or the budget's multiplier.
    """

    result: Result
    w: Floats | None = None
    z: Floats | None = None
    d: Floats | None = None
    penalty: float | None = None


def budget_path(
    points: Points, budgets: Iterable[float], order: int, solver: str, time_limit: float | None
) -> Iterator[Plane]:
    """The relaxation of (11) at each budget. Only the budget's side changes between solves."""
    relaxation = _Relaxation(points, None, order, solver)
    for k in budgets:
        yield relaxation.plane(k, time_limit)


def penalized_plane(
    points: Points, penalty: float, order: int, solver: str, time_limit: float | None
) -> Plane:
    """The relaxation of (9)."""
    return _Relaxation(points, penalty, order, solver).plane(None, time_limit)


def exact_plane(
    model: Any, order: int, solver: str, time_limit: float | None, start: Floats | None = None
) -> Plane:
    """The best feasible point that `solve` finds for one of the two models.

    A `start` is a feasible plane, which stands if time runs out before the search has begun.
    """
    if start is not None:
        model.w.set_values(dict(enumerate(start.tolist())))
    result = solve(model, order=order, solver=solver, time_limit=time_limit)
    if result.objective is None:
        if start is None or result.status is not Status.TIME_LIMIT:
            return Plane(result)
        note = "Time ran out before the search began; this is the plane that it would start from."
        result = replace(
            result, status=Status.FEASIBLE, objective=float(start @ start), notes=(note,)
        )
    z = np.zeros(len(model.miss.z))
    z[model.miss.violated(tolerance=1e-5)] = 1
    return Plane(result, np.array([w.value for w in model.w.values()]), z)


def hinge_path(points: Points, penalties: Iterable[float]) -> Iterator[Plane]:
    """Problem (8) at each penalty: `|w|² + penalty * Σ weight * max(0, 1 - y w'(1, X))`."""
    X, widened = in_own_span(points.X)
    signed, fit = signed_points(X, points.y), None
    for penalty in penalties:
        began, costs = time.monotonic(), penalty * points.weight
        if fit := fit_hinge(signed, costs, fit):
            solution = Solution(
                Status.OPTIMAL, "native", fit.w, fit.objective, fit.bound, checked=True
            )
        else:
            solution = _hinge_as_a_program(signed, costs)
        w = None if solution.point is None else solution.point[: signed.shape[1]]
        yield _on_features(Plane(result_of(solution, began), w), widened)


class _Relaxation:
    """That of (9), or with no `penalty` of (11). Many dense points need no model."""

    def __init__(self, points: Points, penalty: float | None, order: int, solver: str) -> None:
        self._points, self._penalty, self._order, self._solver = points, penalty, order, solver
        is_native = order == 1 and solver in ("auto", "native")
        self._lift = PointLift.of(points, penalty) if is_native else None

    def plane(self, k: float | None, time_limit: float | None) -> Plane:
        if self._lift is None or k == 0:
            return self._through_the_model(k, time_limit)
        began, clock = time.monotonic(), Clock(math.inf if time_limit is None else time_limit)
        solution, best = self._lift.solve(k, clock.remaining)
        if solution.status is Status.FAILED:
            # Behind a model stand the other engines and solvers.
            self._lift = None
            return self._through_the_model(k, clock.remaining)
        result = replace(result_of(solution, began), resolution=self._lift.resolution)
        if best is None:
            return Plane(result)
        z, d, price = self._lift.details(best)
        return Plane(result, solution.point, z, d / self._points.weight, self._penalty or price)

    @cached_property
    def _modelled(self) -> tuple[Any, ParametricRelaxation, Callable[[Floats], Floats]]:
        """The model in the span of the points, its relaxation, and the way back for its slopes."""
        points = self._points
        X, widened = in_own_span(points.X)
        build = cardinality_model if self._penalty is None else penalized_model
        model = build(X, points.y, self._penalty or 1, weight=points.weight)
        del X
        points.features.put_aside()
        return model, ParametricRelaxation(model, self._order, Solver.named(self._solver)), widened

    def _through_the_model(self, k: float | None, time_limit: float | None) -> Plane:
        model, relaxation, widened = self._modelled
        if k is not None:
            relaxation.set_budget(model.miss.budget, k)
        result = relaxation.solve(time_limit)
        if result.objective is None:
            return Plane(result)
        w = relaxation.values(relaxation.columns(model.w.values()))
        plane = Plane(result, w, relaxation.values(relaxation.indicators).clip(0, 1))
        if self._order == 1 and (d := relaxation.curvatures()) is not None:
            price = self._penalty or relaxation.price(model.miss.budget)
            plane = replace(plane, d=d / self._points.weight, penalty=price)
        return _on_features(plane, widened)


def _hinge_as_a_program(signed: Any, costs: Floats) -> Solution:
    count, size = signed.shape
    margins = sp.csr_array(sp.hstack([sp.csr_array(signed), sp.eye_array(count)]))
    squared_norm = Quadratic(np.arange(size), np.arange(size), np.ones(size))
    program = replace(
        Program.free(size + count),
        lower=np.r_[np.full(size, -np.inf), np.zeros(count)],
        objective=replace(
            squared_norm, linear_columns=size + np.arange(count), linear_values=costs
        ),
        rows=LinearRows(margins, np.ones(count), np.full(count, np.inf)),
    )
    scaling = Scaling.of(program)
    solution = scaling.restore_solution(run(scaling.program, Solver(), Options()))
    note = f"Newton's method stalled on the hinge loss, so {solution.solver} took over."
    return replace(solution, notes=(note, *solution.notes))


def _on_features(plane: Plane, widened: Callable[[Floats], Floats]) -> Plane:
    """A plane that was fitted in the span of the points."""
    if plane.w is None:
        return plane
    return replace(plane, w=np.concatenate([plane.w[:1], widened(plane.w[1:])]))
