"""`relax`: a valid bound, and the relaxed point."""

from typing import Any

import numpy as np

from pyomo_stepcvx._api.call import Call, check_whole, with_binary_indicators
from pyomo_stepcvx._api.duals import load_duals, wants_duals
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._formulate.formulation import Formulation, strengthen
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._presolve.reduction import Reduction, presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._search.relaxation import solve_relaxation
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
        solver: `"auto"`, `"native"`, `"clarabel"`, `"mosek"`, `"gurobi"` or `"scip"`.
        time_limit: Seconds. When they run out, the bound is the best found so far.
        tee: Print the solvers' logs.

    Returns:
        The result; `bound` is what you came for.

    Raises:
        ModelError: The model or an argument cannot be used.
        SolverError: The solver that you named cannot run, or cannot take this model.
    """
    check_whole("order", order)
    call = Call(model, solver, time_limit)
    call.warn_if_order_is_ignored(order)
    parsed, program = call.parsed, call.parsed.program
    notes = []
    if order == 0 and parsed.declared is None:
        reduction: Reduction | None = Reduction.identity(program)
        if count := len(program.logical_steps):
            notes.append(f"{count:,} rows have no M, so at order 0 they constrain nothing.")
    else:
        reduction = presolve(with_binary_indicators(program))
    if reduction is None:
        return call.contradiction()

    formulation = strengthen(reduction, parsed.declared, order, mixed_signs)
    call.warn(advice.on_curvature(parsed, reduction, formulation))

    def report(solved: Formulation, solution: Solution) -> None:
        subsets = sum(len(batch) for lift in solved.program.lifts for batch in lift.subsets)
        bound = "none" if solution.bound is None else f"{parsed.sense * solution.bound:.8g}"
        print(f"{call.elapsed:.2f} s: {subsets:,} subsets, bound {bound}")

    options = Options(time_limit=call.remaining, tee=tee)
    relaxed = solve_relaxation(formulation, solver, options, report if tee else None)
    bounds = [relaxed.solution.bound]
    if relaxed.solution.status is Status.FAILED and _lifts_flat_rows(formulation):
        # Without curvature, larger subsets may have no solution for a solver to converge to.
        notes.append("Larger subsets failed to converge; the point is that of single rows.")
        declared = parsed.declared and [r.up_to_singles() for r in parsed.declared]
        singles = strengthen(reduction, declared, min(order, 1), mixed_signs)
        relaxed = solve_relaxation(singles, solver, Options(time_limit=call.remaining, tee=tee))
    solution = relaxed.solution
    notes += solution.notes
    bound = max((b for b in (*bounds, solution.bound) if b is not None), default=None)
    if solution.point is None or solution.status is Status.FAILED:
        return call.result(solution.status, solution.solver, None, bound, notes)

    loaded = LiftedPoint(parsed, reduction, solution.point, relaxed.formulation, solution.matrices)
    loaded.load()
    if solution.status is Status.OPTIMAL and wants_duals(model):
        notes += load_duals(model, call, order, mixed_signs, solver, solution)
    if order:
        call.warn(advice.on_binding_m(parsed, loaded.point))
    return call.result(solution.status, solution.solver, solution.objective, bound, notes)


def _lifts_flat_rows(formulation: Formulation) -> bool:
    lifts = formulation.program.lifts
    return any(np.isin(lift.steps, formulation.flat_steps).any() for lift in lifts)
