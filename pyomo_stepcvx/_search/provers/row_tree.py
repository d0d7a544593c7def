"""Our own branch and bound on the rows, as a prover."""

import math

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._search.part import Plan, Prover, Role, Work
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import KERNELS, BranchAndBound, TreeIncumbent, Workers
from pyomo_stepcvx._tree.inequalities import continuous_columns

# A node is dense, and one of its iterations must stay short beside any time limit.
_MOST_VARIABLES, _MOST_ENTRIES, _MOST_BINARIES = 600, 2e7, 50_000
# Beyond these, an outside solver's sparse nodes are the better first guess.
_QUICK_VARIABLES, _QUICK_BINARIES = 250, 2000
# So they are with more than this share of flat directions, or with less curvature than this.
_MOST_FLAT_SHARE, _LEAST_CURVATURE = 0.25, 0.1
# Numba and the cached kernel take up to this long to load, once in a process.
_SECONDS_TO_LOAD = 1.0
# The tree aims a little inside the gap, so that rounding cannot leave it just open.
_AIM = 0.99
_MULTIPLICATIONS_PER_SECOND = 1e10
# The dense form and the first nodes cost about this many products of the rows with a basis.
_SET_UP = 15
_WAIT_SECONDS = 0.05
_TOO_DELICATE = (
    "No outside solver's bound is reported, since terms that its tolerances would hide matter in "
    "this model. Bounds on the variables may help, or rounding coefficients next to zero."
)


class RowTree(Prover):
    name = "tree"
    checks = uses_executor = True

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        self._tree: BranchAndBound | None = None
        rows, size = len(search.program.all_rows), len(search.structure.continuous)
        self.next_step = _SET_UP * (rows + size) * size**2 / _MULTIPLICATIONS_PER_SECOND
        if role is Role.LEADS:
            # Loading is the same for any model, so it is no part of this one's account.
            KERNELS.start()
            self._is_ready()
        elif not KERNELS.is_loaded and not search.request.must_repeat:
            self.next_step += _SECONDS_TO_LOAD

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := refusal(structure.program):
            return Plan(Role.NONE, reason)
        if solver.backend is NATIVE:
            return Plan(Role.LEADS, "it was asked for")
        if solver.backend and solver.takes_integers:
            if structure.is_delicate:
                return Plan(Role.RESERVE, f"some terms are too small for {solver.name} to see")
            return Plan(Role.NONE, f"{solver.name} was asked for")
        if reason := _drawback(structure):
            return Plan(Role.FOLLOWS, reason)
        return Plan(
            Role.LEADS, "the constraints are linear and the objective is a convex quadratic"
        )

    def steps(self) -> Work:
        search, request, record = self.search, self.search.request, self.search.record
        while request.executor is None and not self._is_ready():
            if search.is_idle:
                KERNELS.wait(Clock(_WAIT_SECONDS))
            elif self.role is Role.LEADS and request.solver.backend is not NATIVE:
                record.note("An outside solver branched while the tree's kernel was not yet ready.")
            yield None
        if self.role is Role.RESERVE:
            record.note(f"Some terms are too small for {request.solver.name}, so our tree ran too.")
        absolute_gap = _AIM * resolution(abs(search.program.objective.constant))
        incumbent = TreeIncumbent(search.program, search.verify, _AIM * record.gap, absolute_gap)
        workers, self.next_step = Workers(request.solver.threads, request.executor), 0.0
        try:
            self._tree = BranchAndBound(
                search.program, incumbent, workers, Clock(search.time_left), request.seed
            )
            yield from self._grow(self._tree)
        finally:
            workers.close()
            is_open = not search.ending or search.ending is Status.TIME_LIMIT
            if is_open and self._tree and self._tree.is_stuck and search.structure.is_delicate:
                record.note(_TOO_DELICATE)
                record.demand_checks()
            record.count_nodes(self.nodes)
            self.nodes = 0
            record.notes.update(dict.fromkeys(workers.notes))

    def pause(self) -> None:
        if self._tree is not None and self.nodes:
            self._tree.pause()
            self._report(self._tree)
            self.open_nodes, self.share_done = self._tree.outlook()

    def _grow(self, tree: BranchAndBound) -> Work:
        """A bound goes on record only between steps, so Ctrl-C may leave the nodes in any state."""
        search, known = self.search, math.inf
        while not tree.is_over:
            if search.record.objective < known and (point := search.incumbent) is not None:
                known = search.record.objective
                tree.adopt(point)
            multiplications = tree.step(search.busy_threads)
            self._report(tree)
            if not tree.is_over and (multiplications or not search.request.must_repeat):
                yield multiplications / _MULTIPLICATIONS_PER_SECOND
        search.conclude(tree.outcome(), self.name)

    def _report(self, tree: BranchAndBound) -> None:
        self.bound, self.nodes = tree.bound, tree.nodes
        self.search.record.offer_checked_bound(self.bound, self.name, NATIVE.name)

    def _is_ready(self) -> bool:
        return KERNELS.is_loaded or (self.search.time_left > _SECONDS_TO_LOAD and KERNELS.ready())


def refusal(program: Program) -> str | None:
    """Why the tree cannot take this presolved program, as a clause."""
    if not program.integer.any():
        return "no integer variable is left to decide"
    if program.quadratics or len(program.cones) or program.lifts:
        return "the model has quadratic or conic constraints, and the tree takes only linear ones"
    if (program.integer & ~program.binary).any():
        return "the model has integer variables that are not binary"
    if not program.integer[program.steps.indicator].all():
        return "some of the model's indicators are continuous"
    variables, binaries = len(continuous_columns(program)), int(program.integer.sum())
    rows = len(program.rows) + len(program.steps)
    if variables > _MOST_VARIABLES:
        return (
            f"the model has {variables:,} continuous variables, and the tree's dense nodes take "
            f"{_MOST_VARIABLES}"
        )
    if variables * rows > _MOST_ENTRIES or binaries > _MOST_BINARIES:
        return f"{rows:,} rows and {binaries:,} binaries are too many for the tree's dense nodes"
    return compiler_refusal()


def _drawback(structure: Structure) -> str | None:
    """Why an outside solver is the better first guess, as a clause."""
    if 2 * structure.indicators <= structure.integers:
        return "most binaries are not indicators, and the tree has no cuts for those"
    if len(structure.program.rows) > len(structure.program.steps):
        return "most rows have no indicator, and the tree has no cuts for those"
    if structure.has_few_binaries:
        return "few binaries decide many variables, so the tree's dense nodes cost too much"
    if structure.dimension > _QUICK_VARIABLES or structure.integers > _QUICK_BINARIES:
        return "the model is so large that the tree's dense nodes are slow"
    flat, dimension = structure.flat_dimension, structure.dimension
    if flat == dimension or flat > max(_MOST_FLAT_SHARE * dimension, 2):
        return "the objective is flat in many directions, so a lift adds little to big-M"
    if structure.curvature < _LEAST_CURVATURE:
        return "the objective is nearly linear, so a lift adds little to big-M"
    return None
