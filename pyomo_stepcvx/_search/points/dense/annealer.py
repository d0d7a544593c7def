"""Runs of the compiled local search, a few milliseconds at a time."""

import math
import sys
import time
from collections.abc import Callable, Generator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._search.part import Part, Work
from pyomo_stepcvx._search.points.dense.switched_rows import SwitchedRows
from pyomo_stepcvx._search.points.dense.vertex import (
    BEST,
    FINE,
    UNIT,
    WORK,
    new_scratch,
    new_vertex,
)
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure

KERNELS = Kernels("pyomo_stepcvx._search.points.dense.point_kernels")

# Measured on one core, with the kernels' own count.
_SECONDS_PER_MULTIPLICATION = 1 / 5e9
# A call of a kernel takes this long, and Python adds the second figure to it.
_STEP_SECONDS, _CALL_SECONDS = 0.004, 0.0001
# Once in a process, the cached kernels take this long to load, and Numba the second figure.
_SECONDS_TO_LOAD, _SECONDS_TO_IMPORT = 0.05, 0.5
# A search that must repeat may not ask what is loaded, so it always waits this long.
_HEAD_START = 0.1
# See `is_small`.
_FEW_BINARIES = 150
# Every run ends at this temperature, where a step up of one binary's worth is all but never taken.
_COLD = 0.08
# The first guess at a small step uphill, as a share of a scaled objective.
_FIRST_UNIT = 0.01

Run = Generator[float, None, Floats | None]

_FORMS: WeakKeyDictionary[Search, SwitchedRows] = WeakKeyDictionary()


def form_of(search: Search) -> SwitchedRows:
    """The search's program as switched rows, made once for all finders."""
    if search not in _FORMS:
        _FORMS[search] = SwitchedRows(search.program)
    return _FORMS[search]


def until_compiled(part: Part) -> Work:
    """Has nothing to do while the kernels are compiled, which happens once after installing."""
    search = part.search
    if search.request.must_repeat:
        part.next_step = max(part.next_step, _HEAD_START)
    elif not KERNELS.is_loaded:
        # A model that is solved in less time than the loading takes does not pay for it.
        part.next_step = _seconds_to_load()
    yield 0.0
    part.next_step = 0.0
    KERNELS.start()
    while not KERNELS.is_loaded:
        began = time.monotonic()
        if search.time_left > 2 * _seconds_to_load() and KERNELS.ready():
            part.unbilled = time.monotonic() - began
        else:
            yield None


def _seconds_to_load() -> float:
    return _SECONDS_TO_LOAD + _SECONDS_TO_IMPORT * ("numba" not in sys.modules)


def is_small(structure: Structure) -> bool:
    """Whether a tree often ends soon, and finds good points on its way."""
    return structure.integers <= _FEW_BINARIES


class Annealer:
    """Anneals the binaries of one form, and hands `offer` each better point on the way."""

    def __init__(
        self, form: SwitchedRows, random: np.random.Generator, offer: Callable[[Floats], None]
    ) -> None:
        self.form, self._random, self._offer = form, random, offer
        rows = form.arrays
        self._kernels: Any = KERNELS.module
        self._at, self._trial = new_vertex(rows), new_vertex(rows)
        self.scratch = new_scratch(rows, int(random.integers(2**32)))
        self.scratch.tally[[FINE, UNIT]] = bool(len(rows.most)), _FIRST_UNIT
        self._price = float(np.abs(rows.price).mean())
        self._counted = 0.0

    @property
    def y(self) -> Floats:
        return self._at.y

    @property
    def spent(self) -> float:
        """Nominal seconds, in all runs."""
        return float(self.scratch.tally[WORK] * _SECONDS_PER_MULTIPLICATION)

    def random_state(self) -> Ints:
        """Only a few rows are enforced, so that now and then none of them is an outlier."""
        state = 1 - self.form.arrays.two_sided
        state[self._random.permutation(len(state))[: self.form.size + 1]] = 0
        return state

    def settle(self, state: Ints) -> bool:
        """Begin a run at this state, or near it. False if no QP near it is feasible."""
        self.scratch.tally[BEST] = math.inf
        # A conflict has at most one row more than there are variables.
        repairs = 2 * self.form.size + 10
        return bool(self._kernels.settle(self.form.arrays, self._at, self.scratch, state, repairs))

    def run(self, state: Ints, moves: int, heat: float) -> Run:
        """Cool from `heat` over so many moves. Returns the best point within the budgets."""
        scratch, offered, point = self.scratch, math.inf, None
        is_going, cooling = self.settle(state), (_COLD / heat) ** (1 / moves)
        while True:
            if scratch.tally[BEST] < offered:
                offered = scratch.tally[BEST]
                self._offer(point := self.form.point(scratch.best_y, scratch.best_state))
            yield self._seconds()
            if not (is_going and moves):
                return point
            vertices, work = (self._at, self._trial), _STEP_SECONDS / _SECONDS_PER_MULTIPLICATION
            made = self._kernels.anneal(
                self.form.arrays, *vertices, scratch, moves, heat, cooling, self._price, work
            )
            moves, heat = moves - made, heat * cooling**made

    def _seconds(self) -> float:
        """The nominal time since this was last asked."""
        work, self._counted = self.scratch.tally[WORK] - self._counted, self.scratch.tally[WORK]
        return float(work * _SECONDS_PER_MULTIPLICATION + _CALL_SECONDS)
