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
from pyomo_stepcvx._search.provers.cell_tree import BINARIES_TO_LEAD, QUICK_DIMENSION
from pyomo_stepcvx._search.provers.own_tree import SECONDS_TO_LOAD, OwnTree
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import TreeIncumbent, Workers

# A node prices every row at each pivot, and a path down the tree holds a side for each.
_MOST_VARIABLES, _MOST_ROWS = 100, 2000
# A conflict takes several rows, so it needs this many binaries in all, and for each dimension.
_LEAST_BINARIES, _BINARIES_TO_FOLLOW = 40, 1.5
# Without prices it leads only with this many for each dimension, in up to so many dimensions.
_BINARIES_UNDER_A_BUDGET, _MANY = 5, 20
# A follower waits this long, so that it costs a quick proof nothing.
_DELAY = 0.1


class ConflictTree(OwnTree):
    name = "conflicts"
    kernels = CONFLICT_KERNELS
    least_pace = 0.6

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        if role is Role.LEADS:
            self.load()
        else:
            must_load = not (CONFLICT_KERNELS.is_loaded or search.request.must_repeat)
            self.next_step = SECONDS_TO_LOAD if must_load else _DELAY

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
        if refusal := compiler_refusal():
            return Plan(Role.NONE, refusal)
        binaries = structure.integers
        shape = f"{binaries:,} rows in {dimension} dimension{'s' * (dimension > 1)}"
        if binaries < max(_LEAST_BINARIES, _BINARIES_TO_FOLLOW * dimension):
            return Plan(Role.RESERVE, f"{shape} have few conflicts")
        if dimension <= QUICK_DIMENSION and binaries >= BINARIES_TO_LEAD * dimension:
            return Plan(Role.RESERVE, f"boxes are quicker for {shape}")
        if structure.is_mostly_ladders:
            return Plan(Role.RESERVE, "most rows are in ladders")
        is_crowded = binaries >= _BINARIES_UNDER_A_BUDGET * dimension and dimension <= _MANY
        if not (choices.prices.all() or is_crowded):
            role = Role.RESERVE if solver.backend is NATIVE else Role.FOLLOWS
            return Plan(role, f"with {shape} under a budget, a lift may prove more")
        return Plan(Role.LEADS, f"there are {shape}")

    def plant(self, incumbent: TreeIncumbent, workers: Workers, clock: Clock) -> Subdivision:
        table = PolyhedronTable(Choices.of(self.search.program))
        return Subdivision(table, incumbent, workers, clock, self.search.request.seed)
