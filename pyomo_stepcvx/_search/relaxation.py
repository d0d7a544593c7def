"""Solve a formulation with any solver: directly, or through the decomposition."""

from dataclasses import replace

from pyomo_stepcvx._formulate.decomposition import decompose, decomposed_program
from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._formulate.units import natural_units
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._search.rounds import Relaxed, Report, solve_in_rounds
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import choose, run, takes_lifts

_SHARE_FOR_THE_LIFT = 0.8
_AGREEMENT = 1e-3


def solve_relaxation(
    formulation: Formulation, solver: str, options: Options, report: Report | None = None
) -> Relaxed:
    """A solver without semidefinite cones gets the second-order cone program of §6.2."""
    if takes_lifts(solver) or not formulation.program.lifts:
        return solve_in_rounds(formulation, solver, options, report)
    choose(formulation.exact.relaxed(), solver)
    clock = options.clock()
    for_lift = replace(options, time_limit=_SHARE_FOR_THE_LIFT * options.time_limit, settings={})
    lifted = solve_in_rounds(formulation, "auto", for_lift, report)
    dual = lifted.solution
    if dual.duals is None or dual.status not in (Status.OPTIMAL, Status.TIME_LIMIT):
        note = f"{solver} was not run: {dual.solver}, solving the lift for F, ended {dual.status}."
        return replace(lifted, solution=replace(dual, notes=(*dual.notes, note)))

    program = decomposed_program(formulation.exact, decompose(lifted.formulation, dual)).relaxed()
    options = replace(options, time_limit=clock.remaining, units=natural_units(lifted.formulation))
    solution = _checked(run(program, solver, options), dual)
    note = f"{dual.solver} supplied F from the lift's dual; {solver} solved the decomposition."
    solution = replace(
        solution,
        status=dual.status if solution.status is Status.OPTIMAL else solution.status,
        matrices=dual.matrices,
        notes=(*dual.notes, note, *solution.notes),
    )
    return replace(lifted, solution=solution)


def _checked(solution: Solution, lift: Solution) -> Solution:
    """The decomposition's optimum is at most the lift's, whose bound has been checked."""
    assert lift.bound is not None and lift.objective is not None
    if solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.FAILED):
        if solution.bound is None:
            return solution
        if solution.bound <= lift.objective + _AGREEMENT * max(abs(lift.objective), 1.0):
            return replace(solution, bound=min(solution.bound, lift.bound))
    note = f"{solution.solver} did not confirm the lift's bound, so this one is {lift.solver}'s."
    return Solution(Status.FAILED, solution.solver, bound=lift.bound, notes=(*solution.notes, note))
