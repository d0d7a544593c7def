"""`SolverFactory("stepcvx")`: search a model that has integers, and solve any other as written."""

import datetime
import io
import math
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.config import Bool, ConfigValue, In
from pyomo.common.tee import TeeStream
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._api.plugin_solution import PluginSolution
from pyomo_stepcvx._api.result import termination
from pyomo_stepcvx._api.searching.infeasibility import hints
from pyomo_stepcvx._api.searching.model_search import Wishes, search_model
from pyomo_stepcvx._api.searching.prices import priced
from pyomo_stepcvx._formulate.formulation import formulate
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Bools
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._model.version import VERSION
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.indicators import find_indicators, with_curvature_in_sight
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._read.parser import read_model
from pyomo_stepcvx._search.rounds import Relaxed, solve_in_rounds
from pyomo_stepcvx._search.search import Request
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.licences import LicenceRefused, not_installed, split_settings
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import SOLVERS, Solver

_OWN = {"backend", "relax_integrality"}


class StepcvxConfig(BranchAndBoundConfig):
    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        backend = ConfigValue("auto", In(SOLVERS), "The solver that does the work.")
        relax = ConfigValue(False, Bool, "Treat integer variables as continuous.")
        self.backend: str = self.declare("backend", backend)
        self.relax_integrality: bool = self.declare("relax_integrality", relax)


class StepcvxSolver(SolverBase):
    """Linear, convex quadratic, conic and `CopositiveLift` models, with or without integers."""

    CONFIG = StepcvxConfig()

    def available(self) -> Availability:
        """Whether the back end can run just now. Its licence is borrowed for a moment."""
        settings = self.config.solver_options.value()
        name = settings.pop("backend", self.config.backend)
        if not_installed(name):
            return Availability.NotFound
        with split_settings(name, settings)[0] as licences:
            try:
                is_limited = licences.is_limited(name)
            except LicenceRefused:
                return Availability.BadLicense
        return Availability.LimitedLicense if is_limited else Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in VERSION.split(".")[:3])

    def solve(self, model: Any, **keywords: Any) -> Results:
        results = self._solve(model, **keywords)
        config = results.solver_config
        optimal = results.solution_status is SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise NoOptimalSolutionError()
        if config.load_solutions:
            if results.solution_loader.get_number_of_solutions():
                results.solution_loader.load_solution()
            elif not isinstance(self, LegacySolverWrapper):
                raise NoFeasibleSolutionError()
        return results

    def _solve(self, model: Any, **keywords: Any) -> Results:
        stamp = datetime.datetime.now(datetime.timezone.utc)
        config = self.config(value=keywords, preserve_implicit=True)
        settings = config.solver_options.value()
        # The classic interface has no other way to pass these to one call.
        for name in settings.keys() & _OWN:
            config[name] = settings.pop(name)
        call = Call(config.backend, config.time_limit, config.threads, settings)
        log = io.StringIO()
        if config.tee:
            # In a program with no console, `tee=True` stands for a stream that is `None`.
            streams = [stream for stream in config.tee if stream is not None]
            with TeeStream(log, *streams) as tee, redirect_stdout(tee.STDOUT):
                results = _read_and_solve(model, call, config)
        else:
            results = _read_and_solve(model, call, config)
        if isinstance(self, LegacySolverWrapper):
            # The classic results have no place for notes.
            call.issue_warnings(stacklevel=5)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp = stamp
        results.timing_info.wall_time = call.elapsed
        results.timing_info.timer = config.timer
        return results


class ClassicStepcvxSolver(LegacySolverWrapper, StepcvxSolver):
    """As with Pyomo's classic solvers, the arguments of one call do not outlast it."""

    def solve(self, model: Any, *args: Any, **keywords: Any) -> Any:
        time_limit, options = self.config.time_limit, self.options.value()
        own = {name: keywords.pop(name) for name in keywords.keys() & _OWN}
        # The search starts from the model's values whether or not it is asked to.
        keywords.pop("warmstart", None)
        self.options.update(options | own)
        try:
            return super().solve(model, *args, **keywords)
        finally:
            self.config.time_limit = time_limit
            self.options.reset()
            self.options.update(options)

    def warm_start_capable(self) -> bool:
        return True


SolverFactory.register("stepcvx", doc="Conic solver for models with sign indicators")(
    StepcvxSolver, ClassicStepcvxSolver
)


def _read_and_solve(model: Any, call: Call, config: Any) -> Results:
    gap = Options.gap if config.rel_gap is None else config.rel_gap
    parsed = read_model(model, staircases=not config.relax_integrality)
    if not config.relax_integrality:
        if _can_be_searched(parsed.program):
            call.parsed = with_curvature_in_sight(model, find_indicators(parsed))
            return _search(model, call, gap, config)
        if parsed.spellings:
            parsed = read_model(model)
    reduction = _as_written(parsed, config.relax_integrality).scaled()
    StaleFlagManager.mark_all_as_stale()
    options = Options(
        time_limit=call.clock.remaining,
        tee=bool(config.tee),
        gap=gap,
        absolute_gap=(config.abs_gap or 0.0) / reduction.scaling.objective_unit,
    )
    relaxed = _solve_as_written(parsed, reduction, call.solver, options)
    solution = reduction.scaling.restore_solution(relaxed.solution)
    if solution.point is not None and solution.objective is not None:
        objective = solution.objective + parsed.unrepaired(solution.point)
        solution = replace(solution, objective=objective)
    results = _results(parsed, solution)
    results.solution_loader = PluginSolution.of(model, parsed, reduction, relaxed)
    return results


def _can_be_searched(program: Program) -> bool:
    """The search takes every indicator for a binary, and here no domain may change."""
    is_whole = program.integer | ((program.lower == program.upper) & np.isin(program.lower, (0, 1)))
    return bool(program.integer.any() and is_whole[program.steps.indicator].all())


def _search(model: Any, call: Call, gap: float, config: Any) -> Results:
    program, request = call.parsed.program, Request(call.solver, gap=gap)
    wishes = Wishes(config.abs_gap or 0.0, tee=bool(config.tee))
    StaleFlagManager.mark_all_as_stale()
    with call.solver:
        found = search_model(call, program, request, wishes)
        loader, notes = priced(model, call, program, found.point)
        if found.solution.status is Status.INFEASIBLE:
            notes += hints(call, program, request)
    solution, branches = found.solution, call.solver.backend and call.solver.takes_integers
    objective, bound = (x and x * found.unit for x in (solution.objective, solution.bound))
    solution = replace(
        solution,
        objective=objective,
        bound=bound,
        solver=call.solver.name if branches else solution.solver,
        notes=(*solution.notes, *notes, *call.warnings),
    )
    results = _results(call.parsed, solution, found.stopped_by)
    results.solution_loader = loader
    return results


def _as_written(parsed: ParsedModel, relax_integrality: bool) -> Reduction:
    program = parsed.program.relaxed() if relax_integrality else parsed.program
    if parsed.lifts and program.integer.any():
        name = parsed.variables[program.integer.argmax()].name
        raise ModelError(
            f"CopositiveLift '{parsed.lifts[0][0].name}' is semidefinite, and no solver takes "
            f"that with integer variables such as '{name}'. Use pyomo_stepcvx.solve for an integer "
            "solution; or pyomo_stepcvx.relax, or relax_integrality=True, for the bound."
        )
    _check_products_are_replaced(parsed, program.integer)
    return Reduction.identity(program)


def _solve_as_written(
    parsed: ParsedModel, reduction: Reduction, solver: Solver, options: Options
) -> Relaxed:
    declared = [request.reduced(reduction) for request in parsed.declared or ()]
    formulation = formulate(reduction.program, (), declared, tighten=False)
    with solver, at_most(solver.threads):
        if formulation.program.lifts:
            return solve_in_rounds(formulation, solver, options)
        return Relaxed(formulation, run(reduction.program, solver, options))


def _check_products_are_replaced(parsed: ParsedModel, integer: Bools) -> None:
    """With a continuous `z`, a row with no M is nonconvex, unless a lift or hull relaxes it."""
    program, steps = parsed.program, parsed.program.steps
    covered = integer | (program.lower == 1) | (program.upper == 0)
    in_hulls = {id(z) for hull in parsed.hulls for z in hull._indicators}
    if in_hulls:
        covered |= np.array([id(variable) in in_hulls for variable in parsed.variables], dtype=bool)
    for _, request in parsed.lifts:
        covered[steps.indicator[request.labels]] = True
    for label in np.flatnonzero(np.isinf(steps.big_m) & ~covered[steps.indicator]).tolist():
        raise ModelError(
            f"'{parsed.step_name(label)}' has no M and a continuous indicator, which is "
            "nonconvex. Give it a big_m or a CopositiveLift, or use pyomo_stepcvx.relax."
        )


def _results(parsed: ParsedModel, solution: Solution, stopped_by: Status | None = None) -> Results:
    results = Results()
    results.termination_condition = termination(solution, stopped_by)
    results.solution_status = SolutionStatus.noSolution
    results.extra_info.backend = solution.solver
    results.extra_info.notes = (*solution.notes, *(repair.sentence for repair in parsed.repairs))
    if solution.point is not None and solution.status is not Status.FAILED:
        optimal = solution.status is Status.OPTIMAL
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        if parsed.objective is not None and solution.objective is not None:
            results.incumbent_objective = parsed.reported(solution.objective)
    if parsed.objective is not None:
        bound = -math.inf if solution.bound is None else solution.bound
        results.objective_bound = parsed.reported(bound)
    return results
