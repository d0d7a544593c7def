"""The nodes that wait to be searched, and an estimate of the work that they stand for."""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._tree.kernels.records import BOUND, CLASSES

# Beyond this, subtrees are searched depth first, which adds only a path of nodes for each worker.
_MOST_BYTES = 2**28
_FIRST_CAPACITY = 1024
# How much of the record of the nodes' children survives each packet.
_MEMORY = 0.995
_GENERATIONS = 40


class OpenNodes:
    """Nodes by their bounds. A free slot has an infinite one."""

    def __init__(self, length: int) -> None:
        self._most = max(_MOST_BYTES // (8 * length), 16)
        # Pages that are never written cost nothing.
        self._nodes = np.empty((self._most + self._most // 4, length))
        self._bounds = np.full(min(_FIRST_CAPACITY, len(self._nodes)), math.inf)
        self._count = 0
        self._offspring = np.zeros((CLASSES, CLASSES + 1))

    def __len__(self) -> int:
        return self._count

    @property
    def is_full(self) -> bool:
        return self._count >= self._most

    @property
    def bound(self) -> float:
        return float(self._bounds.min())

    def add(self, nodes: Floats) -> None:
        self._count += len(nodes)
        if self._count > len(self._bounds):
            capacity = max(min(2 * self._count, len(self._nodes)), self._count)
            self._bounds = np.pad(
                self._bounds, (0, capacity - len(self._bounds)), constant_values=math.inf
            )
        if self._count > len(self._nodes):
            self._nodes = np.pad(self._nodes, ((0, self._count // 8 + len(nodes)), (0, 0)))
        slots = np.flatnonzero(self._bounds == math.inf)[: len(nodes)]
        self._nodes[slots], self._bounds[slots] = nodes, nodes[:, BOUND]

    def take(self, count: int) -> Floats:
        """Remove the nodes with the least bounds. The least of all comes last."""
        count = min(count, self._count)
        slots = np.argpartition(self._bounds, count - 1)[:count]
        slots = slots[np.argsort(-self._bounds[slots], kind="stable")]
        self._bounds[slots] = math.inf
        self._count -= count
        return self._nodes[slots]

    def sample(self, count: int, random: np.random.Generator) -> Floats:
        """Copies of up to so many nodes, each as likely as any other."""
        slots = np.flatnonzero(self._bounds < math.inf)
        return self._nodes[random.choice(slots, min(count, len(slots)), replace=False)]

    def close(self, cutoff: float) -> float:
        """Remove the nodes that reach the cutoff, and return the least of their bounds."""
        closed = (cutoff <= self._bounds) & (self._bounds < math.inf)
        least = float(self._bounds[closed].min(initial=math.inf))
        self._bounds[closed] = math.inf
        self._count -= int(closed.sum())
        return least

    def observe(self, offspring: Floats) -> None:
        self._offspring = _MEMORY * self._offspring + offspring

    def nodes_left(self, cutoff: float, span: float) -> float:
        """Their expected descendants, if nodes with equal room have children as they did so far."""
        parents = self._offspring[:, CLASSES]
        children = self._offspring[:, :CLASSES] / parents.clip(1)[:, None]
        # Counting generation by generation stays finite even where the counts say "for ever".
        sizes = np.ones(CLASSES)
        for _ in range(_GENERATIONS):
            sizes = 1 + children @ sizes
        waiting = np.flatnonzero(self._bounds < cutoff)
        room = np.sqrt(((cutoff - self._bounds[waiting]) / span).clip(max=1))
        # Nodes that wait are the enforced children, which have the even classes.
        return float(sizes[2 * ((CLASSES // 2 - 1) * room).astype(int)].sum())
