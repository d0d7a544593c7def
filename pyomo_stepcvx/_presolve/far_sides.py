"""Sides so far away that they usually mean "no limit", and would swamp a solver's residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._model.transformation import Transformation

FAR_SIDE = 1e6
"""In a scaled program, a side this far from the origin costs an interior-point method digits."""
FAR_SIDE_FOR_BRANCHING = 1e9
"""Simplex methods cope with more, and a search that has to be repeated costs far more."""


def near_sides(lower: Floats, upper: Floats, far: float = FAR_SIDE) -> tuple[Floats, Floats]:
    """With each side that the origin meets by more than `far` made infinite."""
    return np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper)


@dataclass(frozen=True, eq=False)
class WithoutFarSides(Transformation):
    """A relaxation of a scaled program. Its optimum is the original's if it `admits` that point.

    Attributes:
        nearest: The least of the sides that were left out.
    """

    nearest: float

    @staticmethod
    def of(original: Program, far: float = 0.0) -> WithoutFarSides | None:
        far = far or (FAR_SIDE_FOR_BRANCHING if original.integer.any() else FAR_SIDE)
        rows, steps = original.rows, original.steps
        sides = np.r_[-original.lower, original.upper, -rows.lower, rows.upper, steps.big_m]
        if (nearest := sides[sides > far].min(initial=np.inf)) == np.inf:
            return None
        lower, upper = near_sides(original.lower, original.upper, far)
        program = replace(
            original,
            lower=lower,
            upper=upper,
            rows=LinearRows(rows.matrix, *near_sides(rows.lower, rows.upper, far)),
            steps=replace(steps, big_m=np.where(steps.big_m > far, np.inf, steps.big_m)),
        )
        return WithoutFarSides(original, program, float(nearest))

    def admits(self, point: Floats) -> bool:
        """Whether the sides that were left out hold there."""
        full, kept, steps = self.original, self.program, self.original.steps
        dropped = steps[np.isfinite(steps.big_m) & np.isinf(kept.steps.big_m)]
        literals = dropped.literals(point)
        # A whole literal of 0 was still enforced, as a logical constraint.
        is_free = (literals > 0.5) | ~full.integer[dropped.indicator]
        body = full.rows.body(point)
        values = np.r_[-point, point, -body, body]
        sides, own = (np.r_[-p.lower, p.upper, -p.rows.lower, p.rows.upper] for p in (full, kept))
        return bool(
            (values <= sides)[sides < own].all()
            and (dropped.x(point) <= dropped.big_m * literals)[is_free].all()
        )

    def restore_solution(self, solution: Solution) -> Solution:
        """A side that was left out has a multiplier of 0."""
        if (duals := solution.duals) is None:
            return solution
        had_m = np.isfinite(self.original.steps.big_m)
        kept = np.isfinite(self.program.steps.big_m[had_m])
        rows = np.zeros(len(self.original.all_rows))
        rows[np.r_[np.ones(len(self.original.rows), dtype=bool), kept]] = duals.rows
        return replace(solution, duals=replace(duals, rows=rows))
