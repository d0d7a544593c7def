"""The search: hands out packets, takes in what they find, and keeps the bound.

Nodes are searched below a ceiling, which is the incumbent's value if there is one. Until then
the ceiling is a guess. A round that finds nothing below it proves that bound, and the next round
starts afresh with a higher one. The last ceiling is above every feasible point. Where no such
value is known, the last round has no objective: a positive bound then shows a node to be empty.
"""

from __future__ import annotations

import math
import sys
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree.dense_form import DenseForm
from pyomo_stepcvx._tree.incumbent import TreeIncumbent
from pyomo_stepcvx._tree.kernels.records import BOUND
from pyomo_stepcvx._tree.neighbourhoods import Neighbourhoods
from pyomo_stepcvx._tree.open_nodes import OpenNodes
from pyomo_stepcvx._tree.packets import KERNELS, Findings, Leaf, Packet
from pyomo_stepcvx._tree.workers import Workers

MULTIPLICATIONS_PER_SECOND = 1e10
# A packet's effort, in multiplications. It grows with the work done, so a search fans out soon.
_LEAST_EFFORT, _LOCAL_EFFORT, _REMOTE_EFFORT = 1e7, 3e8, 3e9
_CEILING_GROWTH = 4.0
_MANY_NODES, _FAR_CEILING = 500, 1e6


class BranchAndBound:
    """Call `step` until it `is_over`. Between steps, `bound` is valid and checked."""

    def __init__(
        self, program: Program, incumbent: TreeIncumbent, workers: Workers, clock: Clock, seed: int
    ) -> None:
        self._incumbent, self._workers, self._clock = incumbent, workers, clock
        self._program = program
        self._form = self._full_form = DenseForm(program)
        self._neighbourhoods = Neighbourhoods(program, seed)
        self.nodes, self._work = 0, 0.0
        self._proved = -math.inf
        self._guess = self._form.problem.unit**2
        self._growth, self._last_round, self._batch = _CEILING_GROWTH, 0, 1.0
        self._largest_excess = self._form.highest_objective() - self._form.problem.constant
        self._latest_fixings = self._form.root.value
        self._is_exhausted = False
        self._closed = self._least_leaf = math.inf
        self._begin_round()

    @property
    def is_over(self) -> bool:
        return self._is_exhausted or self._incumbent.is_unbounded or self._is_proved()

    @property
    def is_stuck(self) -> bool:
        """Whether a leaf that nobody could settle keeps the bound below the cutoff."""
        return self._least_leaf < self._cutoff

    @property
    def bound(self) -> float:
        """Ranges of rows hold only below the ceiling, so no node's bound counts beyond it."""
        if self._is_aimless:
            return self._proved
        running = [packet.nodes[:, BOUND].min() for packet in self._proving()]
        ceiling = min(self._incumbent.value, self._guessed_ceiling)
        return float(max(self._proved, min(ceiling, self._closed, self._open.bound, *running)))

    def step(self, busy_threads: int = 0) -> float:
        """Keep the workers busy, and wait a moment for them. Returns the nominal seconds."""
        workers, before = self._workers, self._work
        if not workers.is_remote and not KERNELS.wait(self._clock):
            return 0.0
        is_too_low = self._guessed_ceiling < self._incumbent.cutoff or self._is_aimless
        if is_too_low and self._incumbent.point is not None:
            self._drop_guess()
        if not len(self._open) and not self._proving() and not self._next_round():
            self._is_exhausted = True
            return 0.0
        while len(workers.running) < max(workers.slots - busy_threads, 1):
            if (packet := self._next_packet()) is None:
                break
            workers.submit(packet)
        for packet, findings in workers.collect():
            self._take_in(packet, findings)
        return (self._work - before) / MULTIPLICATIONS_PER_SECOND

    def pause(self) -> None:
        """Threads hand back their nodes. An executor's workers are not ours, and go on."""
        # A node that takes longer than a turn would never end if each pause cut it short.
        while not self._workers.is_remote and self._proving() and not self._clock.should_stop:
            for packet, findings in self._workers.collect():
                self._take_in(packet, findings)
        for packet, findings in () if self._workers.is_remote else self._workers.stop():
            self._take_in(packet, findings)

    def adopt(self, point: Floats) -> None:
        """Take a point from elsewhere as the cutoff. It is verified like any other."""
        before = self._incumbent.value
        self._incumbent.offer(point)
        if self._incumbent.value < before:
            self._closed = min(self._closed, self._open.close(self._cutoff))
            if not self.nodes and not self._workers.running:
                self._begin_round()

    def _begin_round(self) -> None:
        self._guessed_ceiling = math.inf
        if self._incumbent.point is None:
            self._guessed_ceiling = self._form.problem.constant + self._guess
        if not self._is_aimless:
            self._guessed_ceiling = min(self._guessed_ceiling, self._incumbent.limit)
        self._open = OpenNodes(len(self._form.root.vector))
        self._open.add(self._form.root.vector[None])
        self._closed = self._least_leaf = self._span = math.inf
        self._first_node = self.nodes

    def _drop_guess(self) -> None:
        """There is an incumbent now, and this round's ceiling is too low to prove it."""
        for packet, findings in self._workers.stop():
            self._take_in(packet, findings)
        self._proved, self._form = self.bound, self._full_form
        self._begin_round()

    def _next_round(self) -> bool:
        """Raise the ceiling. False if there is no higher one to try."""
        self._proved = self.bound
        is_last = self._is_aimless or self._guess >= self._largest_excess
        if self._incumbent.point is not None or is_last or self._proved >= self._incumbent.limit:
            return False
        # Once a higher ceiling hardly adds nodes, as in an infeasible model, take long strides.
        nodes, far = self.nodes - self._first_node, _FAR_CEILING * self._form.problem.unit**2
        is_late = nodes > _MANY_NODES or self._guess > far
        is_saturated = is_late and nodes < _CEILING_GROWTH * self._last_round
        self._growth = self._growth**3 if is_saturated else _CEILING_GROWTH
        self._guess, self._last_round = min(self._guess * self._growth, self._largest_excess), nodes
        if self._guess > far and is_saturated and self._largest_excess > _FAR_CEILING * far:
            self._form = DenseForm(replace(self._program, objective=Quadratic()))
            self._guess = self._form.problem.unit**2
        self._begin_round()
        return True

    @property
    def _is_aimless(self) -> bool:
        """Whether this round has no objective, so that its bounds say nothing of the optimum."""
        return self._form is not self._full_form

    @property
    def _cutoff(self) -> float:
        if self._is_aimless:
            return self._guessed_ceiling
        return min(self._incumbent.cutoff, self._guessed_ceiling)

    def _proving(self) -> list[Packet]:
        return [packet for packet in self._workers.running if packet.proves]

    def _is_proved(self) -> bool:
        incumbent = self._incumbent
        return incumbent.point is not None and incumbent.value - self.bound <= incumbent.tolerance

    def _next_packet(self) -> Packet | None:
        incumbent, slots, problem = self._incumbent, self._workers.slots, self._form.problem
        most = _REMOTE_EFFORT if self._workers.is_remote else _LOCAL_EFFORT
        effort = min(max(self._work / 4 / slots, _LEAST_EFFORT), most)
        searching = len(self._workers.running) - len(self._proving())
        is_due = self._neighbourhoods.is_due and searching <= slots // 4 and not self._is_aimless
        if is_due:
            if incumbent.point is None:
                node = self._neighbourhoods.anywhere(self._form, self._latest_fixings)
                reach = max(self._guess, problem.unit**2 * _FAR_CEILING) * _FAR_CEILING
                cutoff = ceiling = problem.constant + min(self._largest_excess, reach)
            else:
                node = self._neighbourhoods.around(self._form, incumbent.point)
                cutoff, ceiling = incumbent.cutoff, incumbent.value
            count = self._neighbourhoods.most_nodes
            return Packet(problem, node[None], cutoff, ceiling, 1.0, 10 * most, count, False, False)
        if not len(self._open):
            return None
        idle = slots - len(self._workers.running)
        nodes = self._open.take(math.ceil(min(self._batch, len(self._open) / idle)))
        self._latest_fixings = self._form.values(nodes[-1])
        if self._span == math.inf and -math.inf < nodes[-1, BOUND] < self._cutoff:
            self._span = self._cutoff - nodes[-1, BOUND]
        ceiling = max(min(incumbent.value, self._guessed_ceiling), self._cutoff)
        limits = self._cutoff, ceiling, min(self._span, np.finfo(float).max), effort, sys.maxsize
        return Packet(problem, nodes, *limits, dive=not self._open.is_full, proves=True)

    def _take_in(self, packet: Packet, findings: Findings | None) -> None:
        if findings is None:
            if packet.proves:
                self._open.add(packet.nodes)
            return
        self.nodes += findings.nodes
        self._work += findings.work
        before = self._incumbent.value
        settled = math.inf if findings.leaf is None else self._settle(findings.leaf, packet.proves)
        improved = self._incumbent.value < before
        if packet.proves:
            self._closed = min(self._closed, findings.closed, settled)
            self._least_leaf = min(self._least_leaf, settled)
            self._open.add(findings.remaining)
            self._open.observe(findings.offspring)
            self._neighbourhoods.earn(findings.work)
            # Aim at a batch that is just used up when the effort is.
            if findings.leaf is None:
                wanted = findings.started * packet.effort / max(findings.work, 1.0)
                self._batch = max(min(1.2 * wanted, 2 * self._batch), 1.0)
        else:
            self._neighbourhoods.spend(findings.work, not len(findings.remaining), improved)
        if improved:
            self._closed = min(self._closed, self._open.close(self._cutoff))

    def _settle(self, leaf: Leaf, needs_bound: bool) -> float:
        """Offer a leaf's point, and return the leaf's bound."""
        incumbent, point = self._incumbent, self._form.point(leaf.w, leaf.z)
        passed = bool(np.isfinite(point).all()) and incumbent.offer(point)
        if not needs_bound or (passed and leaf.bound >= incumbent.value - incumbent.tolerance):
            return leaf.bound
        bound = incumbent.solve_leaf(point, self._clock)
        return leaf.bound if self._is_aimless and bound < math.inf else max(leaf.bound, bound)

    def outlook(self) -> tuple[int, float]:
        """How many nodes are open, and about what share of this round's are done."""
        done = self.nodes - self._first_node
        running = sum(len(packet.nodes) for packet in self._proving())
        left = (
            self._open.nodes_left(self._cutoff, self._span) if self._span < math.inf else math.inf
        )
        return len(self._open) + running, done / (done + left + running + 1)

    def outcome(self) -> Solution:
        """Once it is over. Its points have gone through the incumbent's `verify`."""
        if self._incumbent.is_unbounded:
            return Solution(Status.UNBOUNDED, "native", checked=True)
        if self._incumbent.point is None and self._closed >= self._guessed_ceiling:
            return Solution(Status.INFEASIBLE, "native", checked=True)
        bound = self.bound if math.isfinite(self.bound) else None
        if self._is_proved():
            return Solution(Status.OPTIMAL, "native", bound=bound, checked=True)
        note = "The tree could not solve some of its leaves accurately, so their bounds remain."
        return Solution(Status.FAILED, "native", bound=bound, notes=(note,), checked=True)
