"""Mosek: every program, through the Optimizer API."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mosek
import numpy as np

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.adapters import tuning
from pyomo_stepcvx._solvers.adapters.integer_results import in_user_units, integer_solution
from pyomo_stepcvx._solvers.adapters.mosek_licence import (
    check_out_cones,
    is_about_the_licence,
    refused,
)
from pyomo_stepcvx._solvers.adapters.mosek_task import TRIANGLE, ConicTask
from pyomo_stepcvx._solvers.adapters.objective_units import branching_unit, conic_unit
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt, infeasible_if_proved
from pyomo_stepcvx._solvers.conic_form.epigraph import LinearObjective
from pyomo_stepcvx._solvers.conic_form.evidence import examine
from pyomo_stepcvx._solvers.conic_form.expansion import Size, expanded_size, require_room
from pyomo_stepcvx._solvers.conic_form.standard_form import standard_form
from pyomo_stepcvx._solvers.option_errors import bad_setting
from pyomo_stepcvx._solvers.options import Options

NAME = "mosek"
# The first of these tables that has an entry decides. Without one the status is FAILED.
PROBLEM_STATUSES = {
    mosek.prosta.prim_infeas: Status.INFEASIBLE,
    mosek.prosta.prim_and_dual_infeas: Status.INFEASIBLE,
    mosek.prosta.dual_infeas: Status.UNBOUNDED,
    mosek.prosta.prim_infeas_or_unbounded: Status.UNBOUNDED,
}
TERMINATIONS = {
    mosek.rescode.trm_max_time: Status.TIME_LIMIT,
    mosek.rescode.trm_user_callback: Status.TIME_LIMIT,
}
SOLUTION_STATUSES = {
    mosek.solsta.integer_optimal: Status.OPTIMAL,
    mosek.solsta.prim_feas: Status.FEASIBLE,
}

# A task that holds the dual has no point where the program has no bound, and the other way round.
_OF_THE_PRIMAL = {Status.INFEASIBLE: Status.UNBOUNDED, Status.UNBOUNDED: Status.INFEASIBLE}
_COUNTED = (
    mosek.rescode.trm_max_iterations,
    mosek.rescode.trm_mio_num_relaxs,
    mosek.rescode.trm_mio_num_branches,
    mosek.rescode.trm_num_max_num_int_solutions,
)
_PARAMETERS = {"MSK_IPAR_": mosek.iparam, "MSK_DPAR_": mosek.dparam, "MSK_SPAR_": mosek.sparam}
# Nominal: Mosek reports no measure of work that repeats.
_SECONDS_PER_RELAXATION = 0.002


def refusal(program: Program) -> str | None:
    is_dual = dual_is_smaller(program)

    def bytes_needed(size: Size) -> float:
        return 8 * (size.entries if is_dual else size.dense_rows) ** 2 + 200 * size.terms

    require_room(program, "Mosek", bytes_needed)
    return None


def dual_is_smaller(program: Program) -> bool:
    """By the work of factoring the dense blocks of Mosek's Schur complement, one for each `Y`."""
    sizes = [expanded_size(lift) for lift in program.lifts]
    return sum(size.entries**3 for size in sizes) < sum(size.dense_rows**3 for size in sizes)


def solve(program: Program, options: Options) -> Solution:
    clock = options.clock()
    # Mosek rejects quadratic terms beside cones, and advises cones for them in any case.
    linear = LinearObjective.of(program, options.start, options.expected_objective)
    form = standard_form(linear.program, TRIANGLE, options.near)
    if clock.should_stop:
        return Solution(clock.stop_status, NAME)
    try:
        with options.licences.environment(NAME) as environment, environment.Task() as task:
            check_out_cones(environment, program, options.settings)
            if program.integer.any():
                conic = ConicTask(task, form, branching_unit(options))
                return _search(linear, conic, options, clock)
            conic = ConicTask(task, form, conic_unit(form, options), dual_is_smaller(program))
            return linear.restore_solution(_attempt(conic, options, clock).solution(NAME, clock))
    except mosek.Error as error:
        if is_about_the_licence(error):
            raise refused(error) from None
        raise SolverError(
            f"Solver 'mosek' stopped with {error.errno}: {error.msg} Choose another."
        ) from error


def _attempt(conic: ConicTask, options: Options, clock: Clock) -> Attempt:
    task, form = conic.task, conic.form
    tuned = tuning.MOSEK_CONTINUOUS_CAREFUL if options.careful else tuning.MOSEK_CONTINUOUS
    code = _optimize(conic, tuned, options, clock)
    # A simplex method, chosen in the settings, leaves only a basic solution.
    which = mosek.soltype.itr if task.solutiondef(mosek.soltype.itr) else mosek.soltype.bas
    ending = _ending(task, which, code)
    if conic.is_dual:
        ending = replace(ending, status=_OF_THE_PRIMAL.get(ending.status, ending.status))
    if not task.solutiondef(which) or ending.status is Status.UNBOUNDED:
        return ending
    multipliers = conic.multipliers(which)
    if ending.status is Status.INFEASIBLE:
        return infeasible_if_proved(ending.said, form, multipliers)
    evidence = examine(form, conic.point(which), conic.unit * multipliers, options.rough)
    return replace(ending, evidence=evidence)


def _search(linear: LinearObjective, conic: ConicTask, options: Options, clock: Clock) -> Solution:
    program, task, unit, which = linear.original, conic.task, conic.unit, mosek.soltype.itg
    tuned: dict[str, Any] = {
        **(tuning.MOSEK_INTEGER_CAREFUL if options.careful else tuning.MOSEK_INTEGER),
        "MSK_DPAR_MIO_TOL_REL_GAP": options.gap,
    }
    if options.absolute_gap:
        tuned["MSK_DPAR_MIO_TOL_ABS_GAP"] = options.absolute_gap / unit
    if options.seed:
        tuned["MSK_IPAR_MIO_SEED"] = options.seed % 2**30
    # Mosek completes a start, but only from values for all of the integers.
    if options.start is not None and not np.isnan(options.start[program.integer]).any():
        task.putxx(which, np.nan_to_num(linear.extend(options.start)))
        tuned["MSK_IPAR_MIO_CONSTRUCT_SOL"] = "MSK_ON"
    ending = _ending(task, which, _optimize(conic, tuned, options, clock))
    found = task.solutiondef(which) and task.getsolsta(which) in SOLUTION_STATUSES
    gap = task.getdouparam(mosek.dparam.mio_tol_rel_gap)
    bound = -math.inf
    if task.getintinf(mosek.iinfitem.mio_obj_bound_defined) > 0:
        bound = in_user_units(task.getdouinf(mosek.dinfitem.mio_obj_bound), unit)
    elif ending.status is Status.OPTIMAL:
        # Presolve finished the search, so the status is all that Mosek reports.
        value = unit * task.getprimalobj(which)
        bound = value - max(gap * abs(value), unit * task.getdouparam(mosek.dparam.mio_tol_abs_gap))
    point = conic.point(which) if found else None
    solution = integer_solution(
        program, NAME, ending, point, bound, gap, unit, clock, options.absolute_gap
    )
    return replace(solution, nodes=task.getintinf(mosek.iinfitem.mio_num_relax))


def _optimize(conic: ConicTask, tuned: Mapping[str, Any], options: Options, clock: Clock) -> Any:
    task, unit, asked = conic.task, conic.unit, dict(tuned)
    if math.isfinite(clock.remaining):
        asked["MSK_DPAR_OPTIMIZER_MAX_TIME"] = clock.remaining
    if options.threads:
        asked["MSK_IPAR_NUM_THREADS"] = options.threads
    for name, value in {**asked, **options.settings}.items():
        _set(task, name, value)
    if options.tee:
        task.set_Stream(mosek.streamtype.log, sys.stdout.write)

    def callback(caller: Any, reals: Any, counts: Any, long_counts: Any) -> int:
        if options.exchange and conic.form.program.integer.any():
            bound, nodes = -math.inf, counts[mosek.iinfitem.mio_num_relax]
            if counts[mosek.iinfitem.mio_obj_bound_defined] > 0:
                bound = in_user_units(reals[mosek.dinfitem.mio_obj_bound], unit)
            options.exchange.report(nodes * _SECONDS_PER_RELAXATION, nodes, bound)
            options.exchange.gate.pass_through()
        return int(clock.should_stop)

    task.set_InfoCallback(callback)
    with clock.deferring_interrupts():
        return task.optimize()


def _ending(task: Any, which: Any, code: Any) -> Attempt:
    if not task.solutiondef(which):
        return Attempt(str(code), TERMINATIONS.get(code, Status.FAILED), at_limit=code in _COUNTED)
    problem, solution = task.getprosta(which), task.getsolsta(which)
    status = PROBLEM_STATUSES.get(problem) or TERMINATIONS.get(code)
    if status is None and which == mosek.soltype.itg:
        status = Status.FEASIBLE if code in _COUNTED else SOLUTION_STATUSES.get(solution)
    return Attempt(f"{solution} ({code})", status or Status.FAILED, at_limit=code in _COUNTED)


def _set(task: Any, name: str, value: Any) -> None:
    try:
        task.putparam(name, str(int(value) if isinstance(value, bool) else value))
    except mosek.Error as error:
        known = [
            prefix + repr(parameter).split(".")[-1].upper()
            for prefix, kind in _PARAMETERS.items()
            for parameter in kind.values
        ]
        raise bad_setting("Mosek", name, value, known, error) from None
