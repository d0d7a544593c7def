"""The user's values as a first point: as they are, or else completed or repaired."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._numerics.tolerances import (
    CANDIDATE,
    FEASIBLE,
    INHERITED,
    LEAST_GAP,
    NEARLY_FEASIBLE,
)
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.indicator_patterns import Patterns
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.pausable import PausableSolve
from pyomo_stepcvx._solvers.registry import Solver

# If few values are given, completing them is as hard as the model, so it gets only this long.
_SECONDS_TO_COMPLETE = 0.3


class StartValues(PointFinder):
    name = "start"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        return Plan(Role.LEADS, "the model's values may be a point, or near one")

    def steps(self) -> Work:
        search, program = self.search, self.search.program
        # A search that a cutoff has narrowed already has a point that is no worse.
        if (start := search.request.start) is None or search.is_narrowed:
            return
        # The fractions that a relaxation left behind say nothing of an integer.
        is_fraction = program.integer & (np.abs(start - start.round()) > NEARLY_FEASIBLE)
        is_given = ~np.isnan(start) & ~is_fraction
        if not is_given.any():
            self._explain("the model holds no values for the variables that are left to decide")
            return
        point = np.where(is_given, np.where(program.integer, start.round(), start), 0.0)
        point = point.clip(program.lower, program.upper)
        is_whole = is_given[program.integer].all()
        is_feasible = is_whole and self._try(point)
        if not (is_feasible and is_given.all()) and is_given[program.steps.x.matrix.indices].any():
            is_feasible |= self._repair(point)
        is_settled = is_feasible and not is_given[program.integer].any()
        if not is_whole and not (is_settled and Patterns(search.structure).decides_all):
            yield from self._complete_integers(point, is_given)
        if search.record.point is None:
            self._explain("its values are infeasible, and we found no feasible point near them")

    def _try(self, point: Floats) -> bool:
        """Whether it is feasible as it stands. Its completion may be better, and is offered too."""
        search, program = self.search, self.search.program
        if search.structure.integers and INHERITED < violation(program, point) <= FEASIBLE:
            # As after `relax`. What it gains by the tolerance should not beat an exact point.
            value, completed = program.objective(point), search.complete(point)
            is_as_good = completed is not None and completed <= value + LEAST_GAP * abs(value)
            return is_as_good or search.offer(point) is not None
        is_feasible = search.offer(point) is not None
        if search.structure.integers:
            search.complete(point)
        return is_feasible

    def _repair(self, point: Floats) -> bool:
        """Choose the indicators that suit the continuous values."""
        patterns = Patterns(self.search.structure)
        pattern = patterns.nearest(point)
        is_feasible = patterns.is_allowed(pattern) and self._try(pattern)
        if self.search.record.point is None:
            self.search.pool.guides.append(point)
        return is_feasible

    def _complete_integers(self, point: Floats, is_given: Bools) -> Generator[float, None, None]:
        """Have an outside solver find the other integers, with the given values all but fixed."""
        search, program = self.search, self.search.program
        room = np.where(is_given, CANDIDATE * (1 + np.abs(point)) * ~program.integer, np.inf)
        lower, upper = np.clip([point - room, point + room], program.lower, program.upper)
        if (rest := presolve(replace(program, lower=lower, upper=upper), relink=False)) is None:
            return
        options = Options(search.time_left, gap=search.request.gap, threads=1)
        solve, spent = PausableSolve(rest.program, search.request.solver.auto, options), 0.0
        try:
            while spent < _SECONDS_TO_COMPLETE and (work := solve.advance(True)) is not None:
                spent += work
        finally:
            solution = solve.finish()
        if solution.point is not None:
            search.record.solvers[solution.solver] = None
            search.complete(rest.restore(solution.point))
        yield spent

    def _explain(self, reason: str) -> None:
        if self.search.request.expects_start:
            self.search.record.note(f"The warm start was not used: {reason}.")
