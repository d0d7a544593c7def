"""The stages of `solve`: bounds, feasible points, then branch and bound.

Branch and bound gets an early turn, as it ends easy problems sooner than larger subsets would.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from pyomo_stepcvx._formulate.big_m import with_tight_m
from pyomo_stepcvx._formulate.decomposition import decompose, decomposed_program
from pyomo_stepcvx._formulate.formulation import Formulation, LiftRequest, strengthen
from pyomo_stepcvx._formulate.units import natural_units
from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.branching import Trace, branch, with_indicators
from pyomo_stepcvx._search.completion import Candidate
from pyomo_stepcvx._search.heuristics import PointSearch
from pyomo_stepcvx._search.record import Record, Show
from pyomo_stepcvx._search.rounds import Relaxed, solve_in_rounds
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import choose, takes_integers, takes_lifts


@dataclass(frozen=True)
class _Effort:
    """Evaluations of patterns for each row, solves in a dive, and the share of the time left."""

    per_row: int
    dive: int
    share: float


_QUICK = _Effort(per_row=4, dive=5, share=0.2)
_THOROUGH = _Effort(per_row=100, dive=30, share=0.4)
_LONGEST_FIRST_TURN = 60.0


class _Finished(Exception):
    """Raised by whichever stage settles the outcome."""


class Search:
    """One call of `solve`. After `run`, `record` holds the best point and bound."""

    def __init__(
        self,
        reduction: Reduction,
        declared: Sequence[LiftRequest] | None,
        order: int,
        solver: str,
        options: Options,
        show: Show | None,
    ) -> None:
        self.record = Record(reduction, options.gap, show)
        self.first_formulation: Formulation | None = None
        self.solvers: dict[str, None] = {}
        self.notes: dict[str, None] = {}
        self._reduction, self._program = reduction, reduction.program
        self._declared, self._order = declared, order
        self._options, self._clock = options, options.clock()
        self._lift_solver = solver if takes_lifts(solver) else "auto"
        fits = takes_integers(solver) or (solver != "native" and not self._program.integer.any())
        self._branch_solver = solver if fits else "auto"
        self._probe = min(max(0.1 * options.time_limit, 1.0), 5.0)

    def run(self) -> Status:
        choose(self._program, self._branch_solver)
        try:
            self._stages()
            status = Status.FAILED
        except _Finished as outcome:
            status = outcome.args[0]
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        if status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.FAILED):
            if self.record.is_closed():
                return Status.OPTIMAL
            cause = {"time_limit": "Time ran out", "interrupted": "Interrupted"}.get(
                status, "The solvers could not close the gap"
            )
            if self.record.point is not None:
                self.notes[f"{cause}; this is the best point found."] = None
                return Status.FEASIBLE
            self.notes[f"{cause}, and no feasible point was found. Nothing was loaded."] = None
        return status

    def _stages(self) -> None:
        if not (len(self._program.steps) and self._program.integer.any()):
            self._branch(self._program, "branch")
            if self._branch_solver != "auto" and not self._program.integer.any():
                self.notes["With nothing left to branch on, 'auto' was tried next."] = None
                self._branch_solver = "auto"
                self._branch(self._program, "branch")
            return
        points = PointSearch(self._program, self._branch_solver, self._options.seed)
        root = self._bound(min(self._order, 1) if self._declared is None else 1)
        self._find_points(points, root, _QUICK)
        big_m = self._branch(self._tight(), "big-M", self._is_falling_behind)

        orders = [self._order] if self._declared is None else [r.order for r in self._declared]
        has_lifts = root is not None and bool(root.formulation.program.lifts)
        full = self._bound(max(orders)) if has_lifts and max(orders) > 1 else None
        self._find_points(points, full or root, _THOROUGH)

        if decomposed := self._decomposed(relaxed for relaxed in (full, root) if relaxed):
            self._branch(decomposed, "decomposition", lambda trace: self._is_behind(trace, big_m))
        self._branch(self._tight(), "big-M")
        # The solver stopped on a point that did not survive rounding: an M let something through.
        self._branch(with_indicators(self._tight()), "indicators")

    def _check(self, solution: Solution | None = None, proved: bool = False) -> None:
        """End the search if there is nothing more to do."""
        if self.record.is_closed(proved):
            raise _Finished(Status.OPTIMAL)
        status = solution and solution.status
        if status is Status.INTERRUPTED or (
            status is Status.INFEASIBLE and self.record.point is None
        ):
            raise _Finished(status)
        if not self._time_left():
            raise _Finished(Status.TIME_LIMIT)

    def _time_left(self) -> float:
        """Less what it takes to verify one last point."""
        return max(self._clock.remaining - 1.5 * self.record.seconds_to_verify, 0.0)

    def _note(self, solution: Solution) -> None:
        self.solvers[solution.solver] = None
        self.notes.update(dict.fromkeys(solution.notes))

    def _bound(self, order: int) -> Relaxed | None:
        """The relaxation of this order, as far as half of the time allows."""

        def report(_: Formulation, solution: Solution) -> bool:
            self.record.offer_bound(solution.bound, f"order {order}")
            return self.record.is_closed()

        declared = self._declared and [
            replace(r, order=min(r.order, order)) for r in self._declared
        ]
        try:
            formulation = strengthen(self._reduction, declared, order, False)
            self.first_formulation = self.first_formulation or formulation
            solver = self._lift_solver if formulation.program.lifts else "auto"
            options = Options(time_limit=self._time_left() / 2)
            relaxed = solve_in_rounds(formulation, solver, options, report)
        except (TooLargeError, SolverError) as error:
            if isinstance(error, SolverError) and order <= 1:
                raise
            self.notes[f"Order {order} was left out. {error}"] = None
            return self._bound(0) if order == 1 and self._declared is None else None
        self._note(relaxed.solution)
        self._options = replace(self._options, units=natural_units(relaxed.formulation))
        self.record.offer_bound(relaxed.solution.bound, f"order {order}")
        self._check(relaxed.solution)
        return relaxed if relaxed.solution.point is not None else None

    def _find_points(self, points: PointSearch, relaxed: Relaxed | None, effort: _Effort) -> None:
        if relaxed is None:
            return
        budget = effort.per_row * max(min(len(self._program.steps), 1000), 25)
        seconds = effort.share * self._time_left()
        self._offer(points.sample(relaxed, budget, Clock(seconds / 2)), "sampling")
        clock = Clock(seconds / 2)
        self._offer(
            points.dive(relaxed, self._lift_solver, effort.dive, budget // 2, clock), "diving"
        )

    def _offer(self, candidates: Iterable[Candidate], stage: str) -> None:
        for candidate in candidates:
            margin = 1e-6 * abs(candidate.objective)
            if candidate.objective + margin < self.record.objective:
                self.record.offer_point(candidate.point, stage, self._clock.remaining)
            self._check()

    def _tight(self) -> Program:
        return with_tight_m(self._program, self.record.objective)

    def _decomposed(self, relaxations: Iterable[Relaxed]) -> Program | None:
        """The strongest decomposition that the solver which ran big-M can take."""
        for relaxed in relaxations:
            if relaxed.formulation.program.lifts and relaxed.solution.duals is None:
                continue
            decomposition = decompose(relaxed.formulation, relaxed.solution)
            if decomposition.hulls:
                program = decomposed_program(self._tight(), decomposition)
                try:
                    choose(program, choose(self._program, self._branch_solver))
                except (SolverError, TooLargeError):
                    self.notes["The decomposition is too large for the solver's licence."] = None
                else:
                    return program
        return None

    def _branch(
        self, program: Program, stage: str, give_up: Callable[[Trace], bool] | None = None
    ) -> Trace:
        self._check()
        # Half the gap leaves room for what rounding adds to the solver's own objective.
        options = replace(self._options, time_limit=self._time_left(), gap=self._options.gap / 2)
        solution, trace = branch(program, self._branch_solver, options, self.record, stage, give_up)
        self._note(solution)
        if self.record.refutes(solution):
            note = (
                f"The {stage} stage was ignored: {solution.solver} contradicted a checked result."
            )
            self.notes[note] = None
            solution = replace(solution, status=Status.FAILED, bound=None)
        if solution.status is Status.UNBOUNDED:
            raise _Finished(solution.status)
        self.record.offer_bound(solution.bound, stage)
        if solution.point is not None:
            grace = self._clock.remaining + 0.05 * self._options.time_limit
            self.record.offer_point(solution.point, stage, max(grace, 0.1))
        self._check(solution, proved=solution.status is Status.OPTIMAL)
        return trace

    def _is_falling_behind(self, trace: Trace) -> bool:
        """Whether to break off the first turn, and lose its tree, for the sake of larger subsets.

        A tree that ends soon passes the order-1 bound early on, and one that is hopeless stays
        far below it. Halfway through the time, only a gap that is nearly closed will do.
        """
        seconds, bound, root = trace.seconds[-1], trace.bounds[-1], self.record.bound
        if seconds < self._probe or not math.isfinite(root):
            return False
        if seconds > min(self._options.time_limit / 2, _LONGEST_FIRST_TURN):
            return not bound >= root + 0.7 * (trace.incumbent - root)
        start = next((b for b in trace.bounds if math.isfinite(b)), root)
        return not bound >= start + (root - start) * min(seconds / (3 * self._probe), 1.0)

    def _is_behind(self, trace: Trace, rival: Trace) -> bool:
        """Decided once, when this form has had as long as the rival's probe."""
        if not trace.seconds[-2] < self._probe <= trace.seconds[-1]:
            return False
        horizon = min(self._time_left(), 100 * self._probe)
        return trace.projected(horizon) < rival.projected(horizon)
