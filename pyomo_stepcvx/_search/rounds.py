"""Solve a formulation in rounds, adding the subsets and products that each solution violates.

Every round is a relaxation of the whole, so each one's bound is valid. A back end that shows its
iterates has a round cut short once they violate a pair, and starts the next from that round's path.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.tolerances import SUBSET_VIOLATION
from pyomo_stepcvx._search.working_set import WorkingSet
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

Report = Callable[[Formulation, Solution], bool | None]
"""Told of each round that is solved. It may return true to stop there."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The last round that was solved, with the status and the best bound of the whole run."""

    formulation: Formulation
    solution: Solution


def solve_in_rounds(
    formulation: Formulation, solver: Solver, options: Options, report: Report | None = None
) -> Relaxed:
    rounds = Rounds(formulation, solver, options)
    while (status := rounds.advance(report)) is None:
        pass
    return rounds.outcome(status)


class Rounds:
    def __init__(self, formulation: Formulation, solver: Solver, options: Options) -> None:
        self.clock = options.clock()
        self._formulation, self._solver, self._options = formulation, solver, options
        lifts = zip(formulation.program.lifts, formulation.families, strict=True)
        self._sets = [WorkingSet(lift, family, self.clock) for lift, family in lifts]
        self._solved: Relaxed | None = None
        self._latest: Solution | None = None
        self._bounds: list[tuple[float, bool]] = []
        self._notes: dict[str, None] = {}

    def advance(self, report: Report | None = None) -> Status | None:
        """Solve one round. How the whole run ended, or `None` if there is more to do."""
        with self.clock.until_stopped():
            formulation = self._next()
            solution = self._solve(formulation)
            if solution.status is Status.OPTIMAL:
                self._solved = Relaxed(formulation, solution)
                if report and report(formulation, solution):
                    return solution.status
                self._revise(solution, SUBSET_VIOLATION, is_rough=False)
            elif self.clock.should_stop or solution.status is not Status.TIME_LIMIT:
                return solution.status
            return solution.status if self._is_current(formulation) else None
        return self.clock.stop_status

    def outcome(self, status: Status) -> Relaxed:
        latest = self._latest or Solution(status, self._solver.name)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Relaxed(self._formulation, replace(latest, notes=(*self._notes,)))
        last = self._solved or Relaxed(self._formulation, Solution(status, latest.solver))
        bound, checked = max(self._bounds, default=(None, False))
        solution = replace(
            last.solution,
            status=status,
            bound=bound,
            checked=checked,
            at_limit=latest.at_limit,
            notes=(*self._notes,),
        )
        return Relaxed(last.formulation, solution)

    def _next(self) -> Formulation:
        formulation = self._formulation
        if self._is_current(formulation):
            return formulation
        lifts = tuple(working.lift for working in self._sets)
        return replace(formulation, program=replace(formulation.program, lifts=lifts))

    def _is_current(self, formulation: Formulation) -> bool:
        lifts = zip(formulation.program.lifts, self._sets, strict=True)
        return all(lift is working.lift for lift, working in lifts)

    def _solve(self, formulation: Formulation) -> Solution:
        # The first round runs to its end, so that there is a point whenever time runs out.
        may_cut_short = self._solved and any(working.has_lazy_pairs for working in self._sets)
        options = replace(
            self._options,
            time_limit=self.clock.remaining,
            previous=self._latest or self._options.previous,
            on_iterate=self._violates_a_pair if may_cut_short else None,
        )
        solution = self._latest = run(formulation.program, self._solver, options)
        self._notes.update(dict.fromkeys(solution.notes))
        self._bounds += [] if solution.bound is None else [(solution.bound, solution.checked)]
        return solution

    def _violates_a_pair(self, iterate: Solution, accuracy: float) -> bool:
        """It also stops the back end when time runs out here, and so keeps the round's bound."""
        with self.clock.until_stopped():
            return self._revise(iterate, accuracy, is_rough=True)
        return True

    def _revise(self, solution: Solution, tolerance: float, is_rough: bool) -> bool:
        assert solution.point is not None
        solved = zip(self._sets, solution.matrices, strict=True)
        changes = [working.revise(Y, solution.point, tolerance, is_rough) for working, Y in solved]
        return any(changes)
