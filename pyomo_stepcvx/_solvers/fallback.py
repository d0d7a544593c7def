"""Solve a program, with the one rule for what to do when an answer does not pass.

    NEXT_SOLVER ─> SOLVE ─> inaccurate ─> SOLVE_CAREFULLY ─> failed ─> NEXT_SOLVER
                     ├────> unbounded ──> FIND_A_POINT
                     └────> infeasible, on a solver's word ─> CONFIRM

Only "auto" has a next solver, and the notes name each one that was tried.
"""

import math
from dataclasses import replace
from enum import Enum, auto

from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.gap import relative_gap, resolution
from pyomo_stepcvx._numerics.tolerances import LEAST_GAP, RELAXED_GAP
from pyomo_stepcvx._solvers.adapters.objective_units import is_resolved
from pyomo_stepcvx._solvers.degenerate import solve_by_inspection, without_objective
from pyomo_stepcvx._solvers.licences import LicenceRefused
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import CLARABEL, Backend, Solver


class _State(Enum):
    NEXT_SOLVER = auto()
    SOLVE = auto()
    SOLVE_CAREFULLY = auto()
    FIND_A_POINT = auto()
    CONFIRM = auto()
    DONE = auto()


def run(program: Program, solver: Solver, options: Options) -> Solution:
    """Solve a scaled program. Raises only if no back end gave any answer."""
    with solver.licences:
        return _Fallback(program, solver, options).finish()


class _Fallback:
    def __init__(self, program: Program, solver: Solver, options: Options) -> None:
        self._program, self._clock = program, options.clock()
        self._options = replace(
            options,
            threads=options.threads or solver.threads,
            # No relative gap closes at an optimum of 0, where a solver would search for ever.
            absolute_gap=max(options.absolute_gap, resolution(abs(program.objective.constant)) / 2),
            settings={**solver.settings, **options.settings},
            licences=solver.licences,
        )
        self._notes: list[str] = []
        self._candidates = solver.candidates(program, self._notes)
        self._backend: Backend
        self._solution = Solution(Status.FAILED, solver.name)
        self._answers: list[Solution] = []
        self._errors: list[Exception] = []

    def finish(self) -> Solution:
        actions = {
            _State.NEXT_SOLVER: self._next_solver,
            _State.SOLVE: self._solve,
            _State.SOLVE_CAREFULLY: self._solve_carefully,
            _State.FIND_A_POINT: self._find_a_point,
            _State.CONFIRM: self._confirm,
        }
        state = self._next_solver()
        with self._clock.until_stopped():
            while state is not _State.DONE:
                try:
                    state = actions[state]()
                except LicenceRefused as refusal:
                    self._options.licences.remember(self._backend.name, refusal)
                    self._solution = Solution(Status.FAILED, self._backend.name)
                    state = _State.NEXT_SOLVER
                except (TooLargeError, SolverError) as error:
                    self._errors.append(error)
                    self._solution = Solution(
                        Status.FAILED, self._backend.name, notes=(str(error),)
                    )
                    state = _State.NEXT_SOLVER
        if state is not _State.DONE:
            self._solution = Solution(self._clock.stop_status, self._backend.name)
        elif not self._answers:
            raise self._errors[0]
        return self._outcome()

    def _next_solver(self) -> _State:
        self._notes += self._solution.notes
        self._solution = replace(self._solution, notes=())
        if (backend := next(self._candidates, None)) is None:
            return _State.DONE
        self._backend = backend
        return _State.SOLVE

    def _solve(self) -> _State:
        self._solution = self._attempt(self._options)
        if self._backend.careful and self._is_inaccurate():
            return _State.SOLVE_CAREFULLY
        return self._judge()

    def _solve_carefully(self) -> _State:
        """Safer settings, with the objective in units of the value that the first attempt found."""
        first, options = self._solution, replace(self._options, careful=True)
        if near := first.near_miss if first.point is None else first:
            options = replace(
                options, near=near, start=near.point, expected_objective=near.objective
            )
        second = self._solution = self._attempt(options)
        if first.point is not None and second.point is None:
            # A bound that we checked stands. A solver's word was too coarse, and does not.
            stopped = second.status in (Status.INTERRUPTED, Status.TIME_LIMIT)
            if not first.checked:
                first = replace(first, status=Status.FEASIBLE, bound=None, notes=second.notes)
            self._solution = replace(first, status=second.status) if stopped else first
        elif first.checked and (_distance(first) < _distance(second) or _undercuts(second, first)):
            self._solution = first
        return self._judge()

    def _find_a_point(self) -> _State:
        """A direction of descent shows nothing unless there is a point to start from."""
        search = self._seek_any_point(self._backend, self._options)
        if search.point is not None and search.status is not Status.INTERRUPTED:
            return _State.DONE
        self._solution = replace(search, point=None, objective=None, bound=None, duals=None)
        return self._judge()

    def _confirm(self) -> _State:
        """Clarabel gives a certificate that we can check, or a point that refutes the claim."""
        claim = self._solution
        search = self._seek_any_point(CLARABEL, Options(threads=self._options.threads))
        if search.status is Status.INTERRUPTED:
            self._solution = replace(claim, status=search.status)
        elif search.status is Status.INFEASIBLE:
            self._solution = replace(claim, checked=search.checked)
        elif search.point is not None and not self._program.integer.any():
            note = f"Solver {claim.solver!r} called a program infeasible that has a point."
            self._solution = Solution(Status.FAILED, claim.solver, notes=(note,))
            return _State.NEXT_SOLVER
        return _State.DONE

    def _judge(self) -> _State:
        status = self._solution.status
        if status is Status.UNBOUNDED:
            return _State.FIND_A_POINT
        if status is Status.INFEASIBLE and not self._solution.checked and not self._program.lifts:
            return _State.CONFIRM
        if self._solution.at_limit and self._program.integer.any():
            return _State.DONE
        return _State.NEXT_SOLVER if status is Status.FAILED else _State.DONE

    def _is_inaccurate(self) -> bool:
        """Failed, or optimal only because its value is too small for the solver to resolve."""
        solution = self._solution
        if solution.status is not Status.OPTIMAL:
            is_cut_short = solution.at_limit and self._program.integer.any()
            return solution.status is Status.FAILED and not is_cut_short
        assert solution.objective is not None and solution.bound is not None
        if self._options.absolute_gap >= LEAST_GAP:
            return False
        if not solution.checked:
            return not is_resolved(solution.objective, self._options)
        return relative_gap(solution.objective, solution.bound) > self._options.accuracy

    def _attempt(self, options: Options) -> Solution:
        program, backend = self._program, self._backend
        options = replace(options, time_limit=self._clock.remaining)
        self._answers.append(
            solve_by_inspection(program, backend.name) or backend.solve(program, options)
        )
        return self._answers[-1]

    def _seek_any_point(self, backend: Backend, options: Options) -> Solution:
        program = without_objective(self._program)
        options = replace(options, time_limit=self._clock.remaining, monitor=None, previous=None)
        return backend.solve(program if backend.integers else program.relaxed(), options)

    def _outcome(self) -> Solution:
        """An attempt that failed may still have given a bound."""
        solution = replace(self._solution, notes=(*self._notes, *self._solution.notes))
        bounded = [answer for answer in self._answers if answer.bound is not None]
        if solution.point is not None or not bounded:
            return solution
        if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return solution
        best = max(bounded, key=lambda answer: (answer.checked, answer.bound))
        return replace(solution, bound=best.bound, checked=best.checked)


def _undercuts(solution: Solution, other: Solution) -> bool:
    """A point below a checked bound gets there by violating the constraints."""
    if solution.objective is None or other.bound is None or other.point is None:
        return False
    return solution.objective < other.bound - RELAXED_GAP * abs(other.bound)


def _distance(solution: Solution) -> float:
    if solution.objective is None or solution.bound is None:
        return math.inf
    return solution.objective - solution.bound
