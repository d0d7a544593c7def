"""Solve a convex stand-in, give up the worst rows a few at a time, and solve again."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.tolerances import ROUGH
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.dense.annealer import form_of
from pyomo_stepcvx._search.points.dense.exchange_search import exchange_takes_over
from pyomo_stepcvx._search.points.dense.least_squares_refits import refit, rescaled
from pyomo_stepcvx._search.points.dense.priced_rows import PricedRows, pricing_refusal
from pyomo_stepcvx._search.points.indicator_patterns import Patterns
from pyomo_stepcvx._search.points.pins import pins_of
from pyomo_stepcvx._search.points.stretch import at_a_stretch
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

# Clustered outliers fool the first start, but seldom all of so many random subsets.
_SUBSETS = 20
# The rows are given up in so many rounds, and their price rises by this factor in each.
_ROUNDS, _RISE = 5, 4.0
# The first price of each try, in the scaled program's units.
_FIRST_PRICES = (1.0, 0.05, 20.0)
# A general solver takes this long, and the second figure for each entry.
_SOLVE_SECONDS, _ENTRY_SECONDS = 0.005, 1 / 2e5
# Such a solve cannot be paused.
_MOST_ENTRIES = 100_000


class Refitting(PointFinder):
    """For the shape of an SVM. A fit takes a few passes over the rows, however many they are."""

    name = "refitting"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := refitting_refusal(structure):
            return Plan(Role.NONE, reason)
        return Plan(Role.LEADS, "a squared hinge is quick to fit")

    def steps(self) -> Work:
        search, random = self.search, np.random.default_rng([self.search.request.seed, 5])
        rows, start = PricedRows(form_of(search)), None
        size, count = rows.slopes.shape
        is_small = not search.structure.has_many_scenarios
        if is_small:
            self._propose(rows, rows.shortest(np.ones(count, dtype=bool)))
        for _ in range(_SUBSETS + 1):
            fit = yield from at_a_stretch(self._fit(rows, start))
            if start is None:
                search.pool.guides.append(form_of(search).point_at(fit))
            if exchange_takes_over(search):
                return
            if is_small:
                self._propose(rows, rows.shortest(~rows.violated(fit)))
            few = random.integers(count, size=size + 1)
            start = np.linalg.lstsq(rows.slopes[:, few].T, rows.limit[few], rcond=None)[0]

    def _fit(self, rows: PricedRows, start: Floats | None) -> Generator[float, None, Floats]:
        for y, seconds in refit(rows, start):
            if y is not None:
                self._propose(rows, fit := y)
            yield seconds
        return rescaled(rows, fit)

    def _propose(self, rows: PricedRows, y: Floats | None) -> None:
        if y is not None and rows.fits(rows.violated(y := rescaled(rows, y))):
            self.search.propose(form_of(self.search).point_at(y))


class RisingPrices(PointFinder):
    """For any program with one-sided indicators, by a general solver."""

    name = "rising-prices"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers or structure.one_sided.sum() < structure.integers:
            return Plan(Role.NONE, "not every integer variable is a one-sided indicator")
        if structure.has_many_scenarios or structure.entries > _MOST_ENTRIES:
            return Plan(Role.NONE, "a solve with all of so many rows would take too long")
        if structure.has_few_binaries:
            return Plan(Role.NONE, "a solve would cost as much as branching on so few binaries")
        if pins_of(structure) is not None:
            return Plan(Role.NONE, "the indicators only switch variables off")
        return Plan(Role.FOLLOWS, "a hinge on each indicator's rows is a convex program")

    def steps(self) -> Work:
        search, structure, program = self.search, self.search.structure, self.search.program
        patterns, columns = Patterns(structure), np.flatnonzero(program.integer)
        self.next_step = _SOLVE_SECONDS + _ENTRY_SECONDS * structure.entries
        for price in _FIRST_PRICES:
            given_up = np.zeros(program.width, dtype=bool)
            for done in range(1, _ROUNDS + 1):
                yield 0.0
                if exchange_takes_over(search):
                    return
                point = self._fit(hinged(structure, price * ~given_up[columns]))
                price *= _RISE
                yield self.next_step
                if point is not None:
                    pattern = patterns.nearest(point)
                    damage = patterns.damage(point).max(axis=0)
                    chosen = columns[(pattern == structure.releasing)[columns]]
                    worst = chosen[np.argsort(-damage[chosen], kind="stable")]
                    worst = worst[: -(-len(worst) * done // _ROUNDS)]
                    given_up[:] = False
                    given_up[worst[damage[worst] > ROUGH]] = True
                    if done in (1, _ROUNDS) and patterns.is_allowed(pattern):
                        search.complete(pattern)

    def _fit(self, stand_in: Program) -> Floats | None:
        options = Options(time_limit=self.search.time_left, rough=True)
        solution = run(stand_in, self.search.request.solver.auto, options)
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return None if solution.point is None else solution.point[: self.search.program.width]


def hinged(structure: Structure, prices: Floats) -> Program:
    """Each indicator has a slack on its rows at its price, and is itself relaxed."""
    program, steps = structure.program, structure.program.steps
    slack = np.flatnonzero(program.integer).searchsorted(steps.indicator)
    # A slack with no price would have no bound either, so its rows keep only their M.
    is_priced = prices[slack] > 0
    bare = replace(program.relaxed(), steps=Steps.empty(program.width))
    wide = bare.with_variables(np.zeros(len(prices)), np.full(len(prices), np.inf))
    slacks = Affine.variables(program.width + slack[is_priced], wide.width)
    capped = np.isfinite(steps.big_m) & ~is_priced
    rows = [
        wide.rows,
        LinearRows.nonpositive(steps.x[is_priced] + -slacks),
        LinearRows.between(-np.inf, steps.x[capped], steps.big_m[capped]),
    ]
    charge = Quadratic.of_affine(
        program.width + np.arange(len(prices)), np.where(prices > 0, prices, 1)
    )
    return replace(
        wide, objective=Quadratic.total([wide.objective, charge]), rows=LinearRows.stack(rows)
    )


def refitting_refusal(structure: Structure) -> str | None:
    """Why the program has not the shape of an SVM, as a clause."""
    program, continuous = structure.program, structure.continuous
    if reason := pricing_refusal(structure):
        return reason
    is_bounded = np.isfinite(np.r_[program.lower[continuous], program.upper[continuous]]).any()
    if is_bounded or not program.integer[program.rows.matrix.indices].all():
        return "some rows or bounds always hold"
    return None
