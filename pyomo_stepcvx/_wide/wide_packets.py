"""A packet of work: some nodes and an effort. It runs in any thread or process."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._wide.kernels import wide_records as records

WIDE_KERNELS = Kernels("pyomo_stepcvx._wide.kernels.wide_search")

_ROOM_FOR_CHILDREN = 4e6


class Workspaces(list[Any]):
    """Those that no thread is using. They keep their products of columns, but do not travel."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspaces, ()


@dataclass(frozen=True, eq=False)
class WideFindings:
    """What became of a packet. Its nodes' points are all in `remaining`, in the leaf, or no better
    than `closed`.

    Attributes:
        point: The `x` and the support of a point that seems to be below the cutoff.
        leaf: If that support is a node that is still open, its bound.
        started: How many of the packet's nodes were begun.
        rounding_due: The work from now until the next rounding.
    """

    remaining: Floats
    point: tuple[Floats, Bools] | None
    leaf: float | None
    closed: float
    nodes: int
    started: int
    work: float
    rounding_due: float
    gains: Floats


@dataclass(frozen=True, eq=False)
class WidePacket:
    """Nodes to search depth first, the last first.

    Attributes:
        cutoff: A node whose bound reaches this is closed.
        horizon: A child whose bound is above this is handed back.
        effort: How much to do, in nominal nanoseconds.
    """

    problem: records.WideProblem
    nodes: Floats
    cutoff: float
    horizon: float
    effort: float
    rounding_due: float = 0.0
    workspaces: Workspaces = field(default_factory=Workspaces)

    def run(self, stop: Ints | None = None) -> WideFindings:
        """Work until the effort is spent, a point is found, or another thread sets `stop[0]`."""
        problem = self.problem
        if stop is None:
            # Arrays that came over a network may be read-only, which is another type to Numba.
            problem, stop = copy.deepcopy(problem), np.zeros(1, dtype=np.int64)
        try:
            workspace = self.workspaces.pop()
        except IndexError:
            workspace = records.workspace(problem)
        at, (count, length) = workspace[0], self.nodes.shape
        at.tally[[records.WORK, records.NODES, records.CLOSED]], at.gains[:] = (0, 0, math.inf), 0
        stack = np.empty((count + max(int(_ROOM_FOR_CHILDREN / 8 / length), 16), length))
        stack[:count] = self.nodes
        limits = map(float, (self.cutoff, self.horizon, self.effort, self.rounding_due))
        top, aside, why, bound, rounding_due = WIDE_KERNELS.module.search_supports(
            problem, *workspace, records.node_views_of(problem, stack), count, *limits, stop
        )
        on, point = at.state == records.ON, None
        if why != records.PAUSED:
            pieces = at.t * np.repeat(on, np.diff(problem.first))
            point = np.bincount(problem.variable, pieces, len(at.gains)), on[:-1]
        work, closed, nodes = at.tally[[records.WORK, records.CLOSED, records.NODES]].tolist()
        findings = WideFindings(
            np.concatenate([stack[aside:], stack[:top]]),
            point,
            bound if why == records.LEAF else None,
            closed,
            int(nodes),
            count - min(top, count - 1),
            work,
            rounding_due - work,
            at.gains.copy(),
        )
        self.workspaces.append(workspace)
        return findings
