"""Feasible points for a program with very many steps, from programs that hold only a few.

A budget on the steps says that a quantile of their rows is at most 0. With many rows that quantile
is nearly smooth, and its gradient is the mean of the rows around it, so cutting planes lead close
to a good point. The rows that are worst there are released, and the others are enforced by
constraint generation.
"""

from collections.abc import Generator

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP, FEASIBLE
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.indicator_patterns import Patterns
from pyomo_stepcvx._search.points.reweighting import refitting_refusal
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fixed_integers import ContinuousPart, solve_with_integers_of
from pyomo_stepcvx._solvers.registry import Solver

# What a solve and its share of the cuts cost, and what each entry adds.
_SOLVE_SECONDS, _ENTRY_SECONDS = 0.05, 1 / 1e7
_MOST_CUTS, _MOST_DESCENTS, _MOST_ALLOWANCES = 40, 8, 8
_BAND = 0.3
"""The rows that are averaged: this share of the released ones, on each side of the quantile."""
_GROWTH = 1.3


class Scenarios(PointFinder):
    name = "scenarios"

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        self._program, self._structure = program, structure = search.program, search.structure
        self._solver, self._patterns = search.request.solver.auto, Patterns(structure)
        turn = structure.one_sided * (2 * structure.releasing - 1)
        self._enforcing = structure.one_sided * (1 - structure.releasing)
        self._prices = (turn * program.objective.linear(program.width)).clip(0)

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.has_many_scenarios:
            return Plan(Role.NONE, "there are not thousands of rows on few variables")
        if not structure.budgets and not refitting_refusal(structure):
            return Plan(Role.NONE, "refitting does as well more quickly")
        return Plan(Role.LEADS, "the quantile of so many rows is nearly smooth")

    def steps(self) -> Work:
        search, program = self.search, self._program
        if not self._prices.any():
            guide = np.zeros(program.width).clip(program.lower, program.upper)
            yield from self._try(next(iter(search.pool.points), guide), 0.0)
            return
        # Priced steps are treated as one more budget, whose size is searched for from the lift's.
        while search.relaxed is None or search.relaxed.solution.point is None:
            yield None
        guide, best = search.relaxed.solution.point[: program.width], np.inf
        allowance = float(self._prices @ np.abs(guide - self._enforcing))
        for turn in range(_MOST_ALLOWANCES):
            value = yield from self._try(guide, allowance * _GROWTH**turn)
            if value >= best < np.inf:
                return
            best = value

    def _try(self, start: Floats, allowance: float) -> Generator[float, None, float]:
        """The best value that comes of following the quantiles from `start`."""
        budgets = [(budget.weights, budget.allowed) for budget in self._structure.budgets]
        budgets += [(self._prices, allowance)] * bool(self._prices.any())
        guide = self._follow_quantiles(start, budgets)
        if (value := (yield from self._descend(guide, allowance))) < np.inf or guide is start:
            return value
        return (yield from self._descend(start, allowance))

    def _descend(self, point: Floats, allowance: float) -> Generator[float, None, float]:
        """Rank the rows at `point`, solve, and rank them again."""
        search, best = self.search, np.inf
        for _ in range(_MOST_DESCENTS):
            pattern = self._pattern(point, allowance)
            if not self._patterns.is_allowed(pattern):
                break
            found = solve_with_integers_of(self._program, pattern, self._solver, search.clock).point
            if found is not None:
                search.propose(point := self._without_idle_releases(found))
            yield _SOLVE_SECONDS + _ENTRY_SECONDS * self._structure.entries
            value = np.inf if found is None else self._program.objective(point)
            if value + DEFAULT_GAP * abs(value) >= best:
                break
            best = value
        return best

    def _pattern(self, point: Floats, allowance: float) -> Floats:
        """Release the worst rows that the budgets allow. The continuous values are `point`'s."""
        patterns, structure = self._patterns, self._structure
        pattern = np.where(structure.one_sided, structure.releasing, patterns.nearest(point))
        if self._prices.any():
            order, count = _ranked(patterns.damage(point).max(axis=0), self._prices, allowance)
            pattern[order[count:]] = self._enforcing[order[count:]]
        return np.where(self._program.integer, patterns.repaired(pattern, point), point)

    def _without_idle_releases(self, point: Floats) -> Floats:
        """Without paying for rows that hold anyway."""
        holds = (self._prices > 0) & (self._patterns.damage(point).max(axis=0) <= 0)
        cheaper = np.where(holds, self._enforcing, point)
        return cheaper if self._patterns.is_allowed(cheaper) else point

    def _follow_quantiles(self, point: Floats, budgets: list[tuple[Floats, float]]) -> Floats:
        """A point that about meets the budgets, or the last one before the cuts failed."""
        program, steps = self._program, self._program.steps
        rest = ContinuousPart(
            program, self._pattern(point, np.inf), self._solver, self.search.clock
        )
        cuts, clock = list[Affine](), Clock(self.search.time_left / 2)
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
            if not cuts or clock.should_stop:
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
