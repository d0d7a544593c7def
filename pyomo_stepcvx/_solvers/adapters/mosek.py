"""Mosek: every program, through the Optimizer API."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import mosek
import numpy as np

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.adapters.integer_results import in_user_units, integer_solution
from pyomo_stepcvx._solvers.adapters.mosek_task import TRIANGLE, ConicTask
from pyomo_stepcvx._solvers.adapters.objective_units import branching_unit, conic_unit
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt, infeasible_if_proved
from pyomo_stepcvx._solvers.conic_form.epigraph import LinearObjective
from pyomo_stepcvx._solvers.conic_form.evidence import examine
from pyomo_stepcvx._solvers.conic_form.expansion import require_room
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

_SAFER = {
    "MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 1e-10,
    "MSK_DPAR_INTPNT_CO_TOL_DFEAS": 1e-10,
    "MSK_DPAR_INTPNT_TOL_REL_STEP": 0.9,
    "MSK_IPAR_PRESOLVE_USE": "MSK_PRESOLVE_MODE_OFF",
}
_PARAMETERS = {"MSK_IPAR_": mosek.iparam, "MSK_DPAR_": mosek.dparam, "MSK_SPAR_": mosek.sparam}


def refusal(program: Program) -> str | None:
    # The Schur complement is dense on the rows that involve `Y`.
    require_room(program, "Mosek", lambda size: 8 * size.dense_rows**2 + 200 * size.terms)
    return None


def solve(program: Program, options: Options) -> Solution:
    clock = options.clock()
    # Mosek rejects quadratic terms beside cones, and advises cones for them in any case.
    linear = LinearObjective.of(program)
    form = standard_form(linear.program, TRIANGLE, options.near)
    if clock.should_stop:
        return Solution(clock.stop_status, NAME)
    try:
        with mosek.Task() as task:
            if program.integer.any():
                conic = ConicTask(task, form, branching_unit(options))
                return _search(program, conic, options, clock)
            attempt = _attempt(ConicTask(task, form, conic_unit(form, options)), options, clock)
            return linear.restore_solution(attempt.solution(NAME, clock))
    except mosek.Error as error:
        raise SolverError(
            f"Solver 'mosek' stopped with {error.errno}: {error.msg} Choose another."
        ) from error


def _attempt(conic: ConicTask, options: Options, clock: Clock) -> Attempt:
    task, form = conic.task, conic.form
    tuning = {"MSK_IPAR_INTPNT_BASIS": "MSK_BI_NEVER", **(_SAFER if options.careful else {})}
    code = _optimize(conic, tuning, options, clock)
    # A simplex method, chosen in the settings, leaves only a basic solution.
    which = mosek.soltype.itr if task.solutiondef(mosek.soltype.itr) else mosek.soltype.bas
    ending = _ending(task, which, code)
    if not task.solutiondef(which) or ending.status is Status.UNBOUNDED:
        return ending
    multipliers = conic.multipliers(which)
    if ending.status is Status.INFEASIBLE:
        return infeasible_if_proved(ending.said, form, multipliers)
    evidence = examine(form, conic.point(which), conic.unit * multipliers, options.rough)
    return Attempt(ending.said, ending.status, evidence)


def _search(program: Program, conic: ConicTask, options: Options, clock: Clock) -> Solution:
    task, unit, which = conic.task, conic.unit, mosek.soltype.itg
    tuning: dict[str, Any] = {
        "MSK_DPAR_MIO_TOL_REL_GAP": options.gap,
        "MSK_DPAR_MIO_TOL_ABS_RELAX_INT": 1e-7,
        "MSK_IPAR_MIO_SEED": options.seed % 2**30,
    }
    if options.node_limit is not None:
        tuning["MSK_IPAR_MIO_MAX_NUM_RELAXS"] = options.node_limit
    # Mosek completes a start, but only from values for all of the integers.
    if options.start is not None and not np.isnan(options.start[program.integer]).any():
        task.putxx(which, np.nan_to_num(LinearObjective.of(program).extend(options.start)))
        tuning["MSK_IPAR_MIO_CONSTRUCT_SOL"] = "MSK_ON"
    ending = _ending(task, which, _optimize(conic, tuning, options, clock))
    found = task.solutiondef(which) and task.getsolsta(which) in SOLUTION_STATUSES
    gap = task.getdouparam(mosek.dparam.mio_tol_rel_gap)
    bound = -math.inf
    if task.getintinf(mosek.iinfitem.mio_obj_bound_defined) > 0:  # pragma: no cover
        bound = in_user_units(task.getdouinf(mosek.dinfitem.mio_obj_bound), unit)
    elif ending.status is Status.OPTIMAL:
        # Presolve finished the search, so the status is all that Mosek reports.
        value = unit * task.getprimalobj(which)
        bound = value - gap * abs(value)
    point = conic.point(which) if found else None
    return integer_solution(program, NAME, ending, point, bound, gap, unit, clock)


def _optimize(conic: ConicTask, tuning: Mapping[str, Any], options: Options, clock: Clock) -> Any:
    task, unit = conic.task, conic.unit
    ours = {
        "MSK_DPAR_OPTIMIZER_MAX_TIME": clock.remaining if math.isfinite(clock.remaining) else -1,
        "MSK_IPAR_NUM_THREADS": options.threads or 0,
    }
    for name, value in {**ours, **tuning, **options.settings}.items():
        _set(task, name, value)
    if options.tee:
        task.set_Stream(mosek.streamtype.log, sys.stdout.write)

    def callback(caller: Any, reals: Any, counts: Any, long_counts: Any) -> int:
        if clock.wants_report and conic.form.program.integer.any():
            incumbent, bound = math.inf, -math.inf
            if counts[mosek.iinfitem.mio_num_int_solutions] > 0:
                incumbent = in_user_units(reals[mosek.dinfitem.mio_obj_int], unit)
            if counts[mosek.iinfitem.mio_obj_bound_defined] > 0:
                bound = in_user_units(reals[mosek.dinfitem.mio_obj_bound], unit)
            clock.report(incumbent, bound)
        return int(clock.should_stop)

    task.set_InfoCallback(callback)
    with clock.deferring_interrupts():
        return task.optimize()


def _ending(task: Any, which: Any, code: Any) -> Attempt:
    if not task.solutiondef(which):
        return Attempt(str(code), TERMINATIONS.get(code, Status.FAILED))
    problem, solution = task.getprosta(which), task.getsolsta(which)
    status = PROBLEM_STATUSES.get(problem) or TERMINATIONS.get(code)
    if status is None and which == mosek.soltype.itg:
        status = SOLUTION_STATUSES.get(solution)
    return Attempt(f"{solution} ({code})", status or Status.FAILED)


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
