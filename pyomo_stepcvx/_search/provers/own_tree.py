"""What our trees share as provers: their kernels' wait, their workers, and their reports."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

from pyomo_stepcvx._cells import Subdivision
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._scenarios import Deepening
from pyomo_stepcvx._search.part import Prover, Role, Work
from pyomo_stepcvx._search.shares import Outlooks
from pyomo_stepcvx._solvers.registry import NATIVE
from pyomo_stepcvx._tree import BranchAndBound, TreeIncumbent, Workers
from pyomo_stepcvx._wide import PerspectiveTree

Tree = BranchAndBound | Subdivision | Deepening | PerspectiveTree

SECONDS_TO_LOAD = 1.0
"""Numba and the cached kernels take up to this long to load, once in a process."""
# A tree aims a little inside the gap, so that rounding cannot leave it just open.
_AIM = 0.99
_WAIT_SECONDS = 0.05


class OwnTree(Prover):
    """`opening` is the least nominal seconds of its first step."""

    checks = uses_executor = True
    kernels: ClassVar[Kernels]

    tree: Tree | None = None
    opening = 0.0
    least_pace = 0.1
    """For `Outlooks`. An estimate from a sample stands still by chance, so it has a higher one."""

    @cached_property
    def _outlooks(self) -> Outlooks:
        return Outlooks(self.least_pace)

    @abstractmethod
    def plant(self, incumbent: TreeIncumbent, workers: Workers, clock: Clock) -> Tree | None:
        """The tree with only its root, if it can take the program after all."""

    def steps(self) -> Work:
        search, request, record = self.search, self.search.request, self.search.record
        executor = request.executor if self.uses_executor else None
        while executor is None and not self.is_ready():
            if search.is_idle:
                self.kernels.wait(Clock(_WAIT_SECONDS))
            elif self.role is Role.LEADS and request.solver.backend is not NATIVE:
                record.note("An outside solver branched while the tree's kernel was not yet ready.")
            yield None
        incumbent = TreeIncumbent(
            search.program,
            search.verify,
            _AIM * record.gap,
            _AIM * record.valuation.least_resolution,
            record.limit,
            lambda value: _AIM * record.allowance(value),
        )
        workers, self.next_step = Workers(request.solver.threads, executor), 0.0
        try:
            self.tree = self.plant(incumbent, workers, Clock(search.time_left))
            if self.tree is not None:
                yield from self._grow(self.tree)
        finally:
            workers.close()
            record.count_nodes(self.nodes)
            self.nodes = 0
            record.notes.update(dict.fromkeys(workers.notes))

    def pause(self) -> None:
        if self.tree is not None and not self.tree.is_over:
            self.tree.pause()
            self._report(self.tree)
            self.open_nodes, share = self.tree.outlook()
            self.share_done = self._outlooks.corrected(self.nodes, share) if share else share

    def load(self) -> None:
        """Now, so that it is no part of this model's account: it is the same for any model."""
        self.kernels.start()
        self.is_ready()

    def is_ready(self) -> bool:
        has_time = self.search.time_left > SECONDS_TO_LOAD
        return self.kernels.is_loaded or (has_time and self.kernels.ready())

    def _grow(self, tree: Tree) -> Work:
        """A bound goes on record only between steps, so Ctrl-C may leave the nodes in any state."""
        search, known, seconds, least = self.search, math.inf, 0.0, self.opening
        while not tree.is_over:
            if search.record.objective < known and (point := search.incumbent) is not None:
                known = search.record.objective
                tree.adopt(point)
            seconds += tree.step(search.busy_threads)
            self._report(tree)
            is_due = seconds > least or not (least or search.request.must_repeat)
            if not tree.is_over and (is_due or search.ending):
                yield seconds
                seconds = least = 0.0
        outcome, limit = tree.outcome(), search.record.limit
        is_empty = outcome.status is Status.INFEASIBLE or tree.bound >= limit
        if is_empty and limit < math.inf and outcome.status is not Status.UNBOUNDED:
            # It has not looked beyond the caller's cutoff.
            search.record.offer_checked_bound(limit, self.name, NATIVE.name)
        else:
            search.conclude(outcome, self.name)

    def _report(self, tree: Tree) -> None:
        self.bound, self.nodes = min(tree.bound, self.search.record.limit), tree.nodes
        self.search.record.offer_checked_bound(self.bound, self.name, NATIVE.name)
