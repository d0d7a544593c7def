"""Solve one model's relaxation again and again, without reading or lifting it again."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._formulate.decomposition import single_curvatures
from pyomo_stepcvx._formulate.formulation import strengthen
from pyomo_stepcvx._formulate.revision import with_budgets, with_fixed_indicators, with_prices
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search.relaxation import solve_relaxation
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver


class ParametricRelaxation:
    """The relaxation of a minimised model, whose prices, budgets and fixed indicators can change.

    The model is scaled but not presolved, since presolve would act on what may change. It is
    never written to. Each solve starts warm from the last.
    """

    def __init__(self, model: Any, order: int, solver: Solver) -> None:
        self._parsed, self._solver = read_with_indicators(model), solver
        reduction = Reduction.identity(self._parsed.program).scaled()
        self._scaling = reduction.scaling
        self._formulation = strengthen(reduction, self._parsed.declared, order, False)
        self._fixed: tuple[Ints, Floats] | None = None
        self._last: Relaxed | None = None

    @property
    def indicators(self) -> Ints:
        """The column of each step's indicator."""
        return self._parsed.program.steps.indicator

    def columns(self, variables: Iterable[Any]) -> Ints:
        """How the other methods know these variables. For a block's binaries, see `indicators`."""
        column = {id(variable): place for place, variable in self._parsed.variables.outside_runs()}
        return np.array([column[id(variable)] for variable in variables], dtype=np.intp)

    def set_budget(self, constraint: Any, budget: float) -> None:
        """The most that the variable terms of a `<=` constraint on indicators may add up to."""
        row = np.array([self._row(constraint)])
        self._formulation = with_budgets(
            self._formulation, row, budget / self._scaling.row_units[row]
        )

    def set_prices(self, indicators: Ints, prices: Floats) -> None:
        scaled = prices / self._scaling.objective_unit
        self._formulation = with_prices(self._formulation, indicators, scaled)

    def fix(self, indicators: Ints, values: Floats) -> None:
        """Hold these at 0 or 1, and free any that an earlier call held."""
        self._fixed = (indicators, values)

    def solve(self, time_limit: float | None = None) -> Result:
        began, formulation = time.monotonic(), self._formulation
        if self._fixed:
            formulation = with_fixed_indicators(formulation, *self._fixed)
        options = Options(
            time_limit=math.inf if time_limit is None else time_limit,
            previous=self._last.solution if self._last else None,
        )
        relaxed = solve_relaxation(formulation, self._solver, options)
        solution = relaxed.solution
        if solution.point is None or solution.status is Status.FAILED:
            solution = replace(solution, point=None, objective=None)
        else:
            self._last = relaxed
        result = result_of(self._scaling.restore_solution(solution), began)
        return replace(result, resolution=self._scaling.objective_unit * resolution(0.0))

    def values(self, columns: Ints) -> Floats:
        """At the last solve that gave a point."""
        assert self._last and self._last.solution.point is not None
        return self._scaling.restore(self._last.solution.point)[columns]

    def price(self, constraint: Any) -> float | None:
        """What one more unit of a budget would save; `None` if the solver gave no duals."""
        assert self._last
        duals = self._scaling.restore_solution(self._last.solution).duals
        return None if duals is None else max(-float(duals.rows[self._row(constraint)]), 0.0)

    def curvatures(self) -> Floats | None:
        """At order 1, the `d` of each step's square `d x²` in the decomposition."""
        assert self._last
        formulation, solution = self._last.formulation, self._last.solution
        if solution.duals is None or not solution.duals.lifts:
            return None
        scaling = self._scaling
        return (
            single_curvatures(formulation, solution)
            * scaling.objective_unit
            / scaling.step_units**2
        )

    def _row(self, constraint: Any) -> int:
        return next(k for k, source in enumerate(self._parsed.row_sources) if source is constraint)


def result_of(solution: Solution, began: float) -> Result:
    """For one solve of many. The back ends absorb Ctrl-C, and a loop would go on to its next."""
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return Result(
        status=solution.status,
        objective=solution.objective,
        bound=solution.bound,
        solver=solution.solver,
        time=time.monotonic() - began,
        notes=solution.notes,
        checked=solution.checked,
    )
