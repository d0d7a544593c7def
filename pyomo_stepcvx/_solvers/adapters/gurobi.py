"""Gurobi: linear, quadratic and second-order cone programs, with or without integers."""

import math
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gurobipy
import numpy as np
import scipy.sparse as sp
from gurobipy import GRB

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.functions import Bools, Floats, Quadratic, widen
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Duals, Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.adapters import tuning
from pyomo_stepcvx._solvers.adapters.algebraic_form import AlgebraicForm, algebraic_form
from pyomo_stepcvx._solvers.adapters.gurobi_licence import LICENCE_ERRORS, refused
from pyomo_stepcvx._solvers.adapters.gurobi_parameters import configure
from pyomo_stepcvx._solvers.adapters.integer_results import in_user_units, integer_solution
from pyomo_stepcvx._solvers.adapters.objective_units import branching_unit, conic_unit
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt
from pyomo_stepcvx._solvers.conic_form.cone_blocks import UPPER_BY_COLUMNS
from pyomo_stepcvx._solvers.conic_form.evidence import examine
from pyomo_stepcvx._solvers.conic_form.standard_form import standard_form
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.licences import LicenceRefused
from pyomo_stepcvx._solvers.options import Options

NAME = "gurobi"
# Any other status means FAILED.
STATUSES = {
    "OPTIMAL": Status.OPTIMAL,
    "INFEASIBLE": Status.INFEASIBLE,
    "INF_OR_UNBD": Status.UNBOUNDED,
    "UNBOUNDED": Status.UNBOUNDED,
    "TIME_LIMIT": Status.TIME_LIMIT,
    "WORK_LIMIT": Status.TIME_LIMIT,
    "INTERRUPTED": Status.TIME_LIMIT,
    "NODE_LIMIT": Status.FEASIBLE,
    "ITERATION_LIMIT": Status.FEASIBLE,
    "SOLUTION_LIMIT": Status.FEASIBLE,
    "USER_OBJ_LIMIT": Status.FEASIBLE,
    "MEM_LIMIT": Status.FEASIBLE,
}
_STATUS_NAMES = {getattr(GRB.Status, name): name for name in dir(GRB.Status) if name.isupper()}
_COUNTED = ("NODE_LIMIT", "ITERATION_LIMIT", "SOLUTION_LIMIT")


def refusal(program: Program) -> str | None:
    return None


def solve(program: Program, options: Options) -> Solution:
    clock = options.clock()
    try:
        with options.licences.environment(NAME) as env, gurobipy.Model(env=env) as model:
            # The model has its own copy of the parameters, so a user's environment is untouched.
            model.Params.OutputFlag = 0
            session = _Session(model, algebraic_form(program), options, clock)
            return session.search() if program.integer.any() else session.solve_continuous()
    except gurobipy.GurobiError as error:
        message = options.licences.redacted(NAME, error.message)
        if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise _too_large(program) from None
        if error.errno in LICENCE_ERRORS:
            raise refused(message) from None
        raise SolverError(
            f"Solver 'gurobi' stopped with error {error.errno}: {message}. Choose another."
        ) from None


def _too_large(program: Program) -> LicenceRefused:
    """It holds for any program that is no smaller, which need not be built."""
    variables, constraints, quadratic = least = _size(program)
    return LicenceRefused(
        f"its size-limited licence does not cover a {'quadratic' if quadratic else 'linear'} model "
        f"with {variables:,} variables and {constraints:,} constraints",
        applies=lambda other: all(map(operator.ge, _size(other), least)),
    )


def _size(program: Program) -> tuple[int, int, bool]:
    form = algebraic_form(program)
    constraints = sum(int(chosen.sum()) for _, chosen, _ in _senses(form.rows))
    constraints += len(form.quadratics) + len(program.logical_steps)
    quadratic = not all(q.is_linear for q in (program.objective, *form.quadratics))
    return form.width, constraints, quadratic


def _senses(rows: LinearRows) -> list[tuple[str, Bools, Floats]]:
    """A two-sided row becomes two: Gurobi's ranges would each add a variable."""
    equal = rows.lower == rows.upper
    return [
        (GRB.EQUAL, equal, rows.lower),
        (GRB.GREATER_EQUAL, np.isfinite(rows.lower) & ~equal, rows.lower),
        (GRB.LESS_EQUAL, np.isfinite(rows.upper) & ~equal, rows.upper),
    ]


class _Session:
    """One Gurobi model, from building it to reading its answer."""

    def __init__(self, model: Any, form: AlgebraicForm, options: Options, clock: Clock) -> None:
        self.model, self.form, self.options, self.clock = model, form, options, clock
        self.x = model.addMVar(form.width, form.lower, form.upper, vtype=np.array(form.types))
        self.rows = [
            (chosen, model.addMConstr(form.rows.matrix[chosen], self.x, sense, side[chosen]))
            for sense, chosen, side in _senses(form.rows)
            if chosen.any()
        ]
        variables = self.x.tolist()
        self.quadratics = [
            model.addQConstr(_expression(q, variables), GRB.LESS_EQUAL, 0) for q in form.quadratics
        ]
        steps = form.program.logical_steps
        for negated in (False, True):
            if part := steps[steps.negated == negated]:
                rows = widen(part.x.matrix, form.width) @ self.x
                model.addGenConstrIndicator(self.x[part.indicator], negated, rows <= -part.x.offset)

    def search(self) -> Solution:
        program, options, model = self.form.program, self.options, self.model
        if options.start is not None:
            start = self.form.extended(options.start)
            self.x.Start = np.where(np.isnan(start), GRB.UNDEFINED, start)
        unit = branching_unit(options)
        model.Params.MIPGap = options.gap
        if options.absolute_gap:
            model.Params.MIPGapAbs = options.absolute_gap / unit
        careful = tuning.GUROBI_INTEGER_CAREFUL
        ending = self._optimize(unit, careful if options.careful else tuning.GUROBI_INTEGER)
        point = self.x.X if model.SolCount else None
        bound, gap = self._bound(unit), model.Params.MIPGap
        solution = integer_solution(
            program, NAME, ending, point, bound, gap, unit, self.clock, options.absolute_gap
        )
        return replace(solution, nodes=int(model.NodeCount))

    def solve_continuous(self) -> Solution:
        if self.clock.should_stop:
            return Solution(self.clock.stop_status, NAME)
        return self._attempt().solution(NAME, self.clock)

    def _attempt(self) -> Attempt:
        program, options = self.form.program, self.options
        conic = standard_form(program, UPPER_BY_COLUMNS)
        unit = conic_unit(conic, options)
        careful = tuning.GUROBI_CONTINUOUS_CAREFUL
        ending = self._optimize(unit, careful if options.careful else tuning.GUROBI_CONTINUOUS)
        if ending.status in (Status.OPTIMAL, Status.FEASIBLE):
            ending = replace(ending, status=Status.FAILED)
        if ending.status in (Status.INFEASIBLE, Status.UNBOUNDED) or not self.model.SolCount:
            return ending
        duals = self._duals(unit)
        rows = np.zeros(len(program.all_rows)) if duals is None else duals.rows
        evidence = examine(conic, self.x.X[: program.width], conic.multipliers(rows), options.rough)
        if self.quadratics:
            # Gurobi's multipliers are those of the quadratic form, which has none at the apex
            # of a cone. Its barrier works on the cones, and ObjBound is that dual's value.
            bound = self._bound(unit) if ending.said == "OPTIMAL" else -math.inf
            evidence = replace(evidence, bound=bound, duals=lambda: duals, checked=False)
            # We cannot check that value, and on badly scaled models it can pass the optimum.
            if not evidence.is_optimal:
                evidence = replace(evidence, bound=-math.inf)
        return replace(ending, evidence=evidence)

    def _optimize(self, unit: float, tuned: Mapping[str, Any]) -> Attempt:
        model, options, clock = self.model, self.options, self.clock
        objective = _without_lost_squares(self.form.program.objective * (1 / unit))
        hessian = None if objective.is_linear else sp.csr_matrix(objective.matrix(self.form.width))
        model.setMObjective(hessian, objective.linear(self.form.width), objective.constant)
        configure(model, tuned, options, clock)

        def callback(model: Any, where: int) -> None:
            if options.exchange and where != GRB.Callback.POLLING:
                self._trade(options.exchange, where, unit)
            if clock.should_stop:
                model.terminate()

        with clock.deferring_interrupts():
            model.optimize(callback)
        said = _STATUS_NAMES[model.Status]
        # Gurobi catches SIGINT itself while it runs.
        clock.interrupted |= said == "INTERRUPTED" and not clock.should_stop
        return Attempt(said, STATUSES.get(said, Status.FAILED), at_limit=said in _COUNTED)

    def _trade(self, exchange: Exchange, where: int, unit: float) -> None:
        model, asked = self.model, GRB.Callback
        if where == asked.MIP:
            bound = in_user_units(model.cbGet(asked.MIP_OBJBND), unit)
            exchange.report(model.cbGet(asked.WORK), int(model.cbGet(asked.MIP_NODCNT)), bound)
        elif where == asked.MIPSOL:
            exchange.found(model.cbGetSolution(self.x), unit * model.cbGet(asked.MIPSOL_OBJ))
        elif where == asked.MIPNODE and (point := exchange.take_suggestion()) is not None:
            model.cbSetSolution(self.x, np.nan_to_num(self.form.extended(point), nan=GRB.UNDEFINED))
        exchange.gate.pass_through()

    def _bound(self, unit: float) -> float:
        try:
            return in_user_units(self.model.ObjBound, unit)
        except (AttributeError, gurobipy.GurobiError):
            return -math.inf

    def _duals(self, unit: float) -> Duals | None:
        form = self.form
        rows = np.zeros(len(form.rows))
        try:
            for chosen, constraints in self.rows:
                rows[chosen] += unit * constraints.Pi
            multipliers = -unit * np.array([constraint.QCPi for constraint in self.quadratics])
            reduced_costs = unit * self.x.RC
        except (AttributeError, gurobipy.GurobiError):
            return None
        of_quadratics, of_cones = np.split(
            np.maximum(multipliers, 0), [len(form.program.quadratics)]
        )
        cones, bounds = form.cone_duals(self.x.X, of_cones, reduced_costs)
        return Duals(rows[: len(form.program.all_rows)], bounds, of_quadratics, cones)


def _without_lost_squares(function: Quadratic) -> Quadratic:
    """Gurobi drops a tiny square but keeps its variable's products, and then sees no convexity."""
    is_lost = (function.rows == function.columns) & (np.abs(function.values) <= tuning.GUROBI_ZERO)
    if not is_lost.any():
        return function
    lost = function.rows[is_lost]
    kept = ~np.isin(function.rows, lost) & ~np.isin(function.columns, lost)
    return replace(
        function,
        rows=function.rows[kept],
        columns=function.columns[kept],
        values=function.values[kept],
    )


def _expression(function: Quadratic, variables: list[Any]) -> Any:
    """From lists: a matrix over all variables for each small cone would cost far more."""

    def picked(columns: Floats) -> list[Any]:
        return [variables[column] for column in columns]

    function = _without_lost_squares(function)
    expression = gurobipy.QuadExpr(function.constant)
    expression.addTerms(function.linear_values.tolist(), picked(function.linear_columns))
    expression.addTerms(function.values.tolist(), picked(function.rows), picked(function.columns))
    return expression
