"""Fit one separating plane to two classes, with the library's models and solvers."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._api.parametric import ParametricRelaxation, result_of
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._api.solve import solve
from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx.svm._inputs import signed_points
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._shortcuts.hinge import fit_hinge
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
    model, widened = _model_of(points, cardinality_model, 1)
    relaxation = ParametricRelaxation(model, order, Solver.named(solver))
    for k in budgets:
        relaxation.set_budget(model.miss.budget, k)
        yield _on_features(_plane(relaxation, model, points, order, time_limit), widened)


def penalized_plane(
    points: Points, penalty: float, order: int, solver: str, time_limit: float | None
) -> Plane:
    """The relaxation of (9)."""
    model, widened = _model_of(points, penalized_model, penalty)
    relaxation = ParametricRelaxation(model, order, Solver.named(solver))
    return _on_features(_plane(relaxation, model, points, order, time_limit, penalty), widened)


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


def _model_of(
    points: Points, build: Callable[..., Any], parameter: float
) -> tuple[Any, Callable[[Floats], Floats]]:
    """The model in the span of the points, and the way back for its slopes."""
    X, widened = in_own_span(points.X)
    model = build(X, points.y, parameter, weight=points.weight)
    points.features.put_aside()
    return model, widened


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


def _plane(
    relaxation: ParametricRelaxation,
    model: Any,
    points: Points,
    order: int,
    time_limit: float | None,
    penalty: float | None = None,
) -> Plane:
    result = relaxation.solve(time_limit)
    if result.objective is None:
        return Plane(result)
    w = relaxation.values(relaxation.columns(model.w.values()))
    plane = Plane(result, w, relaxation.values(relaxation.indicators).clip(0, 1))
    if order > 1 or (d := relaxation.curvatures()) is None:
        return plane
    price = relaxation.price(model.miss.budget) if penalty is None else penalty
    return replace(plane, d=d / points.weight, penalty=price)
