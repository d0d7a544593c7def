"""Solving with only the pairs that matter.

Few pairs bind at the optimum, and an iteration costs about the cube of their number. So each round
keeps those that were nearly tight in the last, adds the most violated, and starts from the last
round's path. Leaving pairs out relaxes the problem, so every round's bound is valid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_stepcvx._formulate.subsets import violations
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._solvers.interior.cost import PAIRS_TAKEN_WHOLE, Shape
from pyomo_stepcvx._solvers.interior.method import InteriorPoint
from pyomo_stepcvx._solvers.interior.settings import Settings
from pyomo_stepcvx._solvers.interior.translation.recovery import solution_of
from pyomo_stepcvx._solvers.interior.translation.to_factored import Translation
from pyomo_stepcvx._solvers.interior.warm_start import Trail

_ADDED_PER_ROW = 2.5
_NEARLY_TIGHT = 0.015
_MOST_DROPS = 2
"""How often one pair may leave the set. Without a limit the rounds can cycle."""
_CHECKPOINTS = (3e-2, 3e-3, 3e-4, 3e-5)
"""Accuracies at which a round looks at the pairs that it left out, and ends if one is violated."""


@dataclass(frozen=True, eq=False)
class Resumable(Solution):
    """A solution that remembers its path, in case it comes back as `Options.previous`."""

    trail: Trail | None = field(default=None, repr=False)


class WorkingSet:
    """The rounds for a program with one lift, whose second array of subsets is its pairs."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self._program, self._settings = program, settings
        (self._lift,) = program.lifts
        self._pairs = self._lift.subsets[1]
        self._chosen = np.zeros(len(self._pairs), dtype=bool)
        self._drops = np.zeros(len(self._pairs), dtype=int)
        self._trail: Trail | None = None
        self._bound = -math.inf

    def solve(self, previous: Solution | None) -> Solution:
        change = math.inf
        if len(self._pairs) <= PAIRS_TAKEN_WHOLE:
            self._chosen[:] = True
        elif previous is not None and self._fits(previous):
            if isinstance(previous, Resumable) and previous.trail:
                self._trail = previous.trail
                self._chosen = previous.trail.has_pairs(self._pairs)
            change = self._choose(self._excess(previous))
        try:
            solution, excess = self._round(change)
            while excess is not None:
                solution, excess = self._round(self._choose(excess))
        except KeyboardInterrupt:
            solution = Solution(Status.INTERRUPTED, "native")
        if solution.status in (Status.OPTIMAL, Status.INFEASIBLE) or self._bound == -math.inf:
            return solution
        return replace(solution, bound=self._bound)

    def _round(self, change: float) -> tuple[Solution, Floats | None]:
        """Solve with the chosen pairs. The excesses come too if another round is needed."""
        lift, settings = self._lift, self._settings
        subsets = (lift.subsets[0], self._pairs[self._chosen], *lift.subsets[2:])
        program = replace(self._program, lifts=(replace(lift, subsets=subsets),))
        if settings.tee:
            print(f"With {self._chosen.sum():,} of {len(self._pairs):,} pairs")
        translation = Translation(program)
        warm = self._trail.start_for(translation.form, change) if self._trail else None
        self._trail = Trail(translation.form, [])
        method = InteriorPoint(translation.form, Shape.of(program), settings, warm, self._trail)
        early = [] if self._chosen.all() else [t for t in _CHECKPOINTS if t > settings.tolerance]
        for tolerance in (*early, settings.tolerance):
            solution = solution_of(translation, method, method.run(tolerance))
            self._bound = max(self._bound, method.bound)
            if solution.status == Status.FAILED and warm:
                return self._round(math.inf)
            if solution.status != Status.OPTIMAL:
                return solution, None
            if not self._chosen.all():
                excess = self._excess(solution)
                if not (excess[~self._chosen] <= tolerance).all():
                    return solution, excess
        return self._with_every_pair(solution), None

    def _fits(self, previous: Solution) -> bool:
        shapes = [matrix.shape for matrix in previous.matrices]
        width = None if previous.point is None else len(previous.point)
        return shapes == [(self._lift.size,) * 2] and width == self._program.width

    def _excess(self, solution: Solution) -> Floats:
        """Each pair's violation, relative to its literals and to the mean literal."""
        assert solution.point is not None
        lift, (matrix,) = self._lift, solution.matrices
        z = solution.point[lift.indicator]
        literals = np.where(lift.negated, 1 - z, z)
        half = lift.factor @ matrix
        products = half @ lift.factor.T
        # The ridge keeps the blocks of parallel rows invertible.
        products[np.diag_indices(len(products))] *= 1 + 1e-12
        with np.errstate(all="ignore"):
            amounts = violations(lift, self._pairs, products, half[:, 0], literals)
            return np.nan_to_num(amounts / (literals[self._pairs].sum(axis=1) + literals.mean()))

    def _choose(self, excess: Floats) -> float:
        """Revise the set, and estimate by what fraction that will raise the optimum."""
        row_count, chosen = len(self._lift.factor), self._chosen
        # The smaller the violations, the less the solution will move to meet them.
        reach = (
            min(_NEARLY_TIGHT, excess[~chosen].max(initial=0.0)) if self._trail else _NEARLY_TIGHT
        )
        candidates = np.flatnonzero(~chosen & (excess > -reach))
        added = candidates[np.argsort(-excess[candidates])[: math.ceil(_ADDED_PER_ROW * row_count)]]
        slack = chosen & (excess < -_NEARLY_TIGHT) & (self._drops < _MOST_DROPS)
        self._drops += slack
        chosen[slack], chosen[added] = False, True
        return 1.5 * np.clip(excess[added], 0, 1e3).sum() / row_count

    def _with_every_pair(self, solution: Solution) -> Solution:
        """The pairs that were left out get multipliers of zero."""
        assert solution.duals is not None
        (own,) = solution.duals.lifts
        blocks = np.zeros((len(self._pairs), 3, 3))
        blocks[self._chosen] = own.subsets[1]
        own = replace(own, subsets=(own.subsets[0], blocks, *own.subsets[2:]))
        solution = replace(solution, duals=replace(solution.duals, lifts=(own,)))
        return Resumable(**vars(solution), trail=self._trail)
