"""Our own branch and bound on the rows, as a prover."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, Role, Work
from pyomo_stepcvx._search.provers.own_tree import SECONDS_TO_LOAD, OwnTree
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import KERNELS, BranchAndBound, TreeIncumbent, Workers
from pyomo_stepcvx._tree.branch_and_bound import MULTIPLICATIONS_PER_SECOND
from pyomo_stepcvx._tree.curved.plain_cones import with_plain_cones
from pyomo_stepcvx._tree.inequalities import continuous_columns

# A node is dense, and one of its iterations must stay short beside any time limit.
_MOST_VARIABLES, _MOST_ENTRIES, _MOST_BINARIES = 600, 2e7, 50_000
# Each square of a quadratic constraint, and each entry of a cone, is a row of Newton's matrix.
_MOST_SQUARES = 1000
# Beyond these, an outside solver's sparse nodes are the better first guess.
_QUICK_VARIABLES, _QUICK_BINARIES = 250, 2000
# So few binaries need no cuts.
_FEW_BINARIES = 30
# An outside solver also leads with more than this share of flat directions, or less curvature.
_MOST_FLAT_SHARE, _LEAST_CURVATURE = 0.25, 0.1
# The dense form and the first nodes cost about this many products of the rows with a basis.
_SET_UP = 15
_TOO_DELICATE = (
    "No outside solver's bound is reported, since terms that its tolerances would hide matter in "
    "this model. Bounds on the variables may help, or rounding coefficients next to zero."
)
_SEEN: WeakKeyDictionary[Structure, Structure] = WeakKeyDictionary()


class RowTree(OwnTree):
    name = "tree"
    kernels = KERNELS

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        rows, size = len(search.program.all_rows), len(search.structure.continuous)
        self.next_step = _SET_UP * (rows + size) * size**2 / MULTIPLICATIONS_PER_SECOND
        if role is Role.LEADS:
            self.load()
        elif not KERNELS.is_loaded and not search.request.must_repeat:
            self.next_step += SECONDS_TO_LOAD

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := _kind_refusal(structure.program):
            return Plan(Role.NONE, reason)
        seen = _as_the_tree_sees_it(structure)
        if reason := _size_refusal(seen.program):
            return Plan(Role.NONE, reason)
        if solver.backend is NATIVE:
            return Plan(Role.LEADS, "it was asked for")
        if solver.backend and solver.takes_integers:
            if structure.is_delicate:
                return Plan(Role.RESERVE, f"some terms are too small for {solver.name} to see")
            return Plan(Role.NONE, f"{solver.name} was asked for")
        if reason := _drawback(seen):
            return Plan(Role.FOLLOWS, reason)
        if seen is not structure:
            return Plan(Role.LEADS, "the objective and the quadratic constraints have curvature")
        return Plan(
            Role.LEADS, "the constraints are linear and the objective is a convex quadratic"
        )

    def plant(self, incumbent: TreeIncumbent, workers: Workers, clock: Clock) -> BranchAndBound:
        search, request = self.search, self.search.request
        if self.role is Role.RESERVE:
            reason = self.plan(search.structure, request.solver).reason
            search.record.note(f"Our tree ran too, since {reason}.")
        return BranchAndBound(search.program, incumbent, workers, clock, request.seed)

    def steps(self) -> Work:
        search = self.search
        try:
            yield from super().steps()
        finally:
            is_stuck = isinstance(self.tree, BranchAndBound) and self.tree.is_stuck
            is_open = search.ending in (None, Status.TIME_LIMIT)
            if is_stuck and is_open and search.structure.is_delicate:
                search.record.note(_TOO_DELICATE)
                search.record.demand_checks()


def refusal(program: Program) -> str | None:
    """Why the tree cannot take this presolved program, as a clause."""
    return _kind_refusal(program) or _size_refusal(with_plain_cones(program).program)


def _kind_refusal(program: Program) -> str | None:
    if not program.integer.any():
        return "no integer variable is left to decide"
    if program.lifts:
        return "the model has semidefinite constraints"
    if (program.integer & ~program.binary).any():
        return "the model has integer variables that are not binary"
    if not program.integer[program.steps.indicator].all():
        return "some of the model's indicators are continuous"
    count = len(program.quadratics) + len(program.cones)
    entries = (3 * len(program.quadratics) + len(program.cones.entries)) * program.width
    if count > _MOST_SQUARES or entries > _MOST_ENTRIES:
        return "the quadratic and conic constraints are too many for the tree's dense nodes"
    return None


def _size_refusal(program: Program) -> str | None:
    variables, binaries = len(continuous_columns(program)), int(program.integer.sum())
    rows = len(program.rows) + len(program.steps)
    if variables > _MOST_VARIABLES:
        return (
            f"the model has {variables:,} continuous variables, and the tree's dense nodes take "
            f"{_MOST_VARIABLES}"
        )
    if variables * rows > _MOST_ENTRIES or binaries > _MOST_BINARIES:
        return f"{rows:,} rows and {binaries:,} binaries are too many for the tree's dense nodes"
    sizes = np.r_[program.cones.sizes, [len(q.curved_columns) for q in program.quadratics]]
    if (squares := int(sizes.sum())) > _MOST_SQUARES:
        return f"the constraints have {squares:,} squares, and the tree takes {_MOST_SQUARES:,}"
    return compiler_refusal()


def _as_the_tree_sees_it(structure: Structure) -> Structure:
    """With plain cones, and with the curvature that quadratic constraints lend the objective."""
    if not structure.program.quadratics and not len(structure.program.cones):
        return structure
    if structure not in _SEEN:
        program = with_plain_cones(structure.program).program
        lent = [quadratic.curved_part() for quadratic in program.quadratics]
        objective = Quadratic.total([program.objective, *lent])
        _SEEN[structure] = Structure(replace(program, objective=objective))
    return _SEEN[structure]


def _drawback(structure: Structure) -> str | None:
    """Why an outside solver is the better first guess, as a clause."""
    if structure.is_mostly_ladders:
        return "most rows are in ladders, which an outside solver closes with few nodes"
    if 2 * structure.indicators <= structure.integers:
        return "most binaries are not indicators, and the tree has no cuts for those"
    has_plain_rows = len(structure.program.rows) > len(structure.program.steps)
    if has_plain_rows and structure.integers > _FEW_BINARIES:
        return "most rows have no indicator, and the tree has no cuts for those"
    if structure.has_few_binaries:
        return "few binaries decide many variables, so the tree's dense nodes cost too much"
    if structure.dimension > _QUICK_VARIABLES or structure.integers > _QUICK_BINARIES:
        return "the model is so large that the tree's dense nodes are slow"
    flat, dimension = structure.flat_dimension, structure.dimension
    if flat and len(structure.program.cones):
        return "a cone lends no curvature to the flat directions, so the tree's nodes are weak"
    if flat == dimension or flat > max(_MOST_FLAT_SHARE * dimension, 2):
        return "the objective is flat in many directions, so a lift adds little to big-M"
    if structure.curvature < _LEAST_CURVATURE:
        return "the objective is nearly linear, so a lift adds little to big-M"
    return None
