"""Our own branch and bound on the variables, as a prover."""

import numpy as np

from pyomo_stepcvx._cells import CELL_KERNELS, CellTable, Loss, Subdivision, Unsuited, loss_of
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, Role
from pyomo_stepcvx._search.provers.own_tree import OwnTree
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import TreeIncumbent, Workers

# Each further dimension multiplies the cells by five or more. It leads up to the first of these.
QUICK_DIMENSION, _MOST_DIMENSION = 7, 12
# With fewer binaries than this, in all or for each dimension, branching on rows is quick too.
_LEAST_BINARIES, BINARIES_TO_LEAD, _BINARIES_TO_FOLLOW = 40, 10, 6
# From this many for each dimension, branching on rows is seldom quick, whatever the dimension.
_CROWDED = 15
# Equalities are dense in the chart, so they may remove at most this many variables.
_MOST_TIED = 100
# The other parts get about this long to solve the model before Numba and the kernel are loaded.
# A follower waits as long even if they are, so that it costs a quick proof nothing.
_DELAY = 0.5
# As the leader, its first step lasts this many nominal seconds, and this many for each entry, up to
# a limit. Most of its proofs end by then, and on a large model another prover's first step is long.
_OPENING, _OPENING_PER_ENTRY, _LONGEST_OPENING = 0.15, 2 / 10**5, 2.0


class CellTree(OwnTree):
    name = "cells"
    kernels = CELL_KERNELS
    least_pace = 0.6

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        if role is Role.LEADS:
            entries = search.structure.entries
            self.opening = min(_OPENING + _OPENING_PER_ENTRY * entries, _LONGEST_OPENING)
        if role is Role.LEADS and not search.structure.is_linear:
            self.load()
        elif role is Role.FOLLOWS or not (CELL_KERNELS.is_loaded or search.request.must_repeat):
            self.next_step = _DELAY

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
        has_enough = loss.name == "squares" or binaries >= BINARIES_TO_LEAD * dimension
        is_quick = dimension <= QUICK_DIMENSION and has_enough
        is_crowded = loss.scales_well and binaries >= _CROWDED * dimension
        if not (is_quick or (is_crowded and dimension < _MOST_DIMENSION)):
            return Plan(Role.FOLLOWS, f"with {shape}, either tree may be the quicker")
        return Plan(Role.LEADS, f"there are {shape}")

    def plant(self, incumbent: TreeIncumbent, workers: Workers, clock: Clock) -> Subdivision | None:
        search = self.search
        try:
            table = CellTable(loss_of(search.program))
            return Subdivision(table, incumbent, workers, clock, search.request.seed)
        except Unsuited:
            return None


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
