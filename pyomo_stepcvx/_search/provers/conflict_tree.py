"""Our own branch and bound with disjoint conflicts, as a prover."""

from pyomo_stepcvx._cells import (
    CONFLICT_KERNELS,
    Choices,
    PolyhedronTable,
    Subdivision,
    Unsuited,
    whitened,
)
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, Role
from pyomo_stepcvx._search.provers.own_tree import SECONDS_TO_LOAD, OwnTree
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import TreeIncumbent, Workers

# A node prices every row at each pivot, and a path down the tree holds a side for each.
_MOST_VARIABLES, _MOST_ROWS = 100, 2000


class ConflictTree(OwnTree):
    name = "conflicts"
    kernels = CONFLICT_KERNELS

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        if role is Role.LEADS:
            self.load()
        elif not (CONFLICT_KERNELS.is_loaded or search.request.must_repeat):
            self.next_step = SECONDS_TO_LOAD

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if solver.backend not in (None, NATIVE) and solver.takes_integers:
            return Plan(Role.NONE, f"{solver.name} was asked for")
        program = structure.program
        rows = len(program.rows) + len(program.steps)
        if len(structure.continuous) > _MOST_VARIABLES or rows > _MOST_ROWS:
            size = f"{_MOST_VARIABLES} continuous variables or {_MOST_ROWS:,} rows"
            return Plan(Role.NONE, f"it has over {size}")
        try:
            choices = Choices.of(program)
            dimension = len(whitened(choices).linear)
        except Unsuited as reason:
            return Plan(Role.NONE, str(reason))
        if reason := compiler_refusal():
            return Plan(Role.NONE, reason)
        return Plan(Role.LEADS, f"{dimension}")

    def plant(self, incumbent: TreeIncumbent, workers: Workers, clock: Clock) -> Subdivision:
        table = PolyhedronTable(Choices.of(self.search.program))
        return Subdivision(table, incumbent, workers, clock, self.search.request.seed)
