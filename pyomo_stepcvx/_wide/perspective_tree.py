"""The search over supports: hands out packets, takes in what they find, and keeps the bound."""

from __future__ import annotations

import math

import numpy as np

from pyomo_stepcvx._cells import Unsuited
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree.incumbent import TreeIncumbent
from pyomo_stepcvx._tree.kernels.records import BOUND
from pyomo_stepcvx._tree.pooled_search import PooledSearch
from pyomo_stepcvx._tree.workers import Workers
from pyomo_stepcvx._wide.best_diagonal import BestDiagonal
from pyomo_stepcvx._wide.kernels.wide_records import root_node
from pyomo_stepcvx._wide.wide_form import WideForm
from pyomo_stepcvx._wide.wide_packets import WIDE_KERNELS, WideFindings, WidePacket, Workspaces

# Work is in nominal nanoseconds: what sending a packet costs, and settling a leaf outside.
_NANOSECOND, _PACKET_WORK, _LEAF_WORK = 1 / 1e9, 3e5, 5e6
# A packet's effort grows with the work done, so that a search fans out soon.
_SMALLEST_PACKET, _LOCAL_PACKET, _REMOTE_PACKET = 2e6, 2e7, 3e8
# A packet follows the children whose bounds are within this share of the gap from the least.
_PLUNGE = 0.1
# The split of the quadratic gets this share of the work at first, and less after so many turns.
_SPLIT_SHARE, _SPLIT_TURNS, _STEPS_PER_TURN = 1.0, 10, 4


class PerspectiveTree(PooledSearch):
    """Branches on the binaries, and bounds each node by its perspective relaxation.

    Raises:
        Unsuited: The relaxation would let a variable be large while its binary is next to 0.
    """

    def __init__(
        self, form: WideForm, incumbent: TreeIncumbent, workers: Workers, clock: Clock
    ) -> None:
        self._form, self._split, problem = form, BestDiagonal(form.squares), form.problem
        is_loose = np.isinf(problem.upper - problem.lower) & (
            form.pieces.block < len(form.binaries)
        )
        if (is_loose & (self._split.values[form.variable] == 0)).any():
            raise Unsuited("some variables have neither bounds nor a square of their own")
        super().__init__(root_node(problem), incumbent, workers, clock)
        self._workspaces = Workspaces()
        self._work = self._split_work = self._rounding_due = self._split_due = 0.0
        self._gains, self._turns = np.zeros(len(form.columns)), 0

    @property
    def is_over(self) -> bool:
        return not self._open_nodes or self._incumbent.is_unbounded or self._is_proved()

    def outlook(self) -> tuple[int, None]:
        """How many nodes are open. It makes no forecast."""
        return self._open_nodes, None

    def step(self, busy_threads: int = 0) -> float:
        workers, before = self._workers, self._work + self._split_work
        if not workers.is_remote and not WIDE_KERNELS.wait(self._clock):
            return 0.0
        if self._split.can_improve and self._work >= self._split_due and self._gains.any():
            self._improve_the_split()
        else:
            while len(workers.running) < max(workers.slots - busy_threads, 1):
                if (packet := self._next_packet()) is None:
                    break
                workers.submit(packet)
            self._take_back(workers.collect())
        return _NANOSECOND * (self._work + self._split_work - before)

    def _improve_the_split(self) -> None:
        """Any split gives valid bounds, so the open nodes stay as they are."""
        split, work = self._split, 0.0
        split.aim(self._gains)
        for _ in range(_STEPS_PER_TURN):
            work += split.step_seconds / _NANOSECOND
            if self._clock.should_stop or split.step():
                break
        self._gains[:], self._turns = 0, self._turns + 1
        self._split_work += work
        self._split_due = self._work + work / _SPLIT_SHARE * (1 + self._turns / _SPLIT_TURNS)

    def _next_packet(self) -> WidePacket | None:
        workers, cutoff, horizon = self._workers, self._incumbent.cutoff, math.inf
        if self._paths:
            nodes = self._paths.pop()
        elif self._open.is_full:
            nodes = self._open.take(1)
        elif len(self._open):
            idle = max(workers.slots - len(workers.running), 1)
            nodes = self._open.take(math.ceil(min(self._batch, len(self._open) / idle)))
            if cutoff < math.inf:
                horizon = _PLUNGE * cutoff + (1 - _PLUNGE) * nodes[0, BOUND]
        else:
            return None
        most = _REMOTE_PACKET if workers.is_remote else _LOCAL_PACKET
        effort = min(max(self._work / (4 * workers.slots), _SMALLEST_PACKET), most)
        problem = self._form.problem._replace(diagonal=self._split.values)
        limits = cutoff, horizon, effort, self._rounding_due
        return WidePacket(problem, nodes, *limits, self._workspaces)

    def _take_in(self, packet: WidePacket, findings: WideFindings) -> None:
        self.nodes += findings.nodes
        self._work += findings.work + _PACKET_WORK
        self._gains += findings.gains
        self._closed, self._rounding_due = min(self._closed, findings.closed), findings.rounding_due
        if findings.point is None:
            # Aim at a batch that is just used up when the effort is.
            wanted = findings.started * packet.effort / max(findings.work, 1.0)
            self._batch = max(min(1.2 * wanted, 2 * self._batch), 1.0)
        else:
            self._settle(self._form.point(*findings.point), findings.leaf)

    def _settle(self, point: Floats, leaf: float | None) -> None:
        """Offer a point. If it is a leaf's and does not close that, Clarabel solves the leaf."""
        incumbent = self._incumbent
        incumbent.offer(point := np.nan_to_num(point))
        if leaf is not None:
            if leaf < incumbent.value - incumbent.tolerance:
                leaf = max(leaf, incumbent.solve_leaf(point, self._clock))
                self._work += _LEAF_WORK
            self._closed = min(self._closed, leaf)
        self._prune()
