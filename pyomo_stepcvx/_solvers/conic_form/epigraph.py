"""Move a quadratic objective into a constraint, for a solver that wants it as a cone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._model.transformation import Transformation

_RANGE = 1e4
"""How far below its coefficients a value that is about 0 may put the size."""


@dataclass(frozen=True, eq=False)
class LinearObjective(Transformation):
    """Minimise `size t + c'v` with `v'Qv / size <= t`, in a last variable and a last quadratic.

    A linear objective is left as it is, with a `size` of 0.
    """

    size: float = 0.0

    @staticmethod
    def of(
        original: Program, start: Floats | None = None, value: float | None = None
    ) -> LinearObjective:
        """The cone `(t, 1, Lv / √size)` is well scaled only if `t` is about 1 at the optimum.

        So `size` is a guess at `v'Qv` there: from the objective's `value` in an earlier solve, and
        from a `start` or else from where each variable would be on its own.
        """
        objective = original.objective
        if objective.is_linear:
            return LinearObjective(original, original)
        t = Quadratic.of_affine(np.array([original.width]), np.ones(1))
        size = _curvature_at_optimum(original, start, value)
        epigraph = Quadratic.total([objective.curved_part() * (1 / size), t * -1])
        program = replace(
            original.with_variables(np.full(1, -np.inf), np.full(1, np.inf)),
            objective=Quadratic.total([objective.affine_part(), t * size]),
            quadratics=(*original.quadratics, epigraph),
        )
        return LinearObjective(original, program, size)

    def extend(self, point: Floats) -> Floats:
        """A point of `original` as one of `program`."""
        return np.r_[point, self._curved(point) / self.size] if self.size else point

    def restore(self, point: Floats) -> Floats:
        return point[: self.original.width]

    def restore_solution(self, solution: Solution) -> Solution:
        if not self.size or solution.point is None or solution.objective is None:
            return solution
        point, duals = self.restore(solution.point), solution.duals
        objective = float(solution.objective - self.size * solution.point[-1] + self._curved(point))
        if duals is not None:
            duals = replace(duals, bounds=duals.bounds[:-1], quadratics=duals.quadratics[:-1])
        bound = None if solution.bound is None else min(solution.bound, objective)
        return replace(solution, point=point, objective=objective, bound=bound, duals=duals)

    def _curved(self, point: Floats) -> float:
        return self.original.objective.curved_part()(point)


def _curvature_at_optimum(program: Program, start: Floats | None, value: float | None) -> float:
    objective = program.objective
    usual = float(objective.values.max())
    least = usual if value is None else max(abs(value - objective.constant), usual / _RANGE)
    if start is not None and not np.isnan(start[objective.rows]).any():
        return max(objective.curved_part()(np.nan_to_num(start)), least)
    squares = objective.curved_part(objective.rows == objective.columns)
    at = squares.rows
    alone = -objective.linear(program.width)[at] / (2 * squares.values)
    guess = squares.values @ np.clip(alone, program.lower[at], program.upper[at]) ** 2
    return max(float(guess), least)
