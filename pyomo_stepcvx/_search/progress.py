"""The lines that a search shows while it runs."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_stepcvx._search.record import Record

_SECONDS_BETWEEN_LINES = 1.0


@dataclass(frozen=True)
class Line:
    """The state of a search, in the scaled program's values. What is not known is `None`."""

    stage: str
    incumbent: float
    bound: float
    resolution: float
    nodes: int | None = None
    open_nodes: int | None = None
    share_done: float | None = None


class Log:
    """Shows a change of stage at once, and the figures within one about once a second."""

    def __init__(self, record: Record, show: Callable[[Line], None] | None) -> None:
        self._record, self._show = record, show
        self._stage, self._next = "", -math.inf

    def __call__(
        self,
        stage: str,
        incumbent: float = math.inf,
        bound: float = -math.inf,
        counts: tuple[int, int, float] | None = None,
    ) -> None:
        """A running solver's own figures are shown, though they are not yet on record."""
        now, record = time.monotonic(), self._record
        if self._show is None or (stage == self._stage and now < self._next):
            return
        self._stage, self._next = stage, now + _SECONDS_BETWEEN_LINES
        best = min(record.objective, incumbent)
        bound = min(max(record.bound, bound), best)
        self._show(Line(stage, best, bound, record.resolution, *(counts or (record.nodes,))))
