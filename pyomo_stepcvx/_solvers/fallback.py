"""Solve a program, with the one rule for what to do when an answer does not pass.

    NEXT_SOLVER ─> SOLVE ─> inaccurate ─> SOLVE_CAREFULLY ─> failed ─> NEXT_SOLVER
                     ├────> unbounded ──> FIND_A_RAY
                     └────> infeasible, on a solver's word ─> CONFIRM

Only "auto" has a next solver, and the notes name each one that was tried. Far sides are left out
at first, and the whole rule runs again with the nearest of them only if they turn out to matter.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.gap import relative_gap, resolution
from pyomo_stepcvx._numerics.tolerances import LEAST_GAP, RELAXED_GAP
from pyomo_stepcvx._numerics.units.faint_terms import FaintTerms
from pyomo_stepcvx._presolve.far_sides import FAR_SIDE, WithoutFarSides
from pyomo_stepcvx._solvers.adapters.objective_units import is_resolved
from pyomo_stepcvx._solvers.conic_form.evidence import ASSUMED
from pyomo_stepcvx._solvers.degenerate import solve_by_inspection, without_objective
from pyomo_stepcvx._solvers.exchange import Exchange
from pyomo_stepcvx._solvers.licences import LicenceRefused
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.rays import has_axis_ray, has_ray, with_a_ray
from pyomo_stepcvx._solvers.registry import CLARABEL, Backend, Solver

_NO_BOUND = (
    "No bound is reported: the solver's multipliers prove none, and terms that its tolerances "
    "would hide matter in this model. Bounds on the variables may help."
)


class _State(Enum):
    NEXT_SOLVER = auto()
    SOLVE = auto()
    SOLVE_CAREFULLY = auto()
    FIND_A_RAY = auto()
    CONFIRM = auto()
    DONE = auto()


def run(program: Program, solver: Solver, options: Options) -> Solution:
    """Solve a scaled program. Raises only if no back end gave any answer."""
    with solver.licences:
        clock = options.clock()
        near = WithoutFarSides.of(program)
        while near is not None:
            solution = _Fallback(near.program, solver, options).finish()
            if _stands(solution, near):
                return near.restore_solution(solution)
            near = WithoutFarSides.of(program, near.nearest * FAR_SIDE)
            options = replace(options, time_limit=clock.remaining)
        return _Fallback(program, solver, options).finish()


def _stands(solution: Solution, near: WithoutFarSides) -> bool:
    """Whether the answer without the far sides is also that with them."""
    if solution.point is not None:
        return near.admits(solution.point)
    return solution.at_limit or solution.status not in (Status.UNBOUNDED, Status.FAILED)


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
            _State.FIND_A_RAY: self._find_a_ray,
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
        self._backend, self._was_careful = backend, False
        return _State.SOLVE

    def _solve(self) -> _State:
        solution = self._solution = self._attempt(self._options)
        # A solver does not see a cost that is faint beside the others, however far it leads.
        is_unproved = solution.bound is None or not solution.checked
        has_ended = solution.status in (Status.OPTIMAL, Status.FAILED)
        if has_ended and is_unproved and self._may_be_unbounded():
            return _State.FIND_A_RAY
        if self._backend.careful and self._is_inaccurate():
            return _State.SOLVE_CAREFULLY
        return self._judge()

    def _solve_carefully(self) -> _State:
        """Safer settings, with the objective in units of the first attempt's value or bound."""
        first, options = self._solution, replace(self._options, careful=True)
        self._was_careful = True
        if near := first.near_miss if first.point is None else first:
            options = replace(
                options, near=near, start=near.point, expected_objective=near.objective
            )
        elif _is_only_a_bound(first):
            options = replace(options, expected_objective=first.bound)
        second = self._solution = self._attempt(options)
        if first.point is None and first.bound is None and _is_only_a_bound(second):
            # The first attempt showed nothing of the optimum's size, and this one does.
            return _State.SOLVE_CAREFULLY
        if first.point is not None and second.point is None:
            # A bound that we checked stands. A solver's word was too coarse, and does not.
            stopped = second.status in (Status.INTERRUPTED, Status.TIME_LIMIT)
            if not first.checked and not first.notes:
                first = replace(first, status=Status.FEASIBLE, bound=None, notes=second.notes)
            self._solution = replace(first, status=second.status) if stopped else first
        elif first.checked and (_distance(first) < _distance(second) or _undercuts(second, first)):
            self._solution = first
        return self._judge()

    def _find_a_ray(self) -> _State:
        """The claim stands only with a point, and a direction of descent that we have checked."""
        program, name = self._program, self._backend.name
        search = self._seek_any_point(self._backend, self._options)
        if search.point is None or search.status is Status.INTERRUPTED:
            self._solution = replace(search, point=None, objective=None, bound=None, duals=None)
            return self._judge() if search.status is not Status.UNBOUNDED else _State.NEXT_SOLVER
        if len(program.logical_steps):
            # Which steps are enforced decides whether there is a ray.
            search = self._seek_any_point(self._backend, self._options, with_a_ray(program))
        if search.point is not None and has_ray(
            program, search.point[: program.width], self._clock
        ):
            self._solution = Solution(Status.UNBOUNDED, name, checked=True)
            return _State.DONE
        self._clock.check()
        note = f"Solver {name!r} called a program unbounded, but no ray of descent bears that out."
        self._solution = Solution(Status.FAILED, name, notes=(note,))
        is_first = self._backend.careful and not self._was_careful
        return _State.SOLVE_CAREFULLY if is_first else _State.NEXT_SOLVER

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
            return _State.FIND_A_RAY
        if status is Status.INFEASIBLE and not self._solution.checked and not self._program.lifts:
            return _State.CONFIRM
        if self._solution.at_limit and self._program.integer.any():
            return _State.DONE
        return _State.NEXT_SOLVER if status is Status.FAILED else _State.DONE

    def _may_be_unbounded(self) -> bool:
        program = self._program
        if has_axis_ray(program):
            return True
        if len(program.steps) or program.lifts or not self._faint_terms.may_hide_a_ray:
            return False
        return has_ray(program, np.zeros(program.width), self._clock)

    @cached_property
    def _faint_terms(self) -> FaintTerms:
        return FaintTerms(self._program)

    def _without_doubtful_bound(self, solution: Solution) -> Solution:
        """A faint term may take the optimum far beyond the distance that was assumed.

        Only for quadratic and conic constraints does the repair often fail on a true bound, and
        there the careful attempt has looked that far out. In a lift it cannot.
        """
        program = self._program
        is_excused = bool(program.quadratics or len(program.cones)) and not program.lifts
        if ASSUMED not in solution.notes or is_excused or not self._faint_terms.matter:
            return solution
        notes = (*(note for note in solution.notes if note != ASSUMED), _NO_BOUND)
        status = Status.FEASIBLE if solution.status is Status.OPTIMAL else solution.status
        return replace(solution, status=status, bound=None, duals=None, notes=notes)

    def _is_inaccurate(self) -> bool:
        """Failed, or optimal only because its value is too small for the solver to resolve."""
        solution = self._solution
        if solution.status is not Status.OPTIMAL:
            is_cut_short = solution.at_limit and self._program.integer.any()
            return solution.status is Status.FAILED and not is_cut_short
        assert solution.objective is not None and solution.bound is not None
        if ASSUMED in solution.notes:
            return True
        if self._options.absolute_gap >= LEAST_GAP:
            return False
        if not solution.checked:
            return not is_resolved(solution.objective, self._options)
        options = self._options
        wanted = (
            options.accuracy if options.rough else min(RELAXED_GAP, max(options.gap, LEAST_GAP))
        )
        return relative_gap(solution.objective, solution.bound) > wanted

    def _attempt(self, options: Options) -> Solution:
        program, backend = self._program, self._backend
        options = replace(options, time_limit=self._clock.remaining)
        self._answers.append(
            solve_by_inspection(program, backend.name) or backend.solve(program, options)
        )
        return self._answers[-1]

    def _seek_any_point(
        self, backend: Backend, options: Options, program: Program | None = None
    ) -> Solution:
        program = without_objective(program or self._program)
        # This solve can be paused too, but its points and bounds are not the caller's.
        muted = options.exchange and Exchange(options.exchange.gate)
        options = replace(
            options, time_limit=self._clock.remaining, exchange=muted, previous=None, start=None
        )
        return backend.solve(program if backend.integers else program.relaxed(), options)

    def _outcome(self) -> Solution:
        """An attempt that failed may still have given a bound."""
        solution = self._without_doubtful_bound(self._solution)
        solution = replace(solution, notes=(*self._notes, *solution.notes))
        answers = map(self._without_doubtful_bound, self._answers)
        bounded = [answer for answer in answers if answer.bound is not None]
        if solution.point is not None or not bounded:
            return solution
        if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return solution
        best = max(bounded, key=lambda answer: (answer.checked, answer.bound))
        return replace(solution, bound=best.bound, checked=best.checked)


def _is_only_a_bound(solution: Solution) -> bool:
    """Whether it failed, but shows that the optimum is larger than the objective's unit."""
    has_failed = solution.status is Status.FAILED and solution.checked
    return has_failed and solution.bound is not None and solution.bound > 1


def _undercuts(solution: Solution, other: Solution) -> bool:
    """A point below a checked bound gets there by violating the constraints."""
    if solution.objective is None or other.bound is None or other.point is None:
        return False
    return solution.objective < other.bound - RELAXED_GAP * abs(other.bound)


def _distance(solution: Solution) -> float:
    if solution.objective is None or solution.bound is None:
        return math.inf
    return solution.objective - solution.bound
