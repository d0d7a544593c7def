"""The order of the stages of `solve`. The search ends as soon as any stage settles the outcome."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._formulate.big_m import with_indicators, with_tight_m
from pyomo_stepcvx._formulate.decomposition import decompose, decomposed_program
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._search.path import plan_path
from pyomo_stepcvx._search.points.many_scenarios import has_many_scenarios
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._search.stages import QUICK, THOROUGH, Effort, Settled, Stages
from pyomo_stepcvx._search.tree_stage import grow_tree
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import KERNELS

# An outside solver's first turn, which ends easy models before larger subsets are paid for.
_FIRST_NODES = 20_000
_FIRST_SHARE = 0.25
# Numba and the cached kernel take up to this long to load, once in a process.
_SECONDS_TO_LOAD = 1.0
_QUICK_LIFT = 60
_CAUSES = {
    Status.TIME_LIMIT: "Time ran out",
    Status.INTERRUPTED: "Interrupted",
    Status.FAILED: "The solvers could not close the gap",
}


def search(stages: Stages, solver: Solver, order: int, executor: Executor | None) -> Status:
    """Afterwards `stages.record` holds the best point and bound."""
    try:
        _run(stages, solver, order, executor)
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
    if record.bound == math.inf and status is Status.FAILED:
        record.note("That is a solver's word: we found no point, but have no proof of our own.")
        return Status.INFEASIBLE
    record.note(f"{_CAUSES[status]}, and no feasible point was found. Nothing was loaded.")
    return status


def _run(stages: Stages, solver: Solver, order: int, executor: Executor | None) -> None:
    program, path = stages.program, plan_path(stages.program, solver)
    outside = solver if solver.takes_integers else solver.auto
    if executor is not None and not path.uses_tree:
        stages.record.note(f"The executor was not used: {path.sentence}")
    if not program.integer.any():
        _solve_continuous(stages, solver.auto if solver.backend is NATIVE else solver)
        return
    if path.uses_tree:
        _branch_natively(stages, solver, order, executor)
        stages.record.note("The tree left some nodes open, so an outside solver was tried next.")
    elif solver.backend is NATIVE:
        stages.record.note(path.sentence)
    outside.choose(program)
    _branch_outside(stages, outside, order)


def _root(stages: Stages, order: int) -> Relaxed | None:
    """A first bound and a first point, unless the lift is large and big-M can start without."""
    program = stages.program
    is_large = len(program.objective.curved_columns) > _QUICK_LIFT
    can_wait = np.isfinite(program.steps.big_m).all() and not has_many_scenarios(program)
    if not len(program.steps) or (is_large and can_wait):
        return None
    root = stages.bound(min(order, 1), in_rounds=False)
    stages.find_points(root, QUICK)
    return root


def _branch_natively(stages: Stages, solver: Solver, order: int, executor: Executor | None) -> None:
    def is_ready() -> bool:
        return KERNELS.is_loaded or (stages.time_left > _SECONDS_TO_LOAD and KERNELS.ready())

    KERNELS.start()
    if solver.backend not in (None, NATIVE) or has_many_scenarios(stages.program) or not is_ready():
        _root(stages, order)
    if solver.backend is not NATIVE and not is_ready():
        stages.record.note("An outside solver branched while the tree's kernel was not yet ready.")
        stages.branch(_tight(stages), solver.auto, "big-M", optional=True, until=is_ready)

    def find_points(effort: Effort) -> None:
        stages.find_points(stages.bound(min(order, 1), in_rounds=False, rough=True), effort)

    def at_half_time() -> None:
        single, full = _strongest_bounds(stages, order, rough=True)
        stages.find_points(full or single, THOROUGH)

    grow_tree(stages, solver.threads, executor, find_points, at_half_time)


def _solve_continuous(stages: Stages, solver: Solver) -> None:
    stages.branch(stages.program, solver, "continuous")
    if solver.backend:
        stages.record.note("With nothing left to branch on, 'auto' was tried next.")
        stages.branch(stages.program, solver.auto, "continuous")


def _branch_outside(stages: Stages, solver: Solver, order: int) -> None:
    """After a first turn, each form gets all the time left, unless its solver stops short."""
    program, record, root = stages.program, stages.record, _root(stages, order)
    if len(program.steps) and not has_many_scenarios(program):
        first = stages.branch(_tight(stages), solver, "big-M", _FIRST_NODES, _FIRST_SHARE)
        single, full = _strongest_bounds(stages, order)
        stages.find_points(full or single or root, THOROUGH)
        # Cones cost more a node, and pay only where big-M has not got as far as single rows.
        if single and _bound_of(first) < _bound_of(single.solution) and record.bound < math.inf:
            same = replace(solver, backend=solver.backend or solver.choose(_tight(stages)))
            for decomposed in _decomposed(stages, [full, single] if full else [single]):
                stages.branch(decomposed, same, "decomposition", optional=True)
    if record.bound < math.inf:
        stages.branch(_tight(stages), solver, "big-M")
    if record.bound < math.inf:
        # The solver's proof did not survive our check, so its tolerances let something through.
        stages.branch(with_indicators(_tight(stages)), solver, "strict", careful=True)
    if record.bound == math.inf and not len(program.steps):
        # A solver's "infeasible" is passed on only after we have looked for a point ourselves.
        stages.find_points(stages.bound(0, in_rounds=False), THOROUGH)


def _bound_of(solution: Solution) -> float:
    return -math.inf if solution.bound is None else solution.bound


def _strongest_bounds(
    stages: Stages, order: int, rough: bool = False
) -> tuple[Relaxed | None, Relaxed | None]:
    """Order 1 and then the order asked for, each in rounds until its bound stops moving."""
    single = stages.bound(min(order, 1), in_rounds=True, rough=rough)
    has_lifts = single is not None and bool(single.formulation.program.lifts)
    if order <= 1 or not has_lifts or has_many_scenarios(stages.program):
        return single, None
    return single, stages.bound(order, in_rounds=True, rough=rough)


def _tight(stages: Stages) -> Program:
    return with_tight_m(stages.program, stages.record.objective)


def _decomposed(stages: Stages, relaxations: list[Relaxed]) -> Iterator[Program]:
    for relaxed in relaxations:
        if relaxed.formulation.program.lifts and relaxed.solution.duals is None:
            continue
        if (decomposition := decompose(relaxed.formulation, relaxed.solution)).hulls:
            yield decomposed_program(_tight(stages), decomposition)
