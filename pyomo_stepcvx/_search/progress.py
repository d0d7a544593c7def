"""What a search shows: lines while it runs, and at its end what each part did."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._search.part import Part, Prover
from pyomo_stepcvx._search.record import Record

_SECONDS_BETWEEN_LINES = 1.0
_SECONDS_BETWEEN_POINTS = 0.1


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


@dataclass
class Statistics:
    """Of one part: its time, its better points, and by how much the gap fell in its turns."""

    seconds: float = 0.0
    points: int = 0
    gap_closed: float = 0.0


class Log:
    """Shows each stage's first step and the first point at once, and then a line a second.

    It sees every step of every part, so it is also what stops a search at the node limit, or when
    `watch` returns true. That gets the same lines as `show`, and one for every better point.

    Attributes:
        statistics: For each part that has had a turn.
        reductions: How much each presolve pass changed.
    """

    def __init__(
        self,
        record: Record,
        show: Callable[[Line], None] | None = None,
        watch: Callable[[Line], bool] | None = None,
        node_limit: float = math.inf,
    ) -> None:
        # Some solvers count the root as soon as they begin it.
        self._watch, self._node_limit = watch, max(node_limit, 1)
        self.statistics: dict[str, Statistics] = {}
        self.reductions: Counter[str] = Counter()
        self._record, self._show = record, show
        self._provers: dict[str, Prover] = {}
        self._seen: set[str] = set()
        self._has_ended = False
        self._last, self._incumbent = -math.inf, math.inf

    def count(self, name: str, changes: int) -> None:
        self.reductions[name] += changes

    @contextmanager
    def turn(self, part: Part, is_last: bool = False) -> Iterator[None]:
        """Put whatever happens meanwhile down to this part."""
        began, points, gap = time.monotonic(), self._record.improvements, self._gap()
        if isinstance(part, Prover):
            self._provers[part.name] = part
        try:
            yield
        finally:
            if not is_last or part.name in self.statistics:
                own = self.statistics.setdefault(part.name, Statistics())
                own.seconds += time.monotonic() - began
                own.points += self._record.improvements - points
                own.gap_closed += gap - self._gap()
            if self._record.improvements > points:
                self(part)

    def __call__(self, part: Part) -> None:
        """A running solver's own bound is shown, though it is not yet on record."""
        record, waited = self._record, time.monotonic() - self._last
        is_better = record.objective < self._incumbent
        is_first = part.stage not in self._seen or (is_better and self._incumbent == math.inf)
        nodes = (record.nodes or 0) + sum(prover.nodes for prover in self._provers.values())
        if nodes > self._node_limit:
            record.stop(Status.NODE_LIMIT)
        is_due = waited >= (_SECONDS_BETWEEN_POINTS if is_better else _SECONDS_BETWEEN_LINES)
        if is_first or is_due or (is_better and self._watch is not None):
            own = (part.open_nodes, part.share_done) if isinstance(part, Prover) else ()
            self._line(part.stage, self._bound(), nodes or None, *own)

    def end(self, status: str) -> None:
        self._has_ended = True
        self._line(status, self._record.bound, self._record.nodes)

    def _line(
        self,
        stage: str,
        bound: float,
        nodes: int | None,
        open_nodes: int | None = None,
        share_done: float | None = None,
    ) -> None:
        record = self._record
        self._seen.add(stage)
        self._last, self._incumbent = time.monotonic(), record.objective
        line = Line(
            stage, record.objective, bound, record.resolution, nodes, open_nodes, share_done
        )
        if self._show is not None:
            self._show(line)
        if self._watch is not None and self._watch(line) and not self._has_ended:
            record.stop(Status.INTERRUPTED)

    def _bound(self) -> float:
        bound = max([self._record.bound, *(prover.bound for prover in self._provers.values())])
        return min(bound, self._record.objective)

    def _gap(self) -> float:
        """From 1, while a point or a bound is missing, down to 0."""
        incumbent, bound = self._record.objective, self._bound()
        if self._record.is_settled:
            return 0.0
        if not math.isfinite(incumbent - bound):
            return 1.0
        return min((incumbent - bound) / (max(abs(incumbent), abs(bound)) or 1.0), 1.0)
