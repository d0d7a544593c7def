"""When a finder may stop: its runs agree so often that more of them would be wasted."""

import math

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP
from pyomo_stepcvx._search.search import Search

# So many runs, and half of all since the last better point, must have ended at that point.
_CONFIRMATIONS = 8


class Agreement:
    def __init__(self, search: Search) -> None:
        self._search, self._best, self._runs, self._hits = search, math.inf, 0, 0

    def note(self, point: Floats | None) -> None:
        """Where a run from a new start has ended."""
        best = self._search.record.objective
        margin = DEFAULT_GAP * abs(best)
        if best + margin < self._best:
            self._best, self._runs, self._hits = best, 0, 0
        self._runs += 1
        if point is not None and best < math.inf:
            self._hits += self._search.program.objective(point) <= best + margin

    @property
    def is_convincing(self) -> bool:
        return self._hits >= max(_CONFIRMATIONS, self._runs / 2)
