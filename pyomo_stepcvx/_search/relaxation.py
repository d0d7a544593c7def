"""Solve a formulation with any solver: directly, or through the decomposition."""

from dataclasses import replace

from pyomo_stepcvx._formulate.decomposition import decompose, decomposed_program
from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.tolerances import AGREEMENT
from pyomo_stepcvx._search.rounds import Relaxed, Report, solve_in_rounds
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

_SHARE_FOR_THE_LIFT = 0.8


def solve_relaxation(
    formulation: Formulation, solver: Solver, options: Options, report: Report | None = None
) -> Relaxed:
    """A solver without semidefinite cones gets the decomposition, a second-order cone program."""
    if solver.takes_lifts or not formulation.program.lifts:
        return solve_in_rounds(formulation, solver, options, report)
    solver.choose(formulation.exact.relaxed())
    clock, name = options.clock(), solver.name
    for_lift = replace(options, time_limit=_SHARE_FOR_THE_LIFT * options.time_limit)
    lifted = solve_in_rounds(formulation, solver.auto, for_lift, report)
    dual = lifted.solution
    if dual.duals is None or dual.status not in (Status.OPTIMAL, Status.TIME_LIMIT):
        note = f"{name} was not run: {dual.solver}, solving the lift for F, ended {dual.status}."
        return replace(lifted, solution=replace(dual, notes=(*dual.notes, note)))

    program = decomposed_program(formulation.exact, decompose(lifted.formulation, dual)).relaxed()
    solution = _checked(run(program, solver, replace(options, time_limit=clock.remaining)), dual)
    note = f"{dual.solver} supplied F from the lift's dual; {name} solved the decomposition."
    solution = replace(
        solution,
        status=dual.status if solution.status is Status.OPTIMAL else solution.status,
        matrices=dual.matrices,
        notes=(*dual.notes, note, *solution.notes),
    )
    return replace(lifted, solution=solution)


def _checked(solution: Solution, lift: Solution) -> Solution:
    """The decomposition's optimum is at most the lift's. Capped there, its bound is as sure."""
    assert lift.objective is not None
    was_stopped = solution.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    if was_stopped and solution.bound is None:
        return replace(solution, bound=lift.bound, checked=lift.checked)
    has_answer = solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED)
    ceiling = lift.objective + AGREEMENT * max(abs(lift.objective), 1.0)
    if has_answer and solution.bound is not None and solution.bound <= ceiling:
        if lift.bound is None:
            return solution
        return replace(solution, bound=min(solution.bound, lift.bound), checked=lift.checked)
    note = f"{solution.solver} did not confirm the lift's bound, so this one is {lift.solver}'s."
    notes = (*solution.notes, note)
    return Solution(
        Status.FAILED, solution.solver, bound=lift.bound, notes=notes, checked=lift.checked
    )
