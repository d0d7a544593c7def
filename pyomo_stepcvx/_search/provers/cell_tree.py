"""Our own branch and bound on the variables, as a prover."""

import math

import numpy as np

from pyomo_stepcvx._cells import CELL_KERNELS, Loss, Subdivision, Unsuited, loss_of
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._search.part import Plan, Prover, Role, Work
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import TreeIncumbent, Workers

# Each further dimension multiplies the cells by five or more. It leads up to the first of these.
_QUICK_DIMENSION, _MOST_DIMENSION = 7, 12
# With fewer binaries than this, in all or for each dimension, branching on rows is quick too.
_LEAST_BINARIES, _BINARIES_TO_LEAD, _BINARIES_TO_FOLLOW = 40, 10, 6
# From this many for each dimension, branching on rows is seldom quick, whatever the dimension.
_CROWDED = 15
# Equalities are dense in the chart, so they may remove at most this many variables.
_MOST_TIED = 100
# The other parts get about this long to solve the model before Numba and the kernel are loaded.
# A follower waits as long even if they are, so that it costs a quick proof nothing.
_SECONDS_TO_LOAD = 0.5
# As the leader, its first step lasts this many nominal seconds, and this many for each entry, up to
# a limit. Most of its proofs end by then, and on a large model another prover's first step is long.
_OPENING, _OPENING_PER_ENTRY, _LONGEST_OPENING = 0.15, 2 / 10**5, 2.0
# The tree aims a little inside the gap, so that rounding cannot leave it just open.
_AIM = 0.99
_WAIT_SECONDS = 0.05


class CellTree(Prover):
    name = "cells"
    checks = uses_executor = True

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        self._tree: Subdivision | None = None
        if role is Role.LEADS and not search.structure.is_linear:
            # Either tree would have to load, and that is no part of this model's account.
            CELL_KERNELS.start()
            self._is_ready()
        elif role is Role.FOLLOWS or not (CELL_KERNELS.is_loaded or search.request.must_repeat):
            self.next_step = _SECONDS_TO_LOAD

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if solver.backend not in (None, NATIVE) and solver.takes_integers:
            return Plan(Role.NONE, f"{solver.name} was asked for")
        try:
            loss, dimension = _reading(structure)
        except Unsuited as reason:
            return Plan(Role.NONE, str(reason))
        binaries = structure.integers
        shape = f"{binaries:,} {loss.name} in {dimension} dimension{'s' * (dimension > 1)}"
        if binaries < max(_LEAST_BINARIES, _BINARIES_TO_FOLLOW * dimension):
            return Plan(Role.RESERVE, f"{shape} are few enough to branch on")
        has_enough = loss.name == "squares" or binaries >= _BINARIES_TO_LEAD * dimension
        is_quick = dimension <= _QUICK_DIMENSION and has_enough
        is_crowded = loss.scales_well and binaries >= _CROWDED * dimension
        if not (is_quick or (is_crowded and dimension < _MOST_DIMENSION)):
            return Plan(Role.FOLLOWS, f"with {shape}, either tree may be the quicker")
        return Plan(Role.LEADS, f"there are {shape}")

    def steps(self) -> Work:
        search, request, record = self.search, self.search.request, self.search.record
        while request.executor is None and not self._is_ready():
            if search.is_idle:
                CELL_KERNELS.wait(Clock(_WAIT_SECONDS))
            yield None
        absolute_gap = _AIM * resolution(abs(search.program.objective.constant))
        incumbent = TreeIncumbent(search.program, search.verify, _AIM * record.gap, absolute_gap)
        workers, self.next_step = Workers(request.solver.threads, request.executor), 0.0
        try:
            self._tree = Subdivision(
                loss_of(search.program), incumbent, workers, Clock(search.time_left), request.seed
            )
            yield from self._grow(self._tree)
        except Unsuited:
            return
        finally:
            workers.close()
            record.count_nodes(self.nodes)
            self.nodes = 0
            record.notes.update(dict.fromkeys(workers.notes))

    def pause(self) -> None:
        if self._tree is not None and self.nodes:
            self._tree.pause()
            self._report(self._tree)
            self.open_nodes, self.share_done = self._tree.open_cells, self._tree.share_done

    def _grow(self, tree: Subdivision) -> Work:
        """A bound goes on record only between steps, so Ctrl-C may leave the cells in any state."""
        search, known, seconds = self.search, math.inf, 0.0
        opening = min(_OPENING + _OPENING_PER_ENTRY * search.structure.entries, _LONGEST_OPENING)
        least = opening if self.role is Role.LEADS else 0.0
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
        search.conclude(tree.outcome(), self.name)

    def _report(self, tree: Subdivision) -> None:
        self.bound, self.nodes = tree.bound, tree.cells
        self.search.record.offer_checked_bound(self.bound, self.name, NATIVE.name)

    def _is_ready(self) -> bool:
        has_time = self.search.time_left > 2 * _SECONDS_TO_LOAD
        return CELL_KERNELS.is_loaded or (has_time and CELL_KERNELS.ready())


def _reading(structure: Structure) -> tuple[Loss, int]:
    """The loss, and how many dimensions it leaves. Raises `Unsuited`."""
    program = structure.program
    ties = int((program.rows.lower == program.rows.upper).sum())
    too_many = Unsuited(f"its continuous variables have over {_MOST_DIMENSION} dimensions")
    # No binary has more than two variables of its own, so most models need no closer look.
    if len(structure.continuous) - 2 * structure.indicators > _MOST_DIMENSION + min(
        ties, _MOST_TIED
    ):
        raise too_many
    loss = loss_of(program)
    dimension, equalities = len(loss.shared), loss.equalities.matrix
    if dimension <= _MOST_DIMENSION + _MOST_TIED and equalities.shape[0]:
        dimension -= int(np.linalg.matrix_rank((equalities.T @ equalities).toarray()))
    if dimension > _MOST_DIMENSION:
        raise too_many
    if not dimension:
        raise Unsuited("no continuous variable is free")
    if reason := compiler_refusal():
        raise Unsuited(reason)
    return loss, dimension
