"""The exact finish: a cell that halving does not close is searched by its binaries instead.

A node keeps some binaries and releases others. Its bound is a quadratic program in the model's own
variables and rows, without the cell's sides, so it holds for every cell with the same decisions.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import SUM_MARGIN
from pyomo_stepcvx._cells.choices import Choices
from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import CLARABEL, Solver
from pyomo_stepcvx._tree.incumbent import TreeIncumbent

# Few rows bind in few variables, so a program gains only this many a round for each, and some more.
_ROWS_PER_VARIABLE, _MORE_ROWS = 5, 30
# The outcomes of this many searches are remembered. Cells that share one come close together.
_REMEMBERED = 1024


@dataclass(frozen=True, eq=False)
class Decisions:
    """Binaries that are kept, others that are released, and a point nearby.

    Attributes:
        spending: No point below the cutoff pays more than this for all of its releases.
    """

    kept: Bools
    released: Bools
    spending: float
    bound: float
    near: Floats

    @property
    def key(self) -> tuple[bytes, float]:
        return np.packbits(np.r_[self.kept, self.released]).tobytes(), self.spending


class Finish:
    """Searches one cell after another, depth first and a node at a time.

    Attributes:
        solves: How many quadratic programs it has solved.
        repeats: How many cells were closed by the search of an earlier one.
        closed: The least bound of the cells that it is done with.
    """

    def __init__(self, choices: Choices, incumbent: TreeIncumbent, clock: Clock) -> None:
        self._choices, self._incumbent, self._clock = choices, incumbent, clock
        program, columns = choices.program, choices.columns
        self._bare = replace(
            Program.free(len(columns)),
            lower=program.lower[columns],
            upper=program.upper[columns],
            objective=choices.objective,
            rows=LinearRows.between(0.0, choices.equalities, 0.0),
        )
        self._lengths = abs(choices.rows.matrix).sum(axis=1).clip(np.finfo(float).tiny)
        self._cells: deque[Decisions] = deque()
        self._nodes: list[Decisions] = []
        self._outcomes: dict[tuple[bytes, float], float] = {}
        self.closed = self._closed_nodes = math.inf
        self.solves = self.repeats = 0

    def __len__(self) -> int:
        return len(self._cells)

    @property
    def bound(self) -> float:
        """Over every cell that it was given."""
        return min([self.closed, *(cell.bound for cell in self._cells)])

    def add(self, cell: Decisions) -> None:
        self._cells.append(self._propagated(cell))

    def step(self) -> None:
        cell = self._cells[0]
        self.repeats += cell.key in self._outcomes
        if cell.bound < self._incumbent.cutoff and cell.key not in self._outcomes:
            if not self._nodes:
                # The cell's own bound is left out, since it does not hold for other cells.
                self._nodes, self._closed_nodes = [replace(cell, bound=-math.inf)], math.inf
            self._nodes[-1:] = self._children(self._nodes[-1])
            if self._nodes:
                return
            self._outcomes[cell.key] = self._closed_nodes
        bound = max(cell.bound, self._outcomes.get(cell.key, -math.inf))
        self.closed, self._nodes = min(self.closed, bound), []
        self._cells.popleft()
        if len(self._outcomes) > _REMEMBERED:
            del self._outcomes[next(iter(self._outcomes))]

    def polish(self, w: Floats, released: Bools) -> None:
        """Offer the best point that releases no more than these, or failing that `w`."""
        solution = self._solve(self._choices.enforced(~released, released), w)
        if solution.point is not None:
            self.offer(solution.point, released & (self._depths(solution.point) > 0))
        elif solution.status is Status.UNBOUNDED:
            self._confirm_unbounded(w, released)
        self.offer(w, released)

    def _children(self, node: Decisions) -> list[Decisions]:
        """What takes the node's place. The last child is searched first."""
        choices, incumbent = self._choices, self._incumbent
        if node.bound >= incumbent.cutoff:
            return self._close(node.bound)
        if not self._fits(node.released):
            return []
        paid, kept = float(choices.prices @ node.released), self._propagated(node).kept
        solution = self._solve(choices.enforced(kept, node.released), node.near)
        own, undecided = _checked_bound(solution) + paid, ~kept & ~node.released
        near = node.near if solution.point is None else solution.point
        depths, bound = self._depths(near), max(node.bound, own)
        if solution.point is not None:
            self.offer(near, ~kept & (depths > 0))
        if bound >= incumbent.cutoff:
            return self._close(bound)
        if not undecided.any():
            if solution.status is Status.UNBOUNDED:
                self._confirm_unbounded(near, node.released)
            return self._close(bound)
        node = replace(node, kept=kept, bound=bound, near=near)
        if (is_dear := undecided & (own + choices.prices >= incumbent.cutoff)).any():
            self._close(own + choices.prices[is_dear].min())
            return [replace(node, kept=kept | is_dear)]
        chosen = np.arange(len(kept)) == np.argmax(np.where(undecided, depths, -np.inf))
        return [replace(node, released=node.released | chosen), replace(node, kept=kept | chosen)]

    def _propagated(self, node: Decisions) -> Decisions:
        """With the binaries kept that no budget, or no spending, has room for."""
        choices = self._choices
        left = choices.budgets - choices.weights @ node.released
        is_heavy = (choices.weights > left[:, None]).any(axis=0)
        paid = choices.prices @ node.released
        is_heavy |= paid + choices.prices > node.spending * (1 + SUM_MARGIN)
        kept = node.kept | (is_heavy & ~node.released)
        # Once all are decided the spending says no more, and many cells share the one program.
        spending = math.inf if (kept | node.released).all() else node.spending
        return replace(node, kept=kept, spending=spending)

    def _close(self, bound: float) -> list[Decisions]:
        self._closed_nodes = min(self._closed_nodes, bound)
        return []

    def _confirm_unbounded(self, w: Floats, released: Bools) -> None:
        """The incumbent sees for itself, on the program as it is."""
        if self._fits(released):
            self._incumbent.solve_leaf(self._choices.point(w, released), self._clock)

    def _fits(self, released: Bools) -> bool:
        return bool((self._choices.weights @ released <= self._choices.budgets).all())

    def offer(self, w: Floats, released: Bools) -> None:
        if self._fits(released):
            self._incumbent.offer(self._choices.point(w, released))

    def _depths(self, w: Floats) -> Floats:
        """For each binary, how far its worst forward row is violated."""
        choices = self._choices
        depths, forward = np.full(len(choices.binaries), -np.finfo(float).max), choices.is_forward
        np.maximum.at(depths, choices.owner[forward], (choices.rows(w) / self._lengths)[forward])
        return depths

    def _solve(self, enforced: Bools, near: Floats) -> Solution:
        rows, waiting = self._choices.rows, enforced.copy()
        batch = _ROWS_PER_VARIABLE * len(near) + _MORE_ROWS
        while True:
            candidates = np.flatnonzero(waiting)
            excess = (rows(near) / self._lengths)[candidates]
            waiting[candidates[np.argsort(-excess)[:batch]]] = False
            solution = self._solve_with(LinearRows.nonpositive(rows[enforced & ~waiting]))
            if solution.point is not None and (rows(solution.point)[waiting] > 0).any():
                near = solution.point
            elif solution.status is Status.UNBOUNDED and waiting.any():
                batch *= 2
            else:
                return solution

    def _solve_with(self, rows: LinearRows) -> Solution:
        """Presolve costs more than the solve, so it is only for a program with no interior."""
        program = replace(self._bare, rows=LinearRows.stack([self._bare.rows, rows]))
        if (solution := self._run(program)).checked:
            return solution
        if (reduction := presolve(program)) is None:
            return Solution(Status.INFEASIBLE, "presolve", checked=True)
        solution = self._run(reduction.program)
        point = None if solution.point is None else reduction.restore(solution.point)
        return replace(solution, point=point, duals=None)

    def _run(self, program: Program) -> Solution:
        self.solves += 1
        solution = run(program, Solver(CLARABEL), Options(time_limit=self._clock.remaining))
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return solution


def _checked_bound(solution: Solution) -> float:
    if solution.checked and solution.status is Status.INFEASIBLE:
        return math.inf
    return solution.bound if solution.checked and solution.bound is not None else -math.inf
