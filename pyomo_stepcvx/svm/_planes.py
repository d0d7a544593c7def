"""Fit one separating plane to two classes, with the library's models and solvers."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._api.solve import solve
from pyomo_stepcvx._formulate.decomposition import decompose
from pyomo_stepcvx._formulate.formulation import Formulation, strengthen
from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.relaxation import solve_relaxation
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import run
from pyomo_stepcvx.svm._inputs import signed_points
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model


@dataclass(frozen=True, eq=False)
class Points:
    """Features, labels of ±1, and how many points each row counts as."""

    X: Floats
    y: Ints
    weight: Floats

    @property
    def signed(self) -> Floats:
        return signed_points(self.X, self.y)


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
    model = cardinality_model(points.X, points.y, 1, weight=points.weight)
    relaxation = _Relaxation(model, points, order, solver, time_limit)
    return (relaxation.with_budget(k) for k in budgets)


def penalized_plane(
    points: Points, penalty: float, order: int, solver: str, time_limit: float | None
) -> Plane:
    """The relaxation of (9)."""
    model = penalized_model(points.X, points.y, penalty, weight=points.weight)
    return _Relaxation(model, points, order, solver, time_limit).with_penalty(penalty)


def exact_plane(model: Any, order: int, solver: str, time_limit: float | None) -> Plane:
    """The best feasible point that `solve` finds for one of the two models."""
    result = solve(model, order=order, solver=solver, time_limit=time_limit)
    if result.objective is None:
        return Plane(result)
    z = np.zeros(len(model.miss.z))
    z[model.miss.violated(tolerance=1e-5)] = 1
    return Plane(result, np.array([w.value for w in model.w.values()]), z)


def hinge_path(points: Points, penalties: Iterable[float]) -> Iterator[Plane]:
    """Problem (8) at each penalty: `|w|² + penalty * Σ weight * max(0, 1 - y w'(1, X))`."""
    signed = points.signed
    count, size = signed.shape
    margins = sp.csr_array(sp.hstack([sp.csr_array(signed), sp.eye_array(count)]))
    program = replace(
        Program.free(size + count),
        lower=np.r_[np.full(size, -np.inf), np.zeros(count)],
        rows=LinearRows(margins, np.ones(count), np.full(count, np.inf)),
    )
    squared_norm = Quadratic.of_matrix(np.arange(size), np.diag(np.r_[0.0, np.ones(size)]))
    for penalty in penalties:
        began = time.monotonic()
        loss = Quadratic.of_affine(size + np.arange(count), penalty * points.weight)
        objective = Quadratic.total([squared_norm, loss])
        solution = run(replace(program, objective=objective), "auto", Options())
        w = None if solution.point is None else solution.point[:size]
        yield Plane(_result(solution, began), w)


class _Relaxation:
    """A model's lift, built once. It is not presolved, so its budget can change between solves."""

    def __init__(
        self, model: Any, points: Points, order: int, solver: str, time_limit: float | None
    ) -> None:
        parsed = Call(model, solver, time_limit).parsed
        column = {id(variable): place for place, variable in enumerate(parsed.variables)}
        self._w = [column[id(w)] for w in model.w.values()]
        self._z = [column[id(z)] for z in model.miss.z.values()]
        self._formulation = strengthen(Reduction.identity(parsed.program), None, order, False)
        self._points, self._order, self._solver = points, order, solver
        self._options = Options(time_limit=math.inf if time_limit is None else time_limit)

    def with_penalty(self, penalty: float) -> Plane:
        return self._solve(self._formulation, penalty)

    def with_budget(self, k: float) -> Plane:
        def budgeted(program: Program) -> Program:
            upper = np.r_[k, program.rows.upper[1:]]
            return replace(program, rows=replace(program.rows, upper=upper))

        exact, program = self._formulation.exact, self._formulation.program
        changed = replace(self._formulation, exact=budgeted(exact), program=budgeted(program))
        return self._solve(changed, None)

    def _solve(self, formulation: Formulation, penalty: float | None) -> Plane:
        began = time.monotonic()
        relaxed = solve_relaxation(formulation, self._solver, self._options)
        solution, result = relaxed.solution, _result(relaxed.solution, began)
        if solution.point is None or solution.status is Status.FAILED:
            return Plane(result)
        self._options = replace(self._options, previous=solution)
        plane = Plane(result, solution.point[self._w], solution.point[self._z].clip(0, 1))
        if self._order > 1 or solution.duals is None or not solution.duals.lifts:
            return plane
        price = max(-float(solution.duals.rows[0]), 0.0) if penalty is None else penalty
        return replace(plane, d=self._curvatures(relaxed), penalty=price)

    def _curvatures(self, relaxed: Relaxed) -> Floats:
        """At order 1 the decomposition has one square, `d_i x_i²`, for a point."""
        d = np.zeros(len(self._z))
        for hull in decompose(relaxed.formulation, relaxed.solution).hulls:
            d[hull.steps] += np.square(hull.weights)
        return d / self._points.weight


def _result(solution: Solution, began: float) -> Result:
    if solution.status is Status.INTERRUPTED:
        # The back ends absorb Ctrl-C, and a path would go on to its next solve.
        raise KeyboardInterrupt
    return Result(
        status=solution.status,
        objective=solution.objective,
        bound=solution.bound,
        solver=solution.solver,
        time=time.monotonic() - began,
        notes=solution.notes,
    )
