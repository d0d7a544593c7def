"""One timed solve for `benchmarks.stock`, by us or a stock solver, in a process that is warm."""

import contextlib
import gc
import io
import math
import multiprocessing
import re
import sys
import time
import warnings
from dataclasses import dataclass

import pyomo.environ as pyo

import pyomo_stepcvx as sc
from benchmarks.common import load_kernels
from benchmarks.stock import finance_and_statistics as statistics

GAP = 1e-4
# Time to build the model and to overrun the limit, before a run counts as hung.
_GRACE_SECONDS = 30
# The time, a stage that may hold spaces and numbers, then the incumbent, the bound and the gap.
_FIGURE = r"(-|-?inf|-?\d[\d.]*(?:e[-+]?\d+)?)"
_LOG_LINE = re.compile(rf"\s*([\d.]+)s\s.*?\s{_FIGURE}\s+{_FIGURE}\s+(?:-|\S+%)(?:\s|$)")


@dataclass(frozen=True)
class Run:
    """Times include handing the model over. Values are in the model's own sense."""

    solver: str
    limit: float
    seconds: float = math.inf
    proved: bool = False
    first_point: float = math.inf
    objective: float | None = None
    bound: float | None = None
    maximises: bool = False
    used_gurobi: bool = False
    failure: str = ""

    @property
    def proof(self):
        return self.seconds if self.proved else math.inf

    def __str__(self):
        if self.failure or self.proved:
            return self.failure or f"{self.seconds:.2f} s"
        if self.objective is None or self.bound is None:
            return f"no {'point' if self.objective is None else 'bound'} in {self.seconds:.0f} s"
        gap = abs(self.objective - self.bound) / (abs(self.objective) or math.nan)
        return f"gap {gap:.2%} in {self.seconds:.0f} s"


def first_incumbent(log):
    """The time of the first line of `solve`'s log that shows a point."""
    for line in log.strip().split("\n\n")[0].splitlines():
        if (match := _LOG_LINE.match(line)) and match[2] not in ("-", "inf", "-inf"):
            return float(match[1])
    return math.inf


def gurobi(model, limit, threads):
    try:
        import gurobipy
    except ImportError:
        return {"failure": "not installed"}
    began, found = time.perf_counter(), []

    def note(_, where, new_point=gurobipy.GRB.Callback.MIPSOL):
        if where == new_point:
            found.append(time.perf_counter() - began)

    solver = pyo.SolverFactory("gurobi_direct")
    solver._callback = note
    try:
        options = {"TimeLimit": limit, "Threads": threads, "MIPGap": GAP}
        results = solver.solve(model, options=options, load_solutions=False)
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            return {"failure": "over its licence"}
        raise
    inner = solver._solver_model
    if inner.SolCount:
        solver.load_vars()
    return {
        "seconds": time.perf_counter() - began,
        "proved": pyo.check_optimal_termination(results),
        "first_point": min(found, default=math.inf),
        "objective": inner.ObjVal if inner.SolCount else None,
        "bound": inner.ObjBound,
    }


def scip(model, limit, threads):
    import pyscipopt
    from pyomo.contrib.solver.common.results import TerminationCondition
    from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

    class Watched(ScipDirect):
        def _create_solver_model(self, *arguments):
            inner, *rest = super()._create_solver_model(*arguments)
            inner.attachEventHandlerCallback(
                lambda *_: found.append(time.perf_counter() - began),
                [pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND],
            )
            return inner, *rest

    began, found = time.perf_counter(), []
    settings = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    results = Watched().solve(model, time_limit=limit, threads=threads, rel_gap=GAP, **settings)
    objective = None
    if results.incumbent_objective is not None:
        results.solution_loader.load_vars()
        # SCIP's own figure is that of an epigraph variable, which may be slack.
        objective = pyo.value(_objective(model))
    converged = TerminationCondition.convergenceCriteriaSatisfied
    return {
        "seconds": time.perf_counter() - began,
        "proved": results.termination_condition == converged,
        "first_point": min(found, default=math.inf),
        "objective": objective,
        "bound": results.objective_bound,
    }


def ours(model, limit, threads):
    log = io.StringIO()
    with _counting_gurobi() as calls, contextlib.redirect_stdout(log):
        began = time.perf_counter()
        result = sc.solve(model, time_limit=limit, threads=threads, gap=GAP, tee=True)
        seconds = time.perf_counter() - began
    return {
        "solver": result.solver,
        "seconds": seconds,
        "proved": result.status == "optimal",
        "first_point": first_incumbent(log.getvalue()),
        "objective": result.objective,
        "bound": result.bound,
        "used_gurobi": bool(calls) or "gurobi" in result.solver,
    }


@contextlib.contextmanager
def _counting_gurobi():
    """`result.solver` does not name a solver that only completed a point."""
    calls, gurobipy = [], sys.modules.get("gurobipy")
    if gurobipy is None:
        yield calls
        return
    optimize = gurobipy.Model.optimize

    def counted(*arguments, **keywords):
        calls.append(None)
        return optimize(*arguments, **keywords)

    gurobipy.Model.optimize = counted
    try:
        yield calls
    finally:
        gurobipy.Model.optimize = optimize


def _objective(model):
    return next(model.component_data_objects(pyo.Objective, active=True))


def _warm_up(solve, without_gurobi):
    warnings.simplefilter("ignore", sc.ModelWarning)
    if without_gurobi:
        sys.modules["gurobipy"] = None
    if solve is ours:
        load_kernels()
        for outside in ("scip", "gurobi"):
            with contextlib.suppress(sc.SolverError):
                sc.solve(statistics.svm(12, 2, flipped=2), solver=outside, threads=1)
    # A solver that cannot run at all is reported with each model.
    _attempt(solve, statistics.svm(30, 3, flipped=3), 10, 1)


def _attempt(solve, model, limit, threads):
    try:
        figures = solve(model, limit, threads)
    except Exception as error:
        figures = {"failure": " ".join(f"{type(error).__name__}: {error}".split())[:100]}
    if figures.get("objective") is not None:
        figures["first_point"] = min(figures["first_point"], figures["seconds"])
    maximises = _objective(model).sense == pyo.maximize
    return Run(**{"solver": solve.__name__, "limit": limit, "maximises": maximises, **figures})


def _measure(solve, model, data, limit, threads):
    built = model.build(data)
    gc.collect()
    return _attempt(solve, built, limit, threads)


class Worker:
    """A process for one of `gurobi`, `scip` and `ours`. It starts when it is first needed."""

    def __init__(self, solve, without_gurobi=False):
        self._solve, self._without_gurobi, self._pool = solve, without_gurobi, None

    def run(self, model, data, limit, threads):
        if self._pool is None:
            self._pool = multiprocessing.get_context("spawn").Pool(1)
            self._pool.apply(_warm_up, (self._solve, self._without_gurobi))
        pending = self._pool.apply_async(_measure, (self._solve, model, data, limit, threads))
        try:
            return pending.get(limit + _GRACE_SECONDS)
        except multiprocessing.TimeoutError:
            self.close()
            return Run(self._solve.__name__, limit, failure="hung or crashed")

    def close(self):
        if self._pool is not None:
            self._pool.terminate()
            self._pool = None
