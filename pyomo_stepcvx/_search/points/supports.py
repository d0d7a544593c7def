"""Tabu search over supports, for best subsets, sparse portfolios and buy-ins."""

import math
from collections.abc import Generator

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, LEAST_GAP
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.agreement import Agreement
from pyomo_stepcvx._search.points.concentration import is_trimmed_squares
from pyomo_stepcvx._search.points.stretch import at_a_stretch
from pyomo_stepcvx._search.points.support_qp import STEEPEST, Support, SupportQP
from pyomo_stepcvx._search.provers.wide_tree import wide_form_of
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx._wide import WideForm

# Each move inverts the objective's matrix on the support, and prices every swap in each limit.
_MOST_ALWAYS_ON, _LARGEST_SUPPORT, _MOST_LIMITS = 100, 300, 20
# A binary that was flipped stays so for a number of moves drawn from this range.
_TENURE = (2, 9)
# A move solves at most so many swaps, and a descent ends after as many moves without a better
# support. The descent with hard rows gets one more in each run, up to the second figure.
_EFFORT, _MOST_EFFORT = 3, 12
# A run begins with rows of a steepness from this range, so that it can cross supports on which they
# cannot hold. That rises by a factor, and jumps to its end from the last figure.
_SOFTEST, _RISE, _NEARLY_HARD = (0.1, 3.0), 3.0, 100.0
# What a move costs, and what each multiplication and each entry of a factor add to that.
_MOVE_SECONDS, _ENTRY_SECONDS, _FACTOR_ENTRY_SECONDS = 0.0012, 1 / 2e9, 1 / 3e9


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
        on, first = np.zeros(search.structure.integers, dtype=bool), _SOFTEST[1]
        while not agreement.is_convincing:
            if search.pool.guides:
                on = tabu.support_of(search.pool.guides.pop())
            run = tabu.run(on, first)
            if (best := (yield from (run if tabu.runs else at_a_stretch(run)))) is None:
                return
            agreement.note(tabu.qp.point(best))
            # Keep a random part of a good support, and add a few strangers.
            on = tabu.support_of(search.pool.draw(random)) if search.pool.points else best.on
            on = on & (random.random(len(on)) < random.random() ** 0.5)
            on[random.integers(len(on), size=1 + best.on.sum() // 4)] = True
            first = np.exp(random.uniform(*np.log(_SOFTEST)))


class TabuSearch:
    """Makes the best swap, addition or removal that does not undo a recent one, even uphill."""

    def __init__(self, search: Search, random: np.random.Generator) -> None:
        form = wide_form_of(search.structure)
        assert isinstance(form, WideForm)
        self._search, self._random, self.support_of = search, random, form.support_of
        self.qp, self.runs, problem = SupportQP(form), 0, form.problem
        budgets = problem.on_z.any(axis=0)
        self._price, self._weights = problem.price[:-1], problem.on_z[:-1, budgets].T
        self._least, self._most = problem.row_lower[budgets], problem.row_upper[budgets]
        self._move_seconds = _MOVE_SECONDS + _FACTOR_ENTRY_SECONDS * form.factor.nnz

    def run(self, on: Bools, steepness: float) -> Generator[float, None, Support | None]:
        """Search while the rows grow steeper. `None` if the supports grow too large."""
        best = self.qp.solve(on)
        count = math.ceil(math.log(_NEARLY_HARD / steepness, _RISE)) if self.qp.has_rows else 0
        for stage in (*(steepness * _RISE ** np.arange(count)), STEEPEST):
            self.qp.steepness, effort = stage, _EFFORT + self.runs * (stage == STEEPEST)
            start = self.qp.solve(best.on, best.x)
            if (found := (yield from self._descend(start, min(effort, _MOST_EFFORT)))) is None:
                return None
            best = found
        self.runs += 1
        if self._excess(best) <= INHERITED:
            point = self.qp.point(self.qp.solve(best.on, best.x, exactly=True))
            value = self._search.program.objective(point)
            # A worse point is for the pool. The best again, but for rounding, is no success.
            if abs(value - self._search.record.objective) > LEAST_GAP * abs(value):
                self._search.offer(point)
        return best

    def _descend(self, at: Support, effort: int) -> Generator[float, None, Support | None]:
        best, free_from, move, last_success = at, np.zeros(len(at.on) + 1), 0, 0
        while move - last_success < effort:
            if (used := at.on.sum() + len(self.qp.others)) > _LARGEST_SUPPORT:
                return None
            yield self._move_seconds + _ENTRY_SECONDS * len(at.on) * used * (used + 50)
            if (then := self._neighbour(at, free_from > move, effort)) is None:
                break
            flipped = np.flatnonzero(then.on != at.on)
            at, move = then, move + 1
            free_from[flipped] = move + self._random.integers(*_TENURE, len(flipped))
            if self._is_better(at, best):
                best, last_success = at, move
        return best

    def _neighbour(self, at: Support, is_tabu: Bools, effort: int) -> Support | None:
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
        is_allowed = excess <= excess.min() + INHERITED
        change = np.where(is_allowed, change + differences(self._price), np.inf)
        # The estimates of one kind of move may all be too hopeful, so each kind is tried.
        swaps, best = change[:-1, :-1], None
        tried = [(-1, int(change[-1].argmin())), (int(change[:, -1].argmin()), -1)]
        if swaps.size:
            places = np.argpartition(swaps, min(effort, swaps.size - 1), axis=None)[:effort]
            tried += [divmod(place, swaps.shape[1]) for place in places.tolist()]
        for row, column in sorted(tried, key=lambda move: change[move]):
            to_beat = np.inf if best is None else self._value(best) - self._value(at)
            if change[row, column] >= to_beat:
                break
            on = np.append(at.on, False)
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


def support_refusal(structure: Structure) -> str | None:
    """Why this finder does not apply, as a clause."""
    if isinstance(form := wide_form_of(structure), str):
        return form
    is_one_each = (np.bincount(form.pieces.block, minlength=len(form.binaries) + 1)[:-1] == 1).all()
    on_binaries, on_others = (
        np.diff(form.rows.matrix[:, part].indptr) > 0 for part in (form.binaries, form.columns)
    )
    if not is_one_each or len(form.variable) > len(form.columns) or (on_binaries & on_others).any():
        return "the binaries do more than switch one variable off each"
    if on_binaries.sum() > _MOST_LIMITS:
        return "its binaries are bound by logic, which single flips seldom keep"
    if len(form.columns) - len(form.binaries) + on_others.sum() > _MOST_ALWAYS_ON:
        return "too many rows and variables are always there"
    if is_trimmed_squares(structure):
        return "concentration steps change many rows at a time"
    return None
