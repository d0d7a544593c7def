"""The stages of `solve`. Each reports to the record; `schedule.py` puts them in order."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._formulate.formulation import Formulation, LiftRequest, strengthen
from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import LEAST_GAP
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.points.completion import Candidate, complete
from pyomo_stepcvx._search.points.heuristics import PointSearch
from pyomo_stepcvx._search.points.many_scenarios import (
    complete_lazily,
    has_many_scenarios,
    scenario_points,
)
from pyomo_stepcvx._search.progress import Log
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.rounds import Relaxed, solve_in_rounds
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver


@dataclass(frozen=True)
class Effort:
    """Evaluations of patterns for each row, solves in a dive, and the share of the time left."""

    per_row: int
    dive: int
    share: float


QUICK = Effort(per_row=4, dive=5, share=0.2)
THOROUGH = Effort(per_row=100, dive=30, share=0.4)
# Rounds end when two in a row close less than this share of the gap.
_STALLED = 0.01
# A solver's last point is still worth verifying this share of the time limit after it.
_GRACE = 0.05


class Settled(Exception):
    """Raised by whichever stage settles the outcome, with its status."""


class Stages:
    """The stages of one search, on a scaled reduction."""

    def __init__(
        self,
        reduction: Reduction,
        declared: Sequence[LiftRequest] | None,
        solver: Solver,
        options: Options,
        record: Record,
        log: Log,
    ) -> None:
        self.program, self.record, self.log = reduction.program, record, log
        self.options, self.clock = options, options.clock()
        self.first_formulation: Formulation | None = None
        self._reduction, self._declared, self._solver = reduction, declared, solver
        self._points: PointSearch | None = None
        self._seconds_to_verify = 0.0

    @property
    def time_left(self) -> float:
        """Less what it takes to verify one last point."""
        return max(self.clock.remaining - 1.5 * self._seconds_to_verify, 0.0)

    def check(self, solution: Solution | None = None) -> None:
        """End the search if there is nothing more to do."""
        record = self.record
        if record.is_closed:
            raise Settled(Status.OPTIMAL)
        if record.claim.bound == math.inf and record.claim.checked:
            raise Settled(Status.INFEASIBLE)
        if self.clock.interrupted or (solution and solution.status is Status.INTERRUPTED):
            raise Settled(Status.INTERRUPTED)
        if not self.time_left:
            raise Settled(Status.TIME_LIMIT)

    def bound(self, order: int, in_rounds: bool, rough: bool = False) -> Relaxed | None:
        """The relaxation of this order, in at most half of the time left.

        A `rough` one has a valid bound too, but is not meant to close the gap.
        """
        record, stage, history = self.record, f"order {order}", []

        def report(_: Formulation, solution: Solution) -> bool:
            record.offer_claim(solution, stage)
            self.log(stage)
            history.append(-math.inf if solution.bound is None else solution.bound)
            return not in_rounds or record.is_closed or _has_stalled(history, record.objective)

        self.check()
        declared = self._declared and [
            replace(request, order=min(request.order, order)) for request in self._declared
        ]
        try:
            formulation = strengthen(self._reduction, declared, order, False)
            self.first_formulation = self.first_formulation or formulation
            solver = self._solver.for_lifts if formulation.program.lifts else self._solver.auto
            options = Options(time_limit=self.time_left / 2, rough=rough)
            relaxed = solve_in_rounds(formulation, solver, options, report)
        except (TooLargeError, SolverError) as error:
            # Nothing that has been found is given up for a licence.
            if isinstance(error, SolverError) and order <= 1 and record.point is None:
                raise
            record.note(f"Order {order} was left out. {error}")
            return self.bound(0, in_rounds) if order == 1 and self._declared is None else None
        self.conclude(replace(relaxed.solution, point=None), stage)
        return relaxed if relaxed.solution.point is not None else None

    def find_points(self, relaxed: Relaxed | None, effort: Effort) -> None:
        if relaxed is None:
            return
        if has_many_scenarios(self.program):
            assert relaxed.solution.point is not None
            start, clock = relaxed.solution.point[: self.program.width], Clock(self.time_left / 2)
            self._offer(scenario_points(self.program, start, self._solver.auto, clock), "scenarios")
            return
        self._points = self._points or PointSearch(self.program, self._solver, self.options.seed)
        budget = effort.per_row * max(min(len(self.program.steps), 1000), 25)
        seconds = effort.share * self.time_left / 2
        self._offer(self._points.sample(relaxed, budget, seconds), "sampling")
        self._offer(self._points.dive(relaxed, effort.dive, budget // 2, seconds), "diving")

    def branch(
        self,
        program: Program,
        solver: Solver,
        stage: str,
        node_limit: int | None = None,
        share: float = 1.0,
        careful: bool = False,
        optional: bool = False,
        until: Callable[[], bool] = lambda: False,
    ) -> Solution:
        """An outside solver's search of a program with our optimum, from the incumbent.

        It ends early after `node_limit` nodes, after a `share` of the time left, or `until` that
        says so. The search goes on without an `optional` stage that the solver cannot take.
        """
        record, was_dismissed = self.record, False

        def monitor(incumbent: float, bound: float) -> bool:
            nonlocal was_dismissed
            self.log(stage, incumbent, bound)
            # A bound from an earlier stage may already prove the solver's incumbent.
            proved = record.bound <= incumbent and record.closes(record.bound, incumbent)
            was_dismissed = proved or until()
            return was_dismissed

        self.check()
        options = replace(
            self.options,
            time_limit=share * self.time_left,
            # Half the gap leaves room for what rounding adds to the solver's own objective.
            gap=self.options.gap / 2,
            monitor=monitor,
            node_limit=node_limit,
            careful=careful,
        )
        if record.point is not None:
            start = np.r_[record.point, np.full(program.width - len(record.point), np.nan)]
            options = replace(options, start=start, expected_objective=record.objective)
        try:
            solution = run(program, solver, options)
        except (SolverError, TooLargeError) as error:
            # Nothing that has been found is given up for a licence or for memory.
            if record.point is None and not optional:
                raise
            solution = Solution(Status.FAILED, solver.name, notes=(str(error),))
        if solution.status is Status.UNBOUNDED:
            if record.claim.checked and math.isfinite(record.claim.bound):
                record.reject(stage, solution.solver, "'unbounded'", "a checked bound")
            else:
                record.credit(solution)
                raise Settled(Status.UNBOUNDED)
        self.conclude(solution, stage)
        # A solver that had all the time left may give up just before it is over, or at a
        # time limit in its own options.
        had_it_all = share == 1 and not was_dismissed
        if had_it_all and solution.status is Status.TIME_LIMIT:
            raise Settled(solution.status)
        return solution

    def conclude(self, solution: Solution, stage: str) -> None:
        """Put a stage's outcome on record. Its point is verified before its claim is believed."""
        self.record.credit(solution)
        self.record.offer_claim(solution, stage)
        if solution.point is not None:
            self.verify(solution.point)
        self.log(stage)
        self.check(solution)

    def verify(self, point: Floats) -> float | None:
        """Round the integers, solve for the rest again, and offer that; its value if feasible."""
        started, program = time.monotonic(), self.program
        rounded = np.where(program.integer, point[: program.width].round(), point[: program.width])
        seconds = max(self.clock.remaining + _GRACE * self.options.time_limit, 0.1)
        value = None
        try:
            solver = self._solver.auto
            if has_many_scenarios(program):
                resolved = complete_lazily(program, rounded, solver, Clock(seconds))
            else:
                options = Options(time_limit=seconds)
                resolved = complete(program, rounded, program.integer, solver, options)
            if resolved:
                value = self.record.offer_point(resolved.point)
        finally:
            # After Ctrl-C, or where a solver finds no interior, the point may do as it is.
            value = self.record.offer_point(rounded) if value is None else value
            self._seconds_to_verify = time.monotonic() - started
        return value

    def _offer(self, candidates: Iterable[Candidate], stage: str) -> None:
        for candidate in candidates:
            if candidate.objective + LEAST_GAP * abs(candidate.objective) < self.record.objective:
                self.verify(candidate.point)
                self.log(stage)
            self.check()


def _has_stalled(bounds: list[float], incumbent: float) -> bool:
    if len(bounds) < 3:
        return False
    gap = incumbent - bounds[-1] if math.isfinite(incumbent) else abs(bounds[-1])
    return not bounds[-1] - bounds[-3] > _STALLED * gap
