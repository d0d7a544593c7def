"""The frame of a tree whose open nodes wait in a pool, and go to the workers in packets."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree.incumbent import TreeIncumbent
from pyomo_stepcvx._tree.kernels.records import BOUND
from pyomo_stepcvx._tree.open_nodes import OpenNodes
from pyomo_stepcvx._tree.workers import Workers


class PooledSearch(ABC):
    """Call `step` until it `is_over`. Between steps, `bound` is valid and checked."""

    def __init__(
        self, roots: Floats, incumbent: TreeIncumbent, workers: Workers, clock: Clock
    ) -> None:
        self._incumbent, self._workers, self._clock = incumbent, workers, clock
        self._open = OpenNodes(roots.shape[1])
        self._open.add(roots)
        # Once the open nodes fill their memory, what a packet leaves is searched before any other.
        self._paths: list[Floats] = []
        self._closed, self._batch, self.nodes = math.inf, 1.0, 0

    @property
    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def step(self, busy_threads: int = 0) -> float:
        """Keep the workers busy, and wait a moment for them. Returns the nominal seconds done."""

    @abstractmethod
    def _take_in(self, packet: Any, findings: Any) -> None:
        """All that a packet has found, other than the nodes that it leaves open."""

    @property
    def bound(self) -> float:
        waiting = (nodes[:, BOUND].min() for nodes in self._outside_the_pool())
        return float(min(self._incumbent.value, self._closed, self._open.bound, *waiting))

    def pause(self) -> None:
        """Threads hand back their nodes. An executor's workers are not ours, and go on."""
        if not self._workers.is_remote:
            self._take_back(self._workers.stop())

    def adopt(self, point: Floats) -> None:
        """Take a point from elsewhere as the cutoff. It is verified like any other."""
        self._incumbent.offer(point)
        self._prune()

    def outcome(self) -> Solution:
        """Once it is over. Its points have gone through the incumbent's `verify`."""
        if self._incumbent.is_unbounded:
            return Solution(Status.UNBOUNDED, "native", checked=True)
        if self.bound == math.inf:
            return Solution(Status.INFEASIBLE, "native", checked=True)
        status = Status.OPTIMAL if self._is_proved() else Status.FAILED
        bound = self.bound if math.isfinite(self.bound) else None
        return Solution(status, "native", bound=bound, checked=True)

    @property
    def _open_nodes(self) -> int:
        return len(self._open) + sum(map(len, self._outside_the_pool()))

    def _outside_the_pool(self) -> list[Floats]:
        return [*self._paths, *(packet.nodes for packet in self._workers.running)]

    def _is_proved(self) -> bool:
        incumbent = self._incumbent
        return incumbent.point is not None and incumbent.value - self.bound <= incumbent.tolerance

    def _prune(self) -> None:
        self._closed = min(self._closed, self._open.close(self._incumbent.cutoff))

    def _take_back(self, ended: list[tuple[Any, Any]]) -> None:
        """A packet without findings was lost, and all its nodes are open again."""
        for packet, findings in ended:
            remaining = packet.nodes if findings is None else findings.remaining
            if not self._open.is_full:
                self._open.add(remaining)
            elif len(remaining):
                self._paths.append(remaining)
            if findings is not None:
                self._take_in(packet, findings)
