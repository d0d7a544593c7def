"""A lift with more variables than rows, in the span of those rows.

In coordinates where the objective's curvature is the identity, a direction that no row and no
linear term sees only adds cost. So the optimum, at any order, has no part along it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.tolerances import FLAT

_LEAST_SIZE, _WORTHWHILE = 50, 0.7


@dataclass(frozen=True, eq=False)
class RowSpan(Transformation):
    """The same variables and rows, with a smaller lift where that is exact and worthwhile.

    Attributes:
        embedding: The original `Y` is `embedding @ Y @ embedding.T`.
        lengths: What each row was divided by, to be of unit length again.
    """

    embedding: Floats | None = None
    lengths: Floats | None = None

    @staticmethod
    def of(original: Program) -> RowSpan:
        if (seen := _seen(original)) is None:
            return RowSpan(original, original)
        (lift,) = original.lifts
        form = lift.forms[OBJECTIVE]
        curvature = form.diagonal()[1:]
        lower, failed = lapack.dpotrf(form[1:, 1:], lower=1)
        if failed or (lower.diagonal() ** 2 < FLAT * curvature).any():
            return RowSpan(original, original)
        lower /= np.sqrt(curvature.mean())
        axes = np.linalg.qr(scipy.linalg.solve_triangular(lower, seen.T, lower=True))[0]
        directions = scipy.linalg.solve_triangular(lower, axes, lower=True, trans="T")
        embedding = scipy.linalg.block_diag(1.0, directions)
        factor = lift.factor @ embedding
        lengths = np.linalg.norm(factor, axis=1)
        smaller = replace(
            lift,
            basis=lift.basis @ embedding,
            coordinates=(lower @ axes).T @ lift.coordinates,
            factor=factor / lengths[:, None],
            forms={OBJECTIVE: embedding.T @ form @ embedding},
            limits=np.zeros((0, embedding.shape[1])),
        )
        return RowSpan(original, replace(original, lifts=(smaller,)), embedding, lengths)

    def restore_solution(self, solution: Solution) -> Solution:
        if self.embedding is None or self.lengths is None or not solution.matrices:
            return solution
        matrix, duals = self.embedding @ solution.matrices[0] @ self.embedding.T, solution.duals
        if duals is not None:
            (lifted,), blocks = duals.lifts, []
            for subsets, block in zip(self.program.lifts[0].subsets, lifted.subsets, strict=True):
                lengths = np.column_stack([np.ones(len(subsets)), self.lengths[subsets]])
                blocks.append(block / (lengths[:, :, None] * lengths[:, None]))
            duals = replace(duals, lifts=(replace(lifted, subsets=tuple(blocks)),))
        return replace(solution, matrices=(matrix,), duals=duals)


def _seen(program: Program) -> Floats | None:
    """The slopes in `u` of all that is linear in the lift, or None if they are not few."""
    if len(program.lifts) != 1 or program.quadratics or len(program.cones):
        return None
    (lift,) = program.lifts
    count = len(program.steps) + 1
    if lift.size < _LEAST_SIZE or count > _WORTHWHILE * lift.size or OBJECTIVE not in lift.forms:
        return None
    columns = lift.columns
    bounds = np.concatenate([program.lower[columns], program.upper[columns]])
    rows = program.rows.matrix[:, columns]
    rows = rows[np.diff(rows.indptr) > 0]
    if np.isfinite(bounds).any() or count + rows.shape[0] > _WORTHWHILE * lift.size:
        return None
    cost = program.objective.linear(program.width)[columns] @ lift.basis
    cost += 2 * lift.forms[OBJECTIVE][0]
    steps = program.steps.x.matrix[:, columns]
    return np.vstack([steps @ lift.basis, rows @ lift.basis, cost])[:, 1:]
