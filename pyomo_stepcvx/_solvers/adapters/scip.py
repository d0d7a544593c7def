"""SCIP: linear, quadratic and second-order cone programs, with or without integers."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyscipopt
import scipy.sparse as sp
from pyscipopt import SCIP_EVENTTYPE, SCIP_HEURTIMING, SCIP_RESULT, SCIP_STAGE, quicksum

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic, no_ints
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.convexity import completed_square, square_root
from pyomo_stepcvx._solvers.adapters import tuning
from pyomo_stepcvx._solvers.adapters.algebraic_form import CONSTANT, AlgebraicForm, algebraic_form
from pyomo_stepcvx._solvers.adapters.integer_results import (
    SOLVER_INFINITY,
    in_user_units,
    integer_solution,
)
from pyomo_stepcvx._solvers.adapters.objective_units import branching_unit
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.option_errors import bad_setting
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.quiet import quietly

NAME = "scip"
# Any other status means FAILED.
STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "inforunbd": Status.UNBOUNDED,
    "unbounded": Status.UNBOUNDED,
    "timelimit": Status.TIME_LIMIT,
    "userinterrupt": Status.TIME_LIMIT,
    "nodelimit": Status.FEASIBLE,
    "totalnodelimit": Status.FEASIBLE,
    "stallnodelimit": Status.FEASIBLE,
    "sollimit": Status.FEASIBLE,
    "bestsollimit": Status.FEASIBLE,
    "restartlimit": Status.FEASIBLE,
    "primallimit": Status.FEASIBLE,
    "duallimit": Status.FEASIBLE,
    "memlimit": Status.FEASIBLE,
}

_OTHER_LIMITS = ("primallimit", "duallimit", "memlimit")
_EVENTS = (
    SCIP_EVENTTYPE.PRESOLVEROUND
    | SCIP_EVENTTYPE.LPEVENT
    | SCIP_EVENTTYPE.NODESOLVED
    | SCIP_EVENTTYPE.SOLFOUND
    | SCIP_EVENTTYPE.ROWADDEDSEPA
)
# Nominal seconds of a simplex iteration on a small model, and what a node costs beside those.
_SECONDS_PER_PIVOT, _PIVOTS_PER_NODE = 1 / 25_000, 10
# Copying and freeing a model ignore SCIP's clock. They take this share of the time to build it.
_UNWATCHED = 0.4


def refusal(program: Program) -> str | None:
    return None


def solve(program: Program, options: Options) -> Solution:
    try:
        with quietly(options.tee):
            return _solve(program, options)
    except Exception as error:
        # PySCIPOpt's failures, in building a model or in solving it, have no class of their own.
        if not str(error).startswith("SCIP:"):
            raise
        return Solution(Status.FAILED, NAME, notes=(f"Solver 'scip' stopped with '{error}'",))


def _solve(program: Program, options: Options) -> Solution:
    clock = options.clock()
    integer = program.integer.any()
    gap = options.gap if integer else tuning.SCIP_CONTINUOUS_GAP
    unit = branching_unit(options)
    model = pyscipopt.Model()
    if options.tee:
        model.redirectOutput()
    else:
        model.hideOutput()
    began, for_building = time.monotonic(), options.clock()
    for_building.restart(clock.remaining / (1 + _UNWATCHED))
    try:
        objective = program.objective * (1 / unit)
        builder = _Builder(model, algebraic_form(program), objective, for_building)
    except TimeoutError:
        model.free()
        return Solution(Status.TIME_LIMIT, NAME)
    if integer and options.start is not None:
        builder.suggest(options.start)
    seconds = max(clock.remaining - _UNWATCHED * (time.monotonic() - began), 0.0)
    ours = {
        "limits/time": min(seconds, SOLVER_INFINITY),
        # The true objective can lie just above SCIP's, which is that of an epigraph variable.
        "limits/gap": 0.9 * gap,
        "limits/absgap": 0.9 * options.absolute_gap / unit,
        "lp/threads": min(options.threads or 0, 64),
        "randomization/randomseedshift": options.seed % 2**30,
        "misc/catchctrlc": False,
    }
    is_mostly_steps = len(program.steps) >= tuning.SCIP_STEPS_PER_ROW * len(program.rows)
    for name, value in {
        **ours,
        **(tuning.SCIP_FEW_CUTS if integer and (is_mostly_steps or len(program.cones)) else {}),
        **(tuning.SCIP_INTEGER if integer else tuning.SCIP_CONTINUOUS),
        **(tuning.SCIP_CAREFUL if options.careful else {}),
        **options.settings,
    }.items():
        try:
            model.setParam(name, value)
        except (KeyError, TypeError, ValueError) as error:
            raise bad_setting("SCIP", name, value, model.getParams(), error) from None
    listener = _Listener(builder, clock, unit, options.exchange)
    model.includeEventhdlr(listener, "watch", "pauses and stops on request")
    if options.exchange:
        options.exchange.holds_the_gil = True
        courier, timing = _Courier(builder, options.exchange), SCIP_HEURTIMING.BEFORENODE
        model.includeHeur(courier, "courier", "brings the caller's points", "y", timingmask=timing)
    try:
        with clock.deferring_interrupts():
            # Not optimizeNogil: it crashes once any model has sent its log through Python.
            model.optimize()
        said = model.getStatus()
        point = builder.best_point() if model.getNSols() else None
        bound, nodes = in_user_units(model.getDualbound(), unit), model.getNTotalNodes()
    finally:
        model.free()
    status = STATUSES.get(said, Status.FAILED)
    ending = Attempt(said, status, at_limit=status is Status.FEASIBLE and said not in _OTHER_LIMITS)
    gap = options.settings.get("limits/gap", gap)
    solution = integer_solution(
        program, NAME, ending, point, bound, gap, unit, clock, options.absolute_gap
    )
    return replace(solution, nodes=nodes if integer else None)


class _Listener(pyscipopt.Eventhdlr):
    """Python sees a signal only while it runs, so SCIP has to call it often."""

    def __init__(
        self, builder: _Builder, clock: Clock, unit: float, exchange: Exchange | None
    ) -> None:
        self.builder, self.clock, self.unit, self.exchange = builder, clock, unit, exchange
        self.seconds_per_pivot = _SECONDS_PER_PIVOT * (1 + builder.form.rows.matrix.nnz / 2000)

    def eventinit(self) -> None:
        self.model.catchEvent(_EVENTS, self)

    def eventexec(self, event: Any) -> None:
        model, exchange, stage = self.model, self.exchange, self.model.getStage()
        if exchange and stage == SCIP_STAGE.SOLVING:
            if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
                value = self.unit * model.getSolObjVal(model.getBestSol())
                exchange.found(self.builder.best_point(), value)
            nodes, pivots = model.getNTotalNodes(), model.getNLPIterations()
            work = self.seconds_per_pivot * (pivots + _PIVOTS_PER_NODE * nodes)
            exchange.report(work, nodes, in_user_units(model.getDualbound(), self.unit))
        if exchange:
            exchange.gate.pass_through()
        if self.clock.should_stop and stage in (SCIP_STAGE.PRESOLVING, SCIP_STAGE.SOLVING):
            model.interruptSolve()


class _Courier(pyscipopt.Heur):
    """SCIP takes points from outside only through a heuristic."""

    def __init__(self, builder: _Builder, exchange: Exchange) -> None:
        self.builder, self.exchange = builder, exchange

    def heurexec(self, timing: Any, is_infeasible: bool) -> dict[str, Any]:
        point = self.exchange.take_suggestion()
        if point is None or np.isnan(point).any():
            return {"result": SCIP_RESULT.DIDNOTRUN}
        solution = self.builder.filled(self.model.createOrigSol(self), point)
        is_taken = self.model.trySol(solution, printreason=False)
        return {"result": SCIP_RESULT.FOUNDSOL if is_taken else SCIP_RESULT.DIDNOTFIND}


class _Builder:
    """Writes a form into a SCIP model, whose objective must be linear."""

    def __init__(self, model: Any, form: AlgebraicForm, objective: Quadratic, clock: Clock) -> None:
        self.model, self.form, self._clock = model, form, clock
        self.x = [
            model.addVar(vtype=kind, lb=_finite(lower), ub=_finite(upper))
            for kind, lower, upper in zip(form.types, form.lower, form.upper, strict=True)
        ]
        self.roots: list[tuple[Affine, list[Any]]] = []
        rows = form.rows
        for body, lower, upper in zip(self._rows(rows.matrix), rows.lower, rows.upper, strict=True):
            if math.isfinite(lower) or math.isfinite(upper):
                model.addCons(pyscipopt.ExprCons(body, _finite(lower), _finite(upper)))
        convex = len(form.program.quadratics)
        for function in form.quadratics[:convex]:
            model.addCons(self._squares(function) + self._affine(function) <= 0)
        if form.program.integer.any():
            for cone in form.quadratics[convex:]:
                model.addCons(self._products(cone) + self._affine(cone) <= 0)
        else:
            self._add_cones_as_norms()
        steps = form.program.logical_steps
        self.slacks = []
        for k, body in enumerate(self._rows(steps.x.matrix)):
            z, active = self.x[steps.indicator[k]], bool(steps.negated[k])
            added = model.addConsIndicator(body <= -steps.x.offset[k], z, activeone=active)
            self.slacks.append(model.getSlackVarIndicator(added))
        self.epigraph, self.squares = None, Affine.variables(no_ints(), form.width)
        if not objective.is_linear:
            # Expanded, the squares would cancel, and SCIP would branch on their variables for ever.
            self.squares, objective = completed_square(objective, form.width)
            self.epigraph = model.addVar(lb=0)
            model.addCons(self._sum_of_squares(self.squares) <= self.epigraph)
        model.setObjective(
            self._affine(objective) + (0 if self.epigraph is None else self.epigraph)
        )

    def suggest(self, start: Floats) -> None:
        if partial := np.isnan(start).any():
            self.model.setParam("heuristics/completesol/maxunknownrate", 1.0)
        solution = self.model.createPartialSol() if partial else self.model.createSol()
        self.model.addSol(self.filled(solution, start))

    def filled(self, solution: Any, start: Floats) -> Any:
        x = self.form.extended(start)
        values = list(zip(self.x, x, strict=True))
        for root, variables in self.roots:
            values += zip(variables, root(x), strict=True)
        if self.epigraph is not None:
            values.append((self.epigraph, float((self.squares(x) ** 2).sum())))
        steps = self.form.program.logical_steps
        excess = np.maximum(steps.x(start), 0) * steps.literals(start)
        for variable, value in [*values, *zip(self.slacks, excess, strict=True)]:
            if not math.isnan(value):
                self.model.setSolVal(solution, variable, value)
        return solution

    def best_point(self) -> Floats:
        solution = self.model.getBestSol()
        return np.array([self.model.getSolVal(solution, variable) for variable in self.x])

    def _add_cones_as_norms(self) -> None:
        """At an apex, a tolerance of ε on `|w|² <= t r` would let `w` reach √ε."""
        model, cones = self.model, self.form.program.cones
        entries = [
            factor * self.x[column] if column != CONSTANT else factor
            for column, factor in zip(self.form.columns, self.form.factors.tolist(), strict=True)
        ]
        for start, size in zip(cones.starts, cones.sizes, strict=True):
            t, r, *tail = entries[start : start + size]
            mean, spread = model.addVar(lb=0), model.addVar(lb=None)
            model.addCons(2 * mean - t - r == 0)
            model.addCons(2 * spread - t + r == 0)
            model.addCons(pyscipopt.sqrt(quicksum(w * w for w in (spread, *tail))) <= mean)

    def _linear(self, columns: Floats, values: Floats) -> Any:
        # Every row and cone passes through here, and together they can take seconds.
        if self._clock.should_stop:
            raise TimeoutError
        return quicksum(a * self.x[j] for j, a in zip(columns, values.tolist(), strict=True))

    def _rows(self, matrix: sp.csr_array) -> Iterator[Any]:
        for start, stop in pairwise(matrix.indptr):
            yield self._linear(matrix.indices[start:stop], matrix.data[start:stop])

    def _affine(self, function: Quadratic) -> Any:
        return self._linear(function.linear_columns, function.linear_values) + function.constant

    def _products(self, function: Quadratic) -> Any:
        terms = zip(function.rows, function.columns, function.values.tolist(), strict=True)
        return quicksum(a * self.x[i] * self.x[j] for i, j, a in terms)

    def _squares(self, function: Quadratic) -> Any:
        """`v'Qv` as a sum of squares of variables, which SCIP approximates one by one."""
        if (function.rows == function.columns).all():
            return self._products(function)
        root = square_root(function, self.form.width)
        return self._sum_of_squares(Affine(root, np.zeros(root.shape[0])))

    def _sum_of_squares(self, root: Affine) -> Any:
        variables = [self.model.addVar(lb=None) for _ in range(len(root))]
        for variable, body, offset in zip(
            variables, self._rows(root.matrix), root.offset.tolist(), strict=True
        ):
            self.model.addCons(body + offset == variable)
            if offset:
                self.model.markDoNotAggrVar(variable)
        self.roots.append((root, variables))
        return quicksum(variable * variable for variable in variables)


def _finite(side: float) -> float | None:
    return float(side) if math.isfinite(side) else None
