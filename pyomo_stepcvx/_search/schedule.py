"""The order of the stages of `solve`. The search ends as soon as any stage settles the outcome."""

import math
from collections.abc import Iterator

from pyomo_stepcvx._formulate.big_m import with_indicators, with_tight_m
from pyomo_stepcvx._formulate.decomposition import decompose, decomposed_program
from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._search.stages import QUICK, THOROUGH, Settled, Stages
from pyomo_stepcvx._solvers.registry import Solver

# An outside solver's first turn, which ends easy models before larger subsets are paid for.
_FIRST_NODES = 20_000
_FIRST_SHARE = 0.25
_CAUSES = {
    Status.TIME_LIMIT: "Time ran out",
    Status.INTERRUPTED: "Interrupted",
    Status.FAILED: "The solvers could not close the gap",
}


def search(stages: Stages, solver: Solver, order: int) -> Status:
    """Afterwards `stages.record` holds the best point and bound."""
    try:
        _run(stages, solver, order)
        status = Status.FAILED
    except Settled as outcome:
        status = outcome.args[0]
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    record = stages.record
    if status not in _CAUSES:
        return status
    if record.is_closed:
        return Status.OPTIMAL
    if record.point is not None:
        record.note(f"{_CAUSES[status]}; this is the best point found.")
        return Status.FEASIBLE
    if record.bound == math.inf:
        record.note("That is a solver's word: we found no point, but have no proof of our own.")
        return Status.INFEASIBLE
    record.note(f"{_CAUSES[status]}, and no feasible point was found. Nothing was loaded.")
    return status


def _run(stages: Stages, solver: Solver, order: int) -> None:
    program = stages.program
    if not program.integer.any():
        _solve_continuous(stages, solver.auto if solver.name == "native" else solver)
        return
    outside = solver if solver.takes_integers else solver.auto
    outside.choose(program)
    root = stages.bound(min(order, 1), in_rounds=False) if len(program.steps) else None
    stages.find_points(root, QUICK)
    _branch_outside(stages, outside, root, order)


def _solve_continuous(stages: Stages, solver: Solver) -> None:
    stages.branch(stages.program, solver, "continuous")
    if solver.backend:
        stages.record.note("With nothing left to branch on, 'auto' was tried next.")
        stages.branch(stages.program, solver.auto, "continuous")


def _branch_outside(stages: Stages, solver: Solver, root: Relaxed | None, order: int) -> None:
    record = stages.record
    if root is None:
        forms = _forms(stages, solver, [])
    else:
        root_bound = record.bound
        first = stages.branch(_tight(stages), solver, "big-M", _FIRST_NODES, _FIRST_SHARE)
        full = stages.bound(order, in_rounds=True) if root.formulation.program.lifts else None
        stages.find_points(full or root, THOROUGH)
        is_weak = first.bound is None or first.bound < root_bound
        forms = _forms(stages, solver, [r for r in (full, root) if r and is_weak])
    for stage, program in forms:
        if record.bound == math.inf:
            break
        stages.branch(program, solver, stage, careful=stage == "strict")
    if record.bound == math.inf and root is None:
        # A solver's "infeasible" is passed on only after we have looked for a point ourselves.
        stages.find_points(stages.bound(0, in_rounds=False), THOROUGH)


def _forms(stages: Stages, solver: Solver, lifts: list[Relaxed]) -> Iterator[tuple[str, Program]]:
    """Each gets all the time that is left. The next is for a solver that stops short of a proof."""
    if decomposed := _decomposed(stages, solver, lifts):
        yield "decomposition", decomposed
    yield "big-M", _tight(stages)
    # The solver's proof did not survive our check, so its tolerances let something through.
    yield "strict", with_indicators(_tight(stages))


def _tight(stages: Stages) -> Program:
    return with_tight_m(stages.program, stages.record.objective)


def _decomposed(stages: Stages, solver: Solver, relaxations: list[Relaxed]) -> Program | None:
    """The strongest decomposition that the back end which ran big-M can take."""
    for relaxed in relaxations:
        if relaxed.formulation.program.lifts and relaxed.solution.duals is None:
            continue
        decomposition = decompose(relaxed.formulation, relaxed.solution)
        if decomposition.hulls:
            program = decomposed_program(_tight(stages), decomposition)
            try:
                if not solver.choose(stages.program).refusal(program):
                    return program
            except (SolverError, TooLargeError):
                pass
            stages.record.note("The decomposition is too large for the solver's licence.")
    return None
