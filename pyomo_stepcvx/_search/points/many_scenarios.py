"""Feasible points for a program with very many steps, from programs that hold only a few.

A budget on the steps says that a quantile of their rows is at most 0. With many rows that quantile
is nearly smooth, and its gradient is the mean of the rows around it, so cutting planes lead close
to a good point. The rows that are worst there are released, and the others are enforced by
constraint generation.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP, FEASIBLE, RELAXED
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._presolve.substitution import Substitution, fixing
from pyomo_stepcvx._search.points.completion import Candidate, with_fixed
from pyomo_stepcvx._search.points.indicator_patterns import Patterns
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

_MANY = 3000
_ROWS_PER_VARIABLE = 3
_MOST_BUDGETS, _MOST_CUTS, _MOST_DESCENTS, _MOST_ALLOWANCES = 20, 40, 8, 8
_BAND = 0.3
"""The rows that are averaged: this share of the released ones, on each side of the quantile."""
_GROWTH = 1.3


def has_many_scenarios(program: Program) -> bool:
    return len(program.steps) >= max(_MANY, 20 * int((~program.integer).sum()))


def complete_lazily(
    program: Program, values: Floats, solver: Solver, clock: Clock
) -> Candidate | None:
    """`complete` with every integer fixed. The continuous `values` say which rows to begin with."""
    rest, steps = _Continuous(program, values, solver, clock), program.steps
    room = np.where(steps.literals(values) > 0.5, steps.big_m, 0.0)
    batch = _ROWS_PER_VARIABLE * len(rest.columns) + 50
    held, excess = np.zeros(len(steps), dtype=bool), steps.x(values) - room
    while not clock.should_stop:
        if not len(waiting := np.flatnonzero(~held & np.isfinite(room))) and held.any():
            return None
        held[waiting[np.argsort(-excess[waiting])[:batch]]] = True
        rows = np.flatnonzero(held)
        point, status = rest.solve(LinearRows.between(-np.inf, steps.x[rows], room[rows]))
        if point is None:
            if status is not Status.UNBOUNDED or not len(waiting):
                return None
            batch *= 2
            continue
        excess = steps.x(point) - room
        if not (excess[~held] > 0).any():
            return Candidate(point, program.objective(point), 1.0 * (excess > -RELAXED))
    return None


def scenario_points(
    program: Program, relaxed_point: Floats, solver: Solver, clock: Clock
) -> Iterator[Candidate]:
    """Ever better candidates. They are feasible only once they have been verified."""
    search, best = _ScenarioSearch(program, solver, clock), np.inf
    # Priced steps are treated as one more budget, whose size is searched for.
    allowance = search.paid(relaxed_point)
    for _ in range(_MOST_ALLOWANCES if search.prices.any() else 1):
        before = best
        for candidate in search.candidates(relaxed_point, allowance):
            if candidate.objective < best:
                best = candidate.objective
                yield candidate
        if before <= best < np.inf:
            return
        allowance *= _GROWTH


class _Continuous:
    """The program without its steps, and with its integers fixed at `values`."""

    def __init__(self, program: Program, values: Floats, solver: Solver, clock: Clock) -> None:
        self._solver, self._clock, fixed = solver, clock, program.integer
        bare = with_fixed(replace(program, steps=Steps.empty(program.width)), values, fixed)
        self.columns, self._expand = np.flatnonzero(~fixed), fixing(values, fixed)
        self._program = Substitution.of(bare, self._expand, ~fixed).program

    def solve(self, rows: LinearRows) -> tuple[Floats | None, Status]:
        """With these rows on the whole program's variables."""
        rows = LinearRows.between(rows.lower, rows.body.after(self._expand), rows.upper)
        reduction = presolve(
            replace(self._program, rows=LinearRows.stack([self._program.rows, rows]))
        )
        if reduction is None:
            return None, Status.INFEASIBLE
        solution = run(reduction.program, self._solver, Options(time_limit=self._clock.remaining))
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if solution.point is None:
            return None, solution.status
        return self._expand(reduction.restore(solution.point)), solution.status


class _ScenarioSearch:
    def __init__(self, program: Program, solver: Solver, clock: Clock) -> None:
        self._program, self._solver, self._clock = program, solver, clock
        self._patterns = patterns = Patterns(program)
        # What releasing each one-sided switch adds to a linear function with these coefficients.
        self._turn = patterns.one_sided * (2 * patterns.releasing - 1)
        self._enforcing = patterns.one_sided * (1 - patterns.releasing)
        self.prices = (self._turn * patterns.cost).clip(0)
        self._budgets = self._find_budgets()

    def paid(self, point: Floats) -> float:
        return float(self.prices @ np.abs(point - self._enforcing))

    def candidates(self, start: Floats, allowance: float) -> Iterator[Candidate]:
        budgets = self._budgets + [(self.prices, allowance)] * bool(self.prices.any())
        guide = self._follow_quantiles(start, budgets)
        if not (yield from self._descend(guide, allowance)) and guide is not start:
            yield from self._descend(start, allowance)

    def _descend(self, point: Floats, allowance: float) -> Generator[Candidate, None, bool]:
        """Rank the rows at `point`, solve, and rank them again. Returns whether it found any."""
        best = np.inf
        for _ in range(_MOST_DESCENTS):
            pattern = self._pattern(point, allowance)
            if not self._patterns.is_allowed(pattern):
                break
            if not (found := complete_lazily(self._program, pattern, self._solver, self._clock)):
                break
            yield (found := self._without_idle_releases(found))
            if found.objective + DEFAULT_GAP * abs(found.objective) >= best:
                break
            best, point = found.objective, found.point
        return best < np.inf

    def _find_budgets(self) -> list[tuple[Floats, float]]:
        """Each as a weight for every variable, and what the released ones may add up to."""
        rows, budgets = self._program.rows, []
        outside = abs(rows.matrix) @ (1.0 * ~self._patterns.one_sided)
        chosen = np.flatnonzero((outside == 0) & (np.diff(rows.matrix.indptr) > 0))
        for row in chosen if len(chosen) <= _MOST_BUDGETS else ():
            coefficients = rows.matrix[[row]].toarray()[0]
            weights, used = coefficients * self._turn, coefficients @ self._enforcing
            for sign, side in ((1, rows.upper[row]), (-1, rows.lower[row])):
                if np.isfinite(side) and (sign * weights >= 0).all():
                    budgets.append((sign * weights, sign * (side - used)))
        return budgets

    def _pattern(self, point: Floats, allowance: float) -> Floats:
        """Release the worst rows that the budgets allow. The continuous values are `point`'s."""
        patterns = self._patterns
        pattern = np.where(patterns.one_sided, patterns.releasing, patterns.nearest(point))
        if self.prices.any():
            order, count = _ranked(patterns.damage(point).max(axis=0), self.prices, allowance)
            pattern[order[count:]] = self._enforcing[order[count:]]
        return np.where(self._program.integer, patterns.repaired(pattern, point), point)

    def _without_idle_releases(self, candidate: Candidate) -> Candidate:
        """Without paying for rows that hold anyway."""
        holds = (self.prices > 0) & (self._patterns.damage(candidate.point).max(axis=0) <= 0)
        point = np.where(holds, self._enforcing, candidate.point)
        if not holds.any() or not self._patterns.is_allowed(point):
            return candidate
        return replace(candidate, point=point, objective=self._program.objective(point))

    def _follow_quantiles(self, point: Floats, budgets: list[tuple[Floats, float]]) -> Floats:
        """A point that about meets the budgets, or the last one before the cuts failed."""
        program, steps = self._program, self._program.steps
        rest = _Continuous(program, self._pattern(point, np.inf), self._solver, self._clock)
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
            if (found := rest.solve(LinearRows.nonpositive(Affine.stack(cuts)))[0]) is None:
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
