"""Tabu search over supports, for best subsets, sparse portfolios and buy-ins. It needs no kernel."""

import math
from collections.abc import Generator

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, LEAST_GAP
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.agreement import Agreement
from pyomo_stepcvx._search.points.concentration import is_trimmed_squares
from pyomo_stepcvx._search.points.pins import pins_of
from pyomo_stepcvx._search.points.support_qp import Support, SupportQP
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

# The objective's matrix is dense, and each move inverts its part on the support.
_MOST_VARIABLES, _MOST_ALWAYS_ON, _LARGEST_SUPPORT = 3000, 100, 300
# So many of the most promising moves are solved, unless one of them improves.
_TRIED = 4
# A binary that was flipped stays so for a number of moves drawn from this range.
_TENURE = (2, 9)
# A run ends after so many moves without a better support.
_PATIENCE = 25
# What a move costs, and what each multiplication adds to that.
_MOVE_SECONDS, _ENTRY_SECONDS = 0.0008, 1 / 2e9


class Supports(PointFinder):
    name = "supports"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := support_refusal(structure):
            return Plan(Role.NONE, reason)
        return Plan(Role.LEADS, "each binary switches one variable off")

    def steps(self) -> Work:
        search, random = self.search, np.random.default_rng([self.search.request.seed, 3])
        tabu, agreement = TabuSearch(search, random), Agreement(search)
        on = np.zeros(search.structure.integers, dtype=bool)
        while not agreement.is_convincing:
            if search.pool.guides:
                on = tabu.support_of(search.pool.guides.pop())
            if (best := (yield from tabu.run(on))) is None:
                return
            agreement.note(tabu.qp.point(best))
            # Keep a random part of a good support, and add a few strangers.
            on = tabu.support_of(search.pool.draw(random)) if search.pool.points else best.on
            on = on & (random.random(len(on)) < random.random())
            on[random.integers(len(on), size=1 + best.on.sum() // 4)] = True


class TabuSearch:
    """Makes the best swap, addition or removal that does not undo a recent one, even uphill."""

    def __init__(self, search: Search, random: np.random.Generator) -> None:
        pins, program = pins_of(search.structure), search.program
        assert pins is not None
        self._search, self._random, self._off = search, random, pins.off
        self.qp, self._offered = SupportQP(search.structure, pins), math.inf
        sign, budgets = 1.0 - 2 * pins.off, pins.budgets
        self._price = sign * program.objective.linear(program.width)[program.integer]
        self._weights, used = budgets.matrix.toarray() * sign, budgets.matrix @ pins.off
        self._least, self._most = budgets.lower - used, budgets.upper - used

    def support_of(self, point: Floats) -> Bools:
        return point[self._search.program.integer].round() != self._off

    def run(self, on: Bools) -> Generator[float, None, Support | None]:
        """The best support on the way; `None` if the supports grow too large."""
        at = best = self.qp.solve(on)
        free_from, move, last_success = np.zeros(len(on) + 1), 0, 0
        self._offer(best)
        while move - last_success < _PATIENCE:
            if (size := at.on.sum() + len(self.qp.others)) > _LARGEST_SUPPORT:
                return None
            yield _MOVE_SECONDS + _ENTRY_SECONDS * len(on) * size * (size + 50)
            if (then := self._neighbour(at, free_from > move)) is None:
                break
            flipped = np.flatnonzero(then.on != at.on)
            at, move = then, move + 1
            free_from[flipped] = move + self._random.integers(*_TENURE, len(flipped))
            if self._is_better(at, best):
                best, last_success = at, move
            else:
                # Only now is it known to be a local optimum.
                self._offer(best)
        self._offer(best)
        return best

    def _neighbour(self, at: Support, is_tabu: Bools) -> Support | None:
        leaving, entering, change = self.qp.swaps(at)
        leaving, entering = np.append(leaving, len(at.on)), np.append(entering, len(at.on))

        def differences(values: Floats) -> Floats:
            values = np.append(values, 0.0)
            return values[entering] - values[leaving, None]

        excess = np.zeros(change.shape)
        for weights, least, most in zip(self._weights, self._least, self._most, strict=True):
            used = weights @ at.on + differences(weights)
            excess += np.abs(used - used.clip(least, most))
        excess[is_tabu[leaving]] = excess[:, is_tabu[entering]] = excess[-1, -1] = np.inf
        if excess.min() == np.inf:
            return None
        # The budgets come first, and the objective decides among the moves that are best for them.
        change += differences(self._price)
        change = np.where(excess <= excess.min() + INHERITED, change, np.inf).ravel()
        tried, best = np.argpartition(change, min(_TRIED, len(change) - 1))[:_TRIED], None
        for place in tried[np.argsort(change[tried])]:
            if best is not None and change[place] >= self._value(best) - self._value(at):
                break
            on, (row, column) = np.append(at.on, False), divmod(place, len(entering))
            on[leaving[row]], on[entering[column]] = False, True
            other = self.qp.solve(on[:-1], at.x)
            best = other if best is None or self._value(other) < self._value(best) else best
        return best

    def _value(self, at: Support) -> float:
        return at.value + float(self._price @ at.on)

    def _excess(self, at: Support) -> float:
        used = self._weights @ at.on
        return float(np.abs(used - used.clip(self._least, self._most)).sum())

    def _is_better(self, first: Support, second: Support) -> bool:
        if abs(surplus := self._excess(first) - self._excess(second)) > INHERITED:
            return surplus < 0
        value = self._value(second)
        return self._value(first) < value - LEAST_GAP * abs(value) - CANCELLED

    def _offer(self, at: Support) -> None:
        if self._excess(at) <= INHERITED and self._value(at) < self._offered:
            self._offered = self._value(at)
            self._search.offer(self.qp.point(self.qp.solve(at.on, at.x, exactly=True)))


def support_refusal(structure: Structure) -> str | None:
    """Why this finder does not apply, as a clause."""
    if len(structure.continuous) > _MOST_VARIABLES or (pins := pins_of(structure)) is None:
        return "the binaries do more than switch one variable off each, or are too many"
    if len(structure.continuous) - structure.integers + len(pins.rows) > _MOST_ALWAYS_ON:
        return "too many rows and variables are always there"
    if is_trimmed_squares(structure):
        return "concentration steps change many rows at a time"
    return None
