"""Our own branch and bound on perspective relaxations, as a prover."""

from weakref import WeakKeyDictionary

import numpy as np

from pyomo_stepcvx._cells import Unsuited
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, Role
from pyomo_stepcvx._search.points.concentration import is_trimmed_squares
from pyomo_stepcvx._search.provers.own_tree import OwnTree
from pyomo_stepcvx._search.provers.row_tree import RowTree
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import TreeIncumbent, Workers
from pyomo_stepcvx._wide import WIDE_KERNELS, PerspectiveTree, WideForm
from pyomo_stepcvx._wide.best_diagonal import BestDiagonal
from pyomo_stepcvx._wide.kernels.wide_records import MOST_ACTIVE

# With fewer binaries than this, the row tree's dense nodes are cheap, and their lifts are stronger.
_BINARIES_OF_A_WIDE_MODEL = 40
# Up to this many variables the row tree leads, unless a typical square has the first of these
# shares in the diagonal. Beyond that, the second is enough.
_CHEAP_LIFT, _STRONG_DIAGONAL, _WEAK_DIAGONAL = 150, 0.25, 0.01
_PIECES_PER_ROW, _LARGE_GROUP = 3, 100
# As the leader, its first step lasts this many nominal seconds. Most of its proofs end by then.
_FIRST_STEP = 0.1
# A follower waits this long, so that it costs a quick proof nothing.
_FOLLOWERS_DELAY = 0.5

_FORMS: WeakKeyDictionary[Structure, WideForm | str] = WeakKeyDictionary()


def wide_form_of(structure: Structure) -> WideForm | str:
    """The form, or why there is none, as a clause. Several parts ask, so it is kept."""
    if structure not in _FORMS:
        try:
            _FORMS[structure] = WideForm(structure.program)
        except Unsuited as reason:
            _FORMS[structure] = str(reason)
    return _FORMS[structure]


class WideTree(OwnTree):
    name = "wide"
    kernels = WIDE_KERNELS

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        if role is Role.LEADS:
            self.opening = _FIRST_STEP
            self.load()
        elif self.name not in search.request.on:
            self.next_step = _FOLLOWERS_DELAY

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if solver.backend not in (None, NATIVE) and solver.takes_integers:
            return Plan(Role.NONE, f"{solver.name} was asked for")
        if structure.program.objective.is_linear:
            return Plan(Role.NONE, "the objective has no squares to take perspectives of")
        if isinstance(form := wide_form_of(structure), str):
            return Plan(Role.NONE, form)
        if reason := compiler_refusal():
            return Plan(Role.NONE, reason)
        if structure.integers < _BINARIES_OF_A_WIDE_MODEL and not structure.has_few_binaries:
            return Plan(Role.RESERVE, "the model is small enough for a lift at every node")
        if is_trimmed_squares(structure):
            return Plan(Role.RESERVE, "trimmed squares have little diagonal to split off")
        if reason := _drawback(form, RowTree.plan(structure, solver).role is Role.LEADS):
            return Plan(Role.FOLLOWS, reason)
        return Plan(Role.LEADS, f"{structure.integers:,} binaries switch variables off")

    def plant(
        self, incumbent: TreeIncumbent, workers: Workers, clock: Clock
    ) -> PerspectiveTree | None:
        form = wide_form_of(self.search.structure)
        assert isinstance(form, WideForm)
        try:
            return PerspectiveTree(form, incumbent, workers, clock)
        except Unsuited:
            return None


def _drawback(form: WideForm, suits_the_row_tree: bool) -> str | None:
    """Why another prover is the better first guess, as a clause."""
    sizes, is_switched = np.bincount(form.pieces.block), form.pieces.block < len(form.binaries)
    if _PIECES_PER_ROW * len(form.rows) > is_switched.sum():
        return "it has many side rows, and this tree has no cuts for those"
    if sizes.max() > _LARGE_GROUP and sizes.sum() > MOST_ACTIVE:
        return "its groups are so large that few fit into an active set"
    switched = form.variable[is_switched]
    if 2 * np.count_nonzero(curvature := form.curvature[switched]) < len(switched):
        return "most variables have no square to take a perspective of"
    if suits_the_row_tree:
        shares = (
            BestDiagonal(form.squares).values[switched][curvature > 0] / curvature[curvature > 0]
        )
        is_cheap = len(form.columns) <= _CHEAP_LIFT
        if np.median(shares) < (_STRONG_DIAGONAL if is_cheap else _WEAK_DIAGONAL):
            return "its squares have little diagonal to split off, so a lift at each node pays"
    return None
