"""The scenario tree, by iterative deepening.

A depth-first search needs no memory, but has no bound until it ends. So it runs in passes, each of
which closes the nodes whose bound passes a threshold, and so proves that threshold. The work grows
about exponentially with it, and the last pass, at the incumbent, costs as much as all the others.
"""

import math

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._numerics.tolerances import FLAT, INHERITED
from pyomo_stepcvx._scenarios.kernels.scenario_records import (
    CUTOFF_VALUE,
    DEPTH,
    LEAST_CLOSED,
    NODES,
    UNOPENED,
    WORK,
    workspace,
)
from pyomo_stepcvx._scenarios.scenario_form import ScenarioForm
from pyomo_stepcvx._tree import TreeIncumbent

SCENARIO_KERNELS = Kernels("pyomo_stepcvx._scenarios.kernels.covers")

_WORK_PER_SECOND = 4e9
_WORK_PER_STEP = int(_WORK_PER_SECOND / 100)
# Each pass aims at this many times the work of the one before, and the last at up to the second.
_GROWTH, _LAST_GROWTH = 3.0, 5.0
# A pass is given up for a lower one after this many times that work, or the second figure at least.
_PATIENCE, _LEAST_PATIENCE = 100, 4 * _WORK_PER_STEP
# Only a pass of so many nodes shows how the work grows.
_TELLING_NODES = 100
# The added curvature falls with a variable's range, up to this one.
_WIDEST = 1000.0


class Deepening:
    """`ceiling` is the objective up to which the form's box holds every point."""

    def __init__(self, form: ScenarioForm, incumbent: TreeIncumbent, ceiling: float) -> None:
        self._form, self._incumbent, self._ceiling = form, incumbent, ceiling
        self._iterates, self._path = workspace(form.problem)
        self._kernels = SCENARIO_KERNELS.module
        self.is_over, self.bound = False, -math.inf
        # Of the last pass that ended: its threshold, its work, and how fast the log of that rose.
        self._level, self._cost, self._slope = self._solve_on_the_box(), 1, 0.0
        self._patience = _LEAST_PATIENCE
        self._begin(self._within_reach(max(abs(self._level), 1.0)))

    @property
    def nodes(self) -> int:
        return int(self._path.counts[NODES])

    def adopt(self, point: Floats) -> None:
        self._incumbent.offer(point)

    def step(self, busy_threads: int = 0) -> float:
        """Search for a moment, and return its nominal seconds."""
        path, incumbent, before = self._path, self._incumbent, self._work
        path.levels[CUTOFF_VALUE] = min(self._threshold, incumbent.cutoff)
        if self._kernels.explore(self._form.problem, self._iterates, path, before + _WORK_PER_STEP):
            incumbent.offer(self._form.point_at(self._iterates.point[path.counts[DEPTH] + 1]))
        if not path.counts[DEPTH]:
            self._end_pass()
        elif self._work - self._began > self._patience:
            self._patience *= 2
            self._begin(self._level + (path.levels[CUTOFF_VALUE] - self._level) / _GROWTH)
        return (self._work - before) / _WORK_PER_SECOND

    def pause(self) -> None:
        """Nothing runs between steps."""

    def outlook(self) -> tuple[None, float | None]:
        """No count of open nodes, and the share done if the work goes on growing as it has."""
        if self._incumbent.point is None or self._cost < _WORK_PER_STEP:
            return None, None
        rise = self._slope * max(self._incumbent.cutoff - self._level, 0.0)
        return None, 1 / (1 + self._cost / self._work * math.exp(min(rise, 100.0)))

    def outcome(self) -> Solution:
        """Once it is over. Its points have gone through the incumbent's `verify`."""
        if self.bound == math.inf:
            return Solution(Status.INFEASIBLE, "native", checked=True)
        status = Status.OPTIMAL if self.bound >= self._incumbent.cutoff else Status.FAILED
        bound = self.bound if math.isfinite(self.bound) else None
        return Solution(status, "native", bound=bound, checked=True)

    @property
    def _work(self) -> int:
        return int(self._path.counts[WORK])

    def _begin(self, threshold: float) -> None:
        """Depth 0 keeps the solution on the box, and a pass has its root at depth 1."""
        path, self._threshold, self._began = self._path, threshold, self._work
        self._nodes_before = self.nodes
        for array in self._iterates:
            array[1] = array[0]
        path.is_free[:], path.room[1], path.turn[1] = True, self._form.room, UNOPENED
        path.held[0], path.held_count[1] = len(path.is_free), 1
        path.counts[DEPTH], path.levels[LEAST_CLOSED] = 1, np.inf

    def _end_pass(self) -> None:
        least, cutoff = float(self._path.levels[LEAST_CLOSED]), self._incumbent.cutoff
        self.bound = max(self.bound, min(least, self._ceiling))
        # Below the threshold there is a leaf that rounding has left unsettled.
        self.is_over = least >= cutoff or least < self._threshold
        if self.is_over:
            return
        cost, stride = max(self._work - self._began, 1), max(least - self._level, INHERITED)
        self._slope = math.log(max(cost / self._cost, 1.0)) / stride
        self._level, self._cost = least, cost
        self._patience = max(_PATIENCE * cost, _LEAST_PATIENCE)
        is_sampled = self.nodes - self._nodes_before >= _TELLING_NODES and cutoff < math.inf
        if is_sampled and self._slope * (cutoff - least) <= math.log(_LAST_GROWTH):
            self._begin(cutoff)
        else:
            self._begin(self._within_reach(1 / max(self._slope / math.log(_GROWTH), 0.5 / stride)))

    def _within_reach(self, stride: float) -> float:
        """At most halfway to the incumbent, since the work may begin to grow anywhere."""
        return self._level + min(stride, (self._incumbent.value - self._level) / 2)

    def _solve_on_the_box(self) -> float:
        problem, iterates, path = self._form.problem, self._iterates, self._path
        size = len(problem.linear)
        squares = problem.squares if len(problem.squares) else np.zeros((size, size))
        ranges = (problem.upper - problem.lower).clip(1, _WIDEST)
        trace = INHERITED / ranges + FLAT * squares.diagonal()
        hessian = 2 * squares + np.diag(trace)
        factor = np.linalg.cholesky(hessian)
        basis = iterates.basis[0] = scipy.linalg.solve_triangular(factor, np.eye(size), lower=True)
        centre, point = np.zeros(size).clip(problem.lower, problem.upper), iterates.point[0]
        point[:] = centre - basis.T @ (basis @ (problem.linear + 2 * squares @ centre))
        self._begin(math.inf)
        # With no rows held and no limit on the budgets, the root is a leaf.
        path.held_count[1], path.room[1] = 0, np.inf
        self._kernels.explore(problem, iterates, path, _WORK_PER_STEP)
        for array in iterates:
            array[0] = array[1]
        # It came from so far away that it has lost digits, so its face is solved for again.
        active = iterates.active[0, : iterates.rank[0]]
        point[active % size] = np.r_[problem.upper, problem.lower][active]
        free, pull = np.delete(np.arange(size), active % size), problem.linear - trace * centre
        point[free] -= np.linalg.solve(hessian[np.ix_(free, free)], (hessian @ point + pull)[free])
        duals = -problem.slopes[active] @ (hessian @ point + pull)
        iterates.duals[0, : len(active)] = duals.clip(0)
        iterates.value[0] = (squares @ point + problem.linear) @ point + problem.constant
        return float(iterates.value[0])
