"""`SolverFactory("stepcvx")`: solve a conic Pyomo model as it is written."""

import datetime
import io
import math
import time
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from pyomo.common.config import Bool, ConfigValue, In
from pyomo.common.tee import TeeStream
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_stepcvx._api.plugin_solution import PluginSolution
from pyomo_stepcvx._formulate.formulation import formulate
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Bools
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._model.version import VERSION
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._read.parser import read_model
from pyomo_stepcvx._search.rounds import Relaxed, solve_in_rounds
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.licences import LicenceRefused, not_installed, split_settings
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import SOLVERS, Solver

_TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.FEASIBLE: TerminationCondition.unknown,
    Status.FAILED: TerminationCondition.error,
}


class StepcvxConfig(BranchAndBoundConfig):
    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        backend = ConfigValue("auto", In(SOLVERS), "The solver that does the work.")
        relax = ConfigValue(False, Bool, "Treat integer variables as continuous.")
        self.backend: str = self.declare("backend", backend)
        self.relax_integrality: bool = self.declare("relax_integrality", relax)


class StepcvxSolver(SolverBase):
    """Linear, convex quadratic, second-order cone and `CopositiveLift` models, with duals."""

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
        started, stamp = time.monotonic(), datetime.datetime.now(datetime.timezone.utc)
        config = self.config(value=keywords, preserve_implicit=True)
        settings = config.solver_options.value()
        # The classic interface has no other way to pass these to one call.
        for name in settings.keys() & {"backend", "relax_integrality"}:
            config[name] = settings.pop(name)
        solver = Solver.named(config.backend, config.threads, settings)
        parsed = read_model(model)
        reduction = _as_written(parsed, config.relax_integrality).scaled()
        StaleFlagManager.mark_all_as_stale()
        limit = math.inf if config.time_limit is None else config.time_limit
        options = Options(
            time_limit=max(limit - (time.monotonic() - started), 0.0),
            tee=bool(config.tee),
            gap=Options.gap if config.rel_gap is None else config.rel_gap,
            absolute_gap=(config.abs_gap or 0.0) / reduction.scaling.objective_unit,
        )
        log = io.StringIO()
        if config.tee:
            # In a program with no console, `tee=True` stands for a stream that is `None`.
            streams = [stream for stream in config.tee if stream is not None]
            with TeeStream(log, *streams) as tee, redirect_stdout(tee.STDOUT):
                relaxed = _solve_as_written(parsed, reduction, solver, options)
        else:
            relaxed = _solve_as_written(parsed, reduction, solver, options)

        results = _results(parsed, reduction.scaling.restore_solution(relaxed.solution))
        results.solution_loader = PluginSolution(model, parsed, reduction, relaxed)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp = stamp
        results.timing_info.wall_time = time.monotonic() - started
        results.timing_info.timer = config.timer
        return results


class ClassicStepcvxSolver(LegacySolverWrapper, StepcvxSolver):
    """As with Pyomo's classic solvers, the arguments of one call do not outlast it."""

    def solve(self, model: Any, *args: Any, **keywords: Any) -> Any:
        time_limit, options = self.config.time_limit, self.options.value()
        own = {
            name: keywords.pop(name) for name in keywords.keys() & {"backend", "relax_integrality"}
        }
        self.options.update(options | own)
        try:
            return super().solve(model, *args, **keywords)
        finally:
            self.config.time_limit = time_limit
            self.options.reset()
            self.options.update(options)


SolverFactory.register("stepcvx", doc="Conic solver for models with sign indicators")(
    StepcvxSolver, ClassicStepcvxSolver
)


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


def _results(parsed: ParsedModel, solution: Solution) -> Results:
    results = Results()
    results.termination_condition = _TERMINATION[solution.status]
    if solution.at_limit:
        results.termination_condition = TerminationCondition.iterationLimit
    results.solution_status = SolutionStatus.noSolution
    results.extra_info.backend, results.extra_info.notes = solution.solver, solution.notes
    if solution.point is not None and solution.status is not Status.FAILED:
        optimal = solution.status is Status.OPTIMAL
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        if parsed.objective is not None and solution.objective is not None:
            results.incumbent_objective = parsed.sense * solution.objective
    if parsed.objective is not None:
        bound = -math.inf if solution.bound is None else solution.bound
        results.objective_bound = parsed.sense * bound
    return results
