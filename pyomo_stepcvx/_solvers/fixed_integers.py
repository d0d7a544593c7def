"""The one route to the best continuous values for given integer ones."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.parallel_rows import tightest
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._presolve.substitution import Substitution, fixing, substituted_rows
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

# From this many steps, and this many for each variable, few of them bind.
_MANY_STEPS, _STEPS_PER_VARIABLE = 3000, 20
# They are then added in batches of this many for each variable, and some more.
_BATCH_PER_VARIABLE, _BATCH_BEYOND = 3, 50


def has_many_rows(program: Program) -> bool:
    continuous = int((~program.integer).sum())
    return len(program.steps) >= max(_MANY_STEPS, _STEPS_PER_VARIABLE * continuous)


def solve_with_integers_of(
    program: Program, values: Floats, solver: Solver, clock: Clock
) -> Solution:
    """The integers are substituted, so no M is left to leak. The bound holds for these integers.

    Where steps are many, the continuous `values` say which to begin with.
    """
    rest, steps = ContinuousPart(program, values, solver, clock), program.steps
    room = np.where(steps.literals(values) > 0.5, steps.big_m, 0.0)
    batch = _BATCH_PER_VARIABLE * rest.width + _BATCH_BEYOND
    if has_many_rows(program):
        room[~tightest(steps.x.matrix, room - steps.x.offset)] = np.inf
    else:
        batch = len(steps)
    waiting, excess = np.isfinite(room), np.nan_to_num(steps.x(values) - room)
    while True:
        candidates = np.flatnonzero(waiting)
        waiting[candidates[np.argsort(-excess[candidates])[:batch]]] = False
        held = np.flatnonzero(np.isfinite(room) & ~waiting)
        solution = rest.solve(LinearRows.between(-np.inf, steps.x[held], room[held]))
        if solution.point is not None:
            excess = steps.x(solution.point) - room
            if not (excess[waiting] > 0).any():
                return solution
        elif solution.status is Status.UNBOUNDED and waiting.any():
            batch *= 2
        else:
            return solution


class ContinuousPart:
    """A program without its steps, and with its integers fixed at `values`."""

    def __init__(self, program: Program, values: Floats, solver: Solver, clock: Clock) -> None:
        self._solver, self._clock, fixed = solver, clock, program.integer
        bare = replace(program, steps=Steps.empty(program.width))
        self._expand = fixing(values, fixed)
        self._program = Substitution.of(bare, self._expand, ~fixed).program
        self.width = self._program.width

    def solve(self, rows: LinearRows) -> Solution:
        """With these rows added. They and the point are in the whole program's variables."""
        added = substituted_rows(rows, self._expand)
        program = replace(self._program, rows=LinearRows.stack([self._program.rows, added]))
        if (reduction := presolve(program)) is None:
            return Solution(Status.INFEASIBLE, "presolve", checked=True)
        solution = run(reduction.program, self._solver, Options(time_limit=self._clock.remaining))
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        point = None if solution.point is None else self._expand(reduction.restore(solution.point))
        return replace(solution, point=point, duals=None)
