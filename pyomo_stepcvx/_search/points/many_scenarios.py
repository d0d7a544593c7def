"""Feasible points for a program with very many steps, from programs that hold only a few.

A budget on the steps says that a quantile of their rows is at most 0. With many rows that quantile
is nearly smooth, and its gradient is the mean of the rows around it, so cutting planes lead close
to a good point. The rows that are worst there are released, and the others are enforced by
constraint generation.
"""

from collections.abc import Generator, Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP, FEASIBLE
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.indicator_patterns import Patterns
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fixed_integers import ContinuousPart, solve_with_integers_of
from pyomo_stepcvx._solvers.registry import Solver

_NOMINAL_SECONDS = 0.1
_MOST_CUTS, _MOST_DESCENTS, _MOST_ALLOWANCES = 40, 8, 8
_BAND = 0.3
"""The rows that are averaged: this share of the released ones, on each side of the quantile."""
_GROWTH = 1.3


class Scenarios(PointFinder):
    name = "scenarios"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if structure.has_many_scenarios:
            return Plan(Role.LEADS, "the quantile of so many rows is nearly smooth")
        return Plan(Role.NONE, "there are not thousands of rows on few variables")

    def steps(self) -> Work:
        search = self.search
        while search.relaxed is None or search.relaxed.solution.point is None:
            yield None
        start = search.relaxed.solution.point[: search.program.width]
        clock, solver = Clock(search.time_left), search.request.solver.auto
        for candidate in scenario_points(search.structure, start, solver, clock):
            search.propose(candidate)
            yield _NOMINAL_SECONDS


def scenario_points(
    structure: Structure, relaxed_point: Floats, solver: Solver, clock: Clock
) -> Iterator[Floats]:
    """Ever better candidates. They are feasible only once they have been verified."""
    search, best = _ScenarioSearch(structure, solver, clock), np.inf
    # Priced steps are treated as one more budget, whose size is searched for.
    allowance = search.paid(relaxed_point)
    for _ in range(_MOST_ALLOWANCES if search.prices.any() else 1):
        before = best
        for candidate in search.candidates(relaxed_point, allowance):
            if (value := structure.program.objective(candidate)) < best:
                best = value
                yield candidate
        if before <= best < np.inf:
            return
        allowance *= _GROWTH


class _ScenarioSearch:
    def __init__(self, structure: Structure, solver: Solver, clock: Clock) -> None:
        program = structure.program
        self._program, self._solver, self._clock = program, solver, clock
        self._structure, self._patterns = structure, Patterns(structure)
        turn = structure.one_sided * (2 * structure.releasing - 1)
        self._enforcing = structure.one_sided * (1 - structure.releasing)
        self.prices = (turn * program.objective.linear(program.width)).clip(0)
        self._budgets = [(budget.weights, budget.allowed) for budget in structure.budgets]

    def paid(self, point: Floats) -> float:
        return float(self.prices @ np.abs(point - self._enforcing))

    def candidates(self, start: Floats, allowance: float) -> Iterator[Floats]:
        budgets = self._budgets + [(self.prices, allowance)] * bool(self.prices.any())
        guide = self._follow_quantiles(start, budgets)
        if not (yield from self._descend(guide, allowance)) and guide is not start:
            yield from self._descend(start, allowance)

    def _descend(self, point: Floats, allowance: float) -> Generator[Floats, None, bool]:
        """Rank the rows at `point`, solve, and rank them again. Returns whether it found any."""
        best = np.inf
        for _ in range(_MOST_DESCENTS):
            pattern = self._pattern(point, allowance)
            if not self._patterns.is_allowed(pattern):
                break
            found = solve_with_integers_of(self._program, pattern, self._solver, self._clock).point
            if found is None:
                break
            yield (found := self._without_idle_releases(found))
            if (value := self._program.objective(found)) + DEFAULT_GAP * abs(value) >= best:
                break
            best, point = value, found
        return best < np.inf

    def _pattern(self, point: Floats, allowance: float) -> Floats:
        """Release the worst rows that the budgets allow. The continuous values are `point`'s."""
        patterns, structure = self._patterns, self._structure
        pattern = np.where(structure.one_sided, structure.releasing, patterns.nearest(point))
        if self.prices.any():
            order, count = _ranked(patterns.damage(point).max(axis=0), self.prices, allowance)
            pattern[order[count:]] = self._enforcing[order[count:]]
        return np.where(self._program.integer, patterns.repaired(pattern, point), point)

    def _without_idle_releases(self, point: Floats) -> Floats:
        """Without paying for rows that hold anyway."""
        holds = (self.prices > 0) & (self._patterns.damage(point).max(axis=0) <= 0)
        cheaper = np.where(holds, self._enforcing, point)
        return cheaper if self._patterns.is_allowed(cheaper) else point

    def _follow_quantiles(self, point: Floats, budgets: list[tuple[Floats, float]]) -> Floats:
        """A point that about meets the budgets, or the last one before the cuts failed."""
        program, steps = self._program, self._program.steps
        rest = ContinuousPart(program, self._pattern(point, np.inf), self._solver, self._clock)
        cuts: list[Affine] = []
        values = [-np.inf] * 3
        for _ in range(_MOST_CUTS if budgets else 0):
            x, worst = steps.x(point), np.full(program.width, -np.inf)
            np.maximum.at(worst, steps.indicator, x)
            row_of = np.zeros(program.width, dtype=np.intp)
            rows = np.flatnonzero(x == worst[steps.indicator])
            row_of[steps.indicator[rows]] = rows
            for weights, allowed in budgets:
                order, count = _ranked(worst, weights, allowed)
                if count < len(order):
                    half = min(int(_BAND * count), len(order) - count - 1)
                    band = steps.x.matrix[row_of[order[count - half : count + half + 1]]]
                    slope = sp.csr_array(band.mean(axis=0).reshape(1, -1))
                    cuts.append(Affine(slope, worst[order[count]] - slope @ point))
            if not cuts or self._clock.should_stop:
                break
            if (found := rest.solve(LinearRows.nonpositive(Affine.stack(cuts))).point) is None:
                break
            point = found
            values.append(program.objective(point))
            if values[-1] - values[-4] <= DEFAULT_GAP * abs(values[-1]):
                break
        return point


def _ranked(damage: Floats, weights: Floats, allowed: float) -> tuple[Ints, int]:
    """The weighted switches, worst first, and how many of them fit in the budget."""
    order = np.flatnonzero(weights)
    order = order[np.argsort(-damage[order])]
    return order, int(np.searchsorted(weights[order].cumsum(), allowed + FEASIBLE))
