"""A packet of work: some nodes and an effort. It runs in any thread or process."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._tree.kernels import records

KERNELS = Kernels("pyomo_stepcvx._tree.kernels.exploration")

_SPARE_BYTES = 8e6


@dataclass(frozen=True, eq=False)
class Leaf:
    """A node with every binary fixed, whose bound is below the cutoff."""

    z: Floats
    w: Floats
    bound: float
    solved: bool


@dataclass(frozen=True, eq=False)
class Findings:
    """What became of a packet. Its nodes' points are all in `remaining`, in `leaf`, or no better
    than `closed`."""

    remaining: Floats
    leaf: Leaf | None
    closed: float
    nodes: int
    started: int
    work: float
    offspring: Floats
    state: Floats


@dataclass(frozen=True, eq=False)
class Packet:
    """Nodes to search, the last first.

    Attributes:
        cutoff: A node whose bound reaches this is closed.
        ceiling: No point above this is of interest. It is at least the cutoff.
        span: The distance from the root's bound to the cutoff, roughly.
        effort: How much to do, in about as many multiplications.
        dive: Follow one child of each node and return the other, instead of searching both.
        proves: Whether the nodes are part of the proof, or only a search for a better point.
    """

    problem: records.DenseProblem
    nodes: Floats
    cutoff: float
    ceiling: float
    span: float
    effort: float
    most_nodes: int
    dive: bool
    proves: bool = True

    def run(self, stop: Ints | None = None) -> Findings:
        """Work until the effort is spent, a leaf is found, or another thread sets `stop[0]`."""
        problem = self.problem
        if stop is None:
            # Arrays that came over a network may be read-only, which is another type to Numba.
            problem = copy.deepcopy(problem)
            stop = np.zeros(1, dtype=np.int64)
        node, point = records.node_views(problem), records.dual_point(problem)
        count, length = self.nodes.shape
        stack = np.empty((count + max(int(_SPARE_BYTES / 8 / length), 16), length))
        stack[:count] = self.nodes
        state = point.state[0]
        state["closed"] = math.inf
        offspring = np.zeros((records.CLASSES, records.CLASSES + 1))
        top, aside, outcome = KERNELS.module.explore(
            problem,
            node,
            point,
            records.newton_system(problem),
            stack,
            count,
            *map(float, (self.cutoff, self.ceiling, self.span, self.effort)),
            int(self.most_nodes),
            bool(self.dive),
            stop,
            offspring,
        )
        leaf = None
        if outcome >= 0:
            bound = float(node.header[records.BOUND])
            leaf = Leaf(node.value.copy(), point.w.copy(), bound, outcome == records.SOLVED)
        remaining = np.concatenate([stack[aside:], stack[:top]])
        counts = (
            float(state["closed"]),
            int(state["nodes"]),
            count - min(top, count - 1),
            float(state["work"]),
        )
        return Findings(remaining, leaf, *counts, offspring, point.state)
