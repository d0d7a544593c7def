"""`relax`: a valid bound, and the relaxed point."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._api.call import CONTRADICTORY, Call, check_whole, with_binary_indicators
from pyomo_stepcvx._api.duals import load_duals, wants_duals
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._formulate.formulation import Formulation, strengthen
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._presolve.reduction import Reduction, presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._search.relaxation import solve_relaxation
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._write.values import LiftedPoint


def relax(
    model: Any,
    *,
    order: int = 1,
    mixed_signs: bool = False,
    solver: str = "auto",
    time_limit: float | None = None,
    tee: bool = False,
    threads: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Bound the model's optimum by a convex relaxation, and load that relaxation's solution.

    A declared `CopositiveLift` or `RankOneHull` is used as it stands. Otherwise the model's sign
    indicators are found and strengthened. Only the variables' values change; integer variables
    are given fractional ones. An import `Suffix` named `dual` or `rc` is filled, at the cost of a
    second solve.

    Args:
        model: A Pyomo model with a linear or convex quadratic objective.
        order: Use every subset of at most this many rows. 0 is the model's own continuous
            relaxation.
        mixed_signs: Also use subsets in which some two-sided rows are flipped.
        solver: `"auto"`, `"native"`, `"clarabel"`, `"mosek"`, `"gurobi"`, `"scip"` or `"highs"`.
        time_limit: Seconds. When they run out, the bound is the best found so far.
        tee: Print the solvers' logs.
        threads: The most threads to use, in our code and in any solver.
        options: The named solver's own options, by its own names.

    Returns:
        The result; `bound` is what you came for.

    Raises:
        ModelError: The model or an argument cannot be used.
        SolverError: The solver that you named cannot run, or cannot take this model.
    """
    check_whole("order", order)
    call = Call(solver, time_limit, threads, options)
    try:
        program = call.read(model).program
        call.warn_if_order_is_ignored(order)
        as_written = order == 0 and call.parsed.declared is None
        reduced = (
            Reduction.identity(program) if as_written else presolve(with_binary_indicators(program))
        )
        if reduced is None:
            return call.result(CONTRADICTORY)
        call.clock.check()
        reduction = reduced.scaled()
        call.clock.check()
    except TimeoutError:
        return call.result(call.out_of_time())

    with call.solver, at_most(threads):
        relaxed = _solve(call, reduction, order, mixed_signs, tee)
        solution, notes = relaxed.solution, []
        if as_written and (count := len(program.logical_steps)):
            notes.append(f"{count:,} rows have no M, so at order 0 they constrain nothing.")
        if solution.point is None or solution.status is Status.FAILED:
            solution = replace(solution, objective=None)
        else:
            loaded = LiftedPoint(
                call.parsed, reduction, solution.point, relaxed.formulation, solution.matrices
            )
            loaded.load()
            if solution.status is Status.OPTIMAL and wants_duals(model):
                value = reduction.scaling.restore_solution(solution).objective
                notes += load_duals(model, call, order, mixed_signs, value)
            call.warn(advice.on_solution(call.parsed, loaded.point) if order else [])
    solution = replace(solution, notes=(*solution.notes, *notes), nodes=None)
    terms = abs(reduction.program.objective.constant)
    return call.result(solution, reduction.scaling.objective_unit, resolution(terms))


def _solve(call: Call, reduction: Reduction, order: int, mixed_signs: bool, tee: bool) -> Relaxed:
    def report(solved: Formulation, solution: Solution) -> None:
        subsets = sum(len(batch) for lift in solved.program.lifts for batch in lift.subsets)
        bound = call.reported(solution.bound, reduction.scaling.objective_unit)
        shown = "none" if bound is None else f"{bound:.8g}"
        print(f"{call.elapsed:.2f} s: {subsets:,} subsets, bound {shown}")

    def solved(formulation: Formulation) -> Relaxed:
        options = Options(time_limit=call.clock.remaining, tee=tee)
        return solve_relaxation(formulation, call.solver, options, report if tee else None)

    declared = call.parsed.declared
    formulation = strengthen(reduction, declared, order, mixed_signs)
    call.warn(advice.on_curvature(call.parsed, reduction, formulation))
    relaxed = solved(formulation)
    if relaxed.solution.status is not Status.FAILED or not _lifts_flat_rows(formulation):
        return relaxed
    # Without curvature, larger subsets may have no solution for a solver to converge to.
    declared = declared and [request.up_to_singles() for request in declared]
    singles = solved(strengthen(reduction, declared, min(order, 1), mixed_signs))
    both = (singles.solution, relaxed.solution)
    best = max(both, key=lambda s: -np.inf if s.bound is None else s.bound)
    notes = ("Larger subsets failed to converge; the point is that of single rows.", *both[0].notes)
    solution = replace(singles.solution, bound=best.bound, checked=best.checked, notes=notes)
    return replace(singles, solution=solution)


def _lifts_flat_rows(formulation: Formulation) -> bool:
    lifts = formulation.program.lifts
    return any(np.isin(lift.steps, formulation.flat_steps).any() for lift in lifts)
