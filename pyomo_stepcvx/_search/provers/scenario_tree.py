"""Our own branch and bound on the scenarios that a budget releases, as a prover."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._numerics.tolerances import NEGLIGIBLE
from pyomo_stepcvx._scenarios import SCENARIO_KERNELS, Deepening, ScenarioForm, confining_box
from pyomo_stepcvx._search.part import Plan, Role, Work
from pyomo_stepcvx._search.provers.own_tree import SECONDS_TO_LOAD, OwnTree
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import NATIVE, Solver
from pyomo_stepcvx._tree import TreeIncumbent, Workers

# Each depth keeps two square matrices and a list of scenarios, and every row is dense.
_MOST_VARIABLES, _MOST_SCENARIOS, _MOST_ENTRIES = 200, 10_000, 1e7
# With fewer scenarios, another prover ends before Numba has loaded.
_LEAST_SCENARIOS = 40
# A node has one child more than a budget releases. Beyond this, a relaxation's bound is higher.
_WIDE = 120
# Up to this many rows for each scenario, and from this curvature, the lift's tree tends to win.
_FEW_ROWS, _STRONG_CURVATURE = 2, 0.25
# Rows with fewer entries than this on average are switches, and not scenarios.
_LEAST_ENTRIES = 1.5


class ScenarioTree(OwnTree):
    name = "scenario-tree"
    kernels = SCENARIO_KERNELS
    uses_executor = False

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        if role is Role.LEADS:
            self.load()
        elif not SCENARIO_KERNELS.is_loaded and not search.request.must_repeat:
            self.next_step = SECONDS_TO_LOAD

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if solver.backend not in (None, NATIVE) and solver.takes_integers:
            return Plan(Role.NONE, f"{solver.name} was asked for")
        if reason := _refusal(structure):
            return Plan(Role.NONE, reason)
        if structure.is_mostly_ladders:
            return Plan(Role.RESERVE, "the ladders are stronger")
        if structure.integers < _LEAST_SCENARIOS:
            return Plan(Role.RESERVE, "so few scenarios are quick for any tree")
        if min(b.allowed / b.weights[b.weights > 0].mean() for b in structure.budgets) > _WIDE:
            return Plan(Role.FOLLOWS, "a budget releases so many that the tree is very wide")
        has_few_rows = len(structure.program.steps) <= _FEW_ROWS * structure.integers
        if has_few_rows and structure.curvature >= _STRONG_CURVATURE:
            return Plan(Role.FOLLOWS, "a lift does more with so much curvature")
        shape = f"{structure.integers:,} scenarios in {len(structure.continuous)} variables"
        return Plan(Role.LEADS, f"a budget is all that limits {shape}")

    def steps(self) -> Work:
        search = self.search
        # The bounds need a finite box, and a point's objective may be what gives one.
        while True:
            known = search.record.objective
            self._ceiling = known + NEGLIGIBLE * abs(known)
            self._box = confining_box(search.program, self._ceiling)
            if _is_confined(self._box):
                break
            while search.record.objective == known:
                yield None
                if search.is_idle and search.record.objective == known:
                    return
        yield from super().steps()

    def plant(self, incumbent: TreeIncumbent, workers: Workers, clock: Clock) -> Deepening | None:
        search, budgets = self.search, self.search.structure.budgets
        weights = np.array([budget.weights for budget in budgets])
        allowed = np.array([budget.allowed for budget in budgets])
        if (self._box[0] > self._box[1]).any() or (allowed < 0).any():
            return None
        form = ScenarioForm(search.program, search.structure.releasing, weights, allowed, self._box)
        return Deepening(form, incumbent, self._ceiling)


def _is_confined(box: tuple[Floats, Floats]) -> bool:
    """Over a wider box, the rounding of a bound would leave the gap open."""
    return bool(((box[1] - box[0]) * NEGLIGIBLE < 1).all())


def _refusal(structure: Structure) -> str | None:
    """Why the program is no plain chance constraint of a suitable size, as a clause."""
    program, steps, size = structure.program, structure.program.steps, len(structure.continuous)
    if not structure.integers or not structure.budgets:
        return "no budget limits the released rows"
    if program.quadratics or len(program.cones) or program.lifts:
        return "the model has quadratic or conic constraints"
    if not 0 < size <= _MOST_VARIABLES:
        return f"its dense nodes take 1 to {_MOST_VARIABLES} continuous variables"
    entries = size * (len(steps) + len(program.rows))
    if structure.integers > _MOST_SCENARIOS or entries > _MOST_ENTRIES:
        return "there are too many rows for its dense nodes"
    is_open = program.integer & (program.lower == 0) & (program.upper == 1)
    rows = program.rows[abs(program.rows.matrix) @ (1.0 * program.integer) > 0]
    others = np.r_[program.objective.rows, program.objective.linear_columns, steps.x.matrix.indices]
    if (
        (structure.one_sided != program.integer).any()
        or (is_open != program.integer).any()
        or program.integer[others].any()
        or np.isfinite(np.r_[rows.lower, rows.upper]).sum() > len(structure.budgets)
    ):
        return "some integer variables do more than release rows under a budget"
    if steps.x.matrix.nnz < _LEAST_ENTRIES * len(steps):
        return "the indicators only switch variables off"
    if not _is_confined(confining_box(program, 0.0)):
        return "neither bounds nor costs confine the variables"
    return compiler_refusal()
