"""The subsets and products of one lift that the next round holds.

Few subsets bind at the optimum, and a solve costs about the cube of their number. So each round
keeps those that were nearly tight in the last, and adds the most violated.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._formulate.formulation import Family
from pyomo_stepcvx._formulate.subsets import (
    Moments,
    all_subsets,
    count_subsets,
    most_violated_products,
    most_violated_subsets,
    with_subsets,
)
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import PRODUCT_VIOLATION

_ALL_AT_ONCE = 150
"""So few subsets are not worth a second round."""
_ADDED_PER_ROW, _PER_ROUND = 2.5, 300
_NEARLY_TIGHT = 0.015
_MOST_DROPS = 2
"""How often one subset may leave. Without a limit the rounds can cycle."""


class WorkingSet:
    """`lift` is the lift of the next round. It starts as small as it may be."""

    def __init__(self, lift: Lift, family: Family, clock: Clock) -> None:
        self._family, self._clock = family, clock
        self._drops: Counter[tuple[int, ...]] = Counter()
        self._sizes = list(range(2, min(family.order, len(lift.factor)) + 1))
        self._listed = np.zeros((0, 2), dtype=np.intp)
        if self._sizes and self._count() <= _ALL_AT_ONCE:
            chunks = (chunk for s in self._sizes for chunk in all_subsets(lift, family.side, s))
            lift = with_subsets(lift, chunks)
            self._sizes = []
        elif _has_many_pairs(lift):
            self._listed, self._sizes = lift.subsets[1], self._sizes or [2]
            lift = replace(lift, subsets=(lift.subsets[0], *lift.subsets[2:]))
        self.lift = lift
        self._permanent = {batch.shape[1]: len(batch) for batch in lift.subsets}

    @property
    def has_lazy_pairs(self) -> bool:
        return bool(self._sizes)

    def revise(self, matrix: Floats, point: Floats, tolerance: float, is_rough: bool) -> bool:
        """Change `lift` if this solution of it violates what was left out, and say whether.

        A rough solution will still move, so pairs that are nearly tight join too, and all else
        waits: a warm start outlasts only a change of pairs.
        """
        before = self.lift
        if not is_rough:
            products = most_violated_products(before, matrix, _PER_ROUND, PRODUCT_VIOLATION)
            if len(products):
                self.lift = replace(before, products=np.r_[before.products, products])
        if self._sizes:
            moments = Moments(before, matrix, point[before.indicator])
            for size in self._sizes[: 1 if is_rough else None]:
                self._revise_subsets(size, moments, tolerance, is_rough)
        return self.lift is not before

    def _revise_subsets(
        self, size: int, moments: Moments, tolerance: float, is_rough: bool
    ) -> None:
        lift = self.lift
        most = max(math.ceil(_ADDED_PER_ROW * len(lift.factor)), 0 if is_rough else _PER_ROUND)
        worst, excess = most_violated_subsets(
            lift,
            self._candidates(lift, size),
            size,
            moments,
            most,
            -_NEARLY_TIGHT if is_rough else tolerance,
        )
        if len(worst) and excess[0] > tolerance:
            # The smaller the violations, the less the solution will move to meet them.
            added = worst[excess > -excess[0]]
            kept = (self._needed(b, moments) if b.shape[1] == size else b for b in lift.subsets)
            self.lift = with_subsets(replace(lift, subsets=tuple(kept)), [added])

    def _needed(self, batch: Ints, moments: Moments) -> Ints:
        slack = moments.excess(batch) < -_NEARLY_TIGHT
        slack[: self._permanent.get(batch.shape[1], 0)] = False
        for place in np.flatnonzero(slack).tolist():
            subset = tuple(batch[place].tolist())
            self._drops[subset] += 1
            slack[place] = self._drops[subset] <= _MOST_DROPS
        return batch[~slack]

    def _candidates(self, lift: Lift, size: int) -> Iterator[Ints]:
        if size == 2 and len(self._listed):
            yield self._listed
        if size <= self._family.order:
            for chunk in all_subsets(lift, self._family.side, size):
                self._clock.check()
                yield chunk

    def _count(self) -> int:
        counts = np.bincount(self._family.side).tolist()
        return sum(count_subsets(rows, self._sizes[-1]) - rows for rows in counts)


def _has_many_pairs(lift: Lift) -> bool:
    """Listed pairs can wait too, if every row has its own cone: see `violations`."""
    if [batch.shape[1] for batch in lift.subsets[:2]] != [1, 2]:
        return False
    return len(lift.subsets[0]) == len(lift.factor) and len(lift.subsets[1]) > _ALL_AT_ONCE
