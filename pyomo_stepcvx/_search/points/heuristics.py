"""Feasible points from relaxations: rounding, Gaussian sampling and diving, each then swapped.

Work is budgeted in evaluations, not in seconds, so the same seed gives the same points unless the
time limit cuts the search short.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._formulate.revision import with_fixed_indicators, with_single_rows
from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import LEAST_GAP
from pyomo_stepcvx._presolve.tightening import Infeasible, tighten
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.completion import Candidate, LeastDistance, complete, with_fixed
from pyomo_stepcvx._search.points.indicator_patterns import Patterns, flipped
from pyomo_stepcvx._search.points.swaps import improve
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

# A general solver's evaluation counts as this many of the quick kind.
_SOLVER_COST = 25
_KICK_COST = 10
_SOFTNESS = 0.02
_LOOSE_GAP = 0.01
_EFFORTS, _SECONDS_PER_EVALUATION = (4, 20, 100), 0.0003


class _FromTheLift(PointFinder):
    """It works on each new relaxation, with ever more effort."""

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if structure.has_many_scenarios or not structure.indicators:
            return Plan(Role.NONE, "there are no indicators, or too many")
        return Plan(Role.FOLLOWS, "it starts once the lift is solved")

    @abstractmethod
    def candidates(
        self, points: "PointSearch", relaxed: Relaxed, effort: int
    ) -> Iterator[Candidate]: ...

    def steps(self) -> Work:
        search, request = self.search, self.search.request
        while search.relaxed is None:
            yield None
        points = PointSearch(search.program, request.solver, request.seed)
        for per_row in _EFFORTS:
            effort = per_row * max(min(len(search.program.steps), 1000), 25)
            self.next_step = effort * _SECONDS_PER_EVALUATION
            yield 0.0
            for candidate in self.candidates(points, search.relaxed, effort):
                if (
                    candidate.objective + LEAST_GAP * abs(candidate.objective)
                    < search.record.objective
                ):
                    search.complete(candidate.point)
                if search.ending:
                    return
            yield self.next_step


class Sampling(_FromTheLift):
    name = "sampling"

    def candidates(
        self, points: "PointSearch", relaxed: Relaxed, effort: int
    ) -> Iterator[Candidate]:
        return points.sample(relaxed, effort, self.search.time_left / 5)


class Diving(_FromTheLift):
    name = "diving"

    def candidates(
        self, points: "PointSearch", relaxed: Relaxed, effort: int
    ) -> Iterator[Candidate]:
        return points.dive(relaxed, min(effort // 80 + 1, 30), effort, self.search.time_left / 5)


class PointSearch:
    """Proposes candidates for `program`. They are feasible only once they have been verified."""

    def __init__(self, program: Program, solver: Solver, seed: int) -> None:
        self._solver = solver
        self._program, self._patterns = program, Patterns(program)
        self._random = np.random.default_rng(seed)
        self._quick = LeastDistance(program) if LeastDistance.applies(program) else None
        self._seen: dict[int, Candidate | None] = {}
        self._clock, self._effort = Clock(), 0

    def sample(self, relaxed: Relaxed, effort: int, seconds: float) -> Iterator[Candidate]:
        """Round the relaxed point, then points drawn from `N(w, W - w w')`."""
        self._clock, self._effort = Clock(seconds), effort
        count = effort // (8 if self._quick else 4 * _SOLVER_COST)
        best = None
        for candidate in self._descend(self._rounded_samples(relaxed, count)):
            best = candidate if best is None or candidate.objective < best.objective else best
            yield candidate
        # Any effort that is left goes on leaving the best point's neighbourhood at random.
        while best and self._may_continue():
            if (found := self._kicked(best)) and found.objective < best.objective:
                yield (best := found)

    def dive(
        self, relaxed: Relaxed, solves: int, effort: int, seconds: float
    ) -> Iterator[Candidate]:
        """Release the rows with the largest literals, solve again, and repeat."""
        self._clock, self._effort = Clock(seconds), effort
        yield from self._descend(list(self._dive(relaxed, solves))[::-1])

    def _descend(self, proposed: Iterable[Floats]) -> Iterator[Candidate]:
        """Evaluate the patterns, and improve the best of them while the effort lasts."""
        starts, rejected = [], []
        for pattern in proposed:
            if not self._may_continue():
                break
            if self._patterns.is_allowed(pattern):
                found = self._evaluate(pattern)
                starts += [found] if found else []
                rejected += [] if found else [pattern]
        ranked: Iterable[Candidate] = sorted(dict.fromkeys(starts), key=lambda c: c.objective)
        for start in ranked or self._made_feasible(rejected):
            yield start
            yield improve(self._program, self._patterns, self._evaluate, start, self._may_continue)
            if not self._may_continue():
                return

    def _kicked(self, candidate: Candidate) -> Candidate | None:
        """The local optimum after one or two random swaps."""
        self._effort -= _KICK_COST
        pattern, swaps = candidate.point.round(), self._random.integers(1, 3)
        sides = [np.flatnonzero(self._patterns.switch & (pattern == value)) for value in (0, 1)]
        chosen = np.concatenate([self._random.permutation(side)[:swaps] for side in sides])
        pattern = flipped(pattern, chosen)
        if start := self._patterns.is_allowed(pattern) and self._evaluate(pattern):
            return improve(self._program, self._patterns, self._evaluate, start, self._may_continue)
        return None

    def _made_feasible(self, patterns: list[Floats]) -> Iterator[Candidate]:
        """Candidates from patterns that have none."""
        program = self._program
        if self._quick and len(program.steps) <= 1000:
            soft = LeastDistance(program, _SOFTNESS)

            def evaluate(pattern: Floats) -> Candidate | None:
                self._effort -= 2
                return soft(pattern)

            for pattern in patterns:
                if self._may_continue() and (start := evaluate(pattern)):
                    end = improve(program, self._patterns, evaluate, start, self._may_continue)
                    if found := self._evaluate(end.point):
                        yield found

    def _may_continue(self) -> bool:
        return self._effort > 0 and not self._clock.should_stop

    def _evaluate(self, pattern: Floats) -> Candidate | None:
        program = self._program
        key = hash(pattern[program.integer].astype(np.int64).tobytes())
        if key not in self._seen:
            if len(self._seen) * program.width > 5e6:
                self._seen.clear()
            self._effort -= 1 if self._quick else _SOLVER_COST
            if self._quick:
                self._seen[key] = self._quick(pattern)
            else:
                self._seen[key] = complete(program, pattern, self._solver.auto, self._clock)
        return self._seen[key]

    def _released(self, point: Floats) -> Floats:
        """How far each switch is towards releasing its rows; 0 for other variables."""
        return self._patterns.switch * (1 - np.abs(point - self._patterns.releasing))

    def _rounded(self, point: Floats, relaxed_point: Floats) -> Iterator[Floats]:
        """A relaxed `w` shrinks and so violates too many rows; its `z` says how many to keep."""
        count = self._released(relaxed_point)[self._patterns.one_sided].sum()
        yield self._patterns.nearest(point, round(count))
        yield self._patterns.nearest(point)

    def _rounded_samples(self, relaxed: Relaxed, count: int) -> Iterator[Floats]:
        assert relaxed.solution.point is not None
        centre = relaxed.solution.point[: self._program.width]
        patterns, lifts = self._patterns, relaxed.formulation.program.lifts
        yield from self._rounded(centre, centre)
        yield patterns.repaired(centre.round(), centre)
        roots = []
        for lift, matrix in zip(lifts, relaxed.solution.matrices, strict=True):
            eigenvalues, vectors = np.linalg.eigh(matrix - np.outer(matrix[0], matrix[0]))
            roots.append(lift.basis @ (vectors * np.sqrt(eigenvalues.clip(0))))
        for _ in range(count):
            point = centre.copy()
            if not lifts:
                drawn = self._random.random(len(centre)) < centre
                yield patterns.repaired(np.where(patterns.switch, drawn, centre.round()), centre)
                continue
            # The spread of a relaxation is often wider than that of good points.
            width = self._random.uniform(0.1, 1.0)
            for lift, root in zip(lifts, roots, strict=True):
                point[lift.columns] += width * root @ self._random.standard_normal(lift.size)
            point[self._program.integer] = centre[self._program.integer]
            yield from self._rounded(point, centre)

    def _dive(self, relaxed: Relaxed, solves: int) -> Iterator[Floats]:
        assert relaxed.solution.point is not None
        program, point = self._program, relaxed.solution.point[: self._program.width]
        fixed, values = np.zeros(program.width, dtype=bool), self._patterns.releasing.copy()
        singles = with_single_rows(relaxed.formulation)
        for remaining in range(solves, 0, -1):
            released = self._released(point) * ~fixed
            if released.sum() < 0.5 or self._clock.should_stop:
                return
            count = math.ceil((released.sum() - _LOOSE_GAP) / remaining)
            batch = np.argsort(-released, kind="stable")[:count]
            fixed[batch] = True
            if (found := self._relax(singles, values, fixed)) is None:
                values[batch] = 1 - values[batch]
                if (found := self._relax(singles, values, fixed)) is None:
                    return
            point = found
            yield from self._rounded(point, point)

    def _relax(self, formulation: Formulation, values: Floats, fixed: Bools) -> Floats | None:
        """The relaxed point with these indicators fixed, and any others that they decide."""
        program = self._program
        try:
            decided = tighten(with_fixed(program, values, fixed))
            columns = np.flatnonzero(self._patterns.switch & (decided.lower == decided.upper))
            relaxation = with_fixed_indicators(formulation, columns, decided.lower[columns]).program
            solver = self._solver.for_lifts if relaxation.lifts else self._solver.auto
            solution = run(
                relaxation, solver, Options(time_limit=self._clock.remaining, rough=True)
            )
        except (Infeasible, SolverError, TooLargeError):
            # A dive is only a guide, so one that the solver cannot take just ends.
            return None
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return None if solution.point is None else solution.point[: program.width]
