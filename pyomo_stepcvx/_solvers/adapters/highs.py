"""HiGHS: linear programs, with or without integers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.adapters import tuning
from pyomo_stepcvx._solvers.adapters.integer_results import (
    in_user_units,
    integer_solution,
    whole_bounds,
)
from pyomo_stepcvx._solvers.adapters.objective_units import branching_unit
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.option_errors import bad_setting
from pyomo_stepcvx._solvers.options import Options

NAME = "highs"
# Any other status means FAILED.
STATUSES = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,
    "kUnbounded": Status.UNBOUNDED,
    "kTimeLimit": Status.TIME_LIMIT,
    "kInterrupt": Status.TIME_LIMIT,
    "kSolutionLimit": Status.FEASIBLE,
    "kIterationLimit": Status.FEASIBLE,
}

# Its callback does not count simplex iterations, so these are the nominal seconds between two
# calls on a small model.
_SECONDS_PER_CALL = 1 / 2000


def refusal(program: Program) -> str | None:
    if len(program.cones) or not all(f.is_linear for f in program.functions.values()):
        return "it takes only linear models"
    if count := len(program.logical_steps):
        return (
            f"it has no indicator constraints, and {count:,} of the rows have no finite M; "
            "bound their variables, or give big_m"
        )
    return None


def solve(program: Program, options: Options) -> Solution:
    clock, unit, integer = options.clock(), branching_unit(options), program.integer.any()
    highs = highspy.Highs()
    ours = {
        "output_flag": options.tee,
        "log_to_console": False,
        "time_limit": clock.remaining,
        "mip_rel_gap": 0.9 * options.gap,
        "mip_abs_gap": 0.9 * options.absolute_gap / unit,
        "random_seed": options.seed % 2**30,
        **tuning.HIGHS,
        **(tuning.HIGHS_CAREFUL if options.careful else {}),
    }
    for name, value in {**ours, **options.settings}.items():
        _set(highs, name, value)
    if highs.passModel(_linear_program(program, unit)) == highspy.HighsStatus.kError:
        return Solution(Status.FAILED, NAME, notes=("Solver 'highs' refused the model's data.",))
    if integer and options.start is not None:
        known = np.flatnonzero(~np.isnan(options.start)).astype(np.int32)
        highs.setSolution(len(known), known, options.start[known])
    _Watcher(program, clock, unit, options.exchange or Exchange()).attach(highs, options.tee)
    with clock.deferring_interrupts():
        highs.run()
    said, info = highs.getModelStatus().name, highs.getInfo()
    status = STATUSES.get(said, Status.FAILED)
    has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
    point = np.array(highs.getSolution().col_value) if has_point else None
    if integer:
        bound = info.mip_dual_bound if info.valid and info.mip_node_count >= 0 else -np.inf
    else:
        bound = info.objective_function_value if status is Status.OPTIMAL else -np.inf
    ending = Attempt(said, status, at_limit=status is Status.FEASIBLE)
    gap, bound = options.settings.get("mip_rel_gap", options.gap), in_user_units(bound, unit)
    solution = integer_solution(
        program, NAME, ending, point, bound, gap, unit, clock, options.absolute_gap
    )
    return replace(solution, nodes=max(info.mip_node_count, 0) if integer else None)


def _set(highs: Any, name: str, value: Any) -> None:
    try:
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError("it is of the wrong type, or out of range.")
    except (TypeError, ValueError) as error:
        raise bad_setting("HiGHS", name, value, dir(highspy.HighsOptions), error) from None


def _linear_program(program: Program, unit: float) -> Any:
    lp, rows, kinds = highspy.HighsLp(), program.all_rows, highspy.HighsVarType
    if flat := program.quadratics:
        # They have no squares, or `refusal` would have said so.
        slopes = sp.csr_array(np.array([function.linear(program.width) for function in flat]))
        added = Affine(slopes, np.array([function.constant for function in flat]))
        rows = LinearRows.stack([rows, LinearRows.nonpositive(added)])
    lp.num_row_, lp.num_col_ = len(rows), program.width
    lp.col_cost_ = program.objective.linear(program.width) / unit
    lp.offset_ = program.objective.constant / unit
    lp.col_lower_, lp.col_upper_ = whole_bounds(program)
    lp.row_lower_, lp.row_upper_ = rows.lower, rows.upper
    matrix, columns = lp.a_matrix_, rows.matrix.tocsc()
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    if program.integer.any():
        lp.integrality_ = [kinds.kInteger if i else kinds.kContinuous for i in program.integer]
    return lp


class _Watcher:
    """HiGHS's callbacks, in which it pauses, stops and trades points."""

    def __init__(self, program: Program, clock: Clock, unit: float, exchange: Exchange) -> None:
        self._clock, self._unit, self._exchange = clock, unit, exchange
        self._work, self._is_integer = 0.0, program.integer.any()
        self._per_call = _SECONDS_PER_CALL * (1 + program.all_rows.matrix.nnz / 2000)

    def attach(self, highs: Any, tee: bool) -> None:
        if tee:
            highs.cbLogging.subscribe(lambda event: print(event.message, end=""))
        if self._is_integer:
            highs.cbMipInterrupt.subscribe(self._report)
            highs.cbMipImprovingSolution.subscribe(self._take)
            highs.cbMipUserSolution.subscribe(self._give)
        else:
            highs.cbSimplexInterrupt.subscribe(self._wait)
            highs.cbIpmInterrupt.subscribe(self._wait)

    def _report(self, event: Any) -> None:
        self._work += self._per_call
        bound = in_user_units(event.data_out.mip_dual_bound, self._unit)
        self._exchange.report(self._work, event.data_out.mip_node_count, bound)
        self._wait(event)

    def _wait(self, event: Any) -> None:
        self._exchange.gate.pass_through()
        event.interrupt(self._clock.should_stop)

    def _take(self, event: Any) -> None:
        value = self._unit * event.data_out.objective_function_value
        self._exchange.found(np.array(event.data_out.mip_solution), value)

    def _give(self, event: Any) -> None:
        point = self._exchange.take_suggestion()
        if point is not None and not np.isnan(point).any():
            event.data_in.setSolution(point)
