"""Several lifts as one.

Matrices `Yₖ ⪰ 0` on disjoint variables are the diagonal blocks, sharing the corner 1, of the
semidefinite matrix whose other blocks are `uⱼ uₖ'`. So one large lift has the same optimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import LiftDuals, Solution
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._solvers.interior.dense import runs


@dataclass(frozen=True, eq=False)
class MergedLifts(Transformation):
    """The same variables and rows, with all the lifts as one."""

    @staticmethod
    def of(original: Program) -> MergedLifts:
        if len(original.lifts) == 1:
            return MergedLifts(original, original)
        return MergedLifts(original, replace(original, lifts=(_merged(original.lifts),)))

    def restore_solution(self, solution: Solution) -> Solution:
        is_same = self.program is self.original
        return solution if is_same else _separated(solution, self.original.lifts)


def _merged(lifts: tuple[Lift, ...]) -> Lift:
    places = _places(lifts)
    size = 1 + sum(lift.size - 1 for lift in lifts)

    def side_by_side(parts: list[Floats]) -> Floats:
        slopes = scipy.linalg.block_diag(*(part[:, 1:] for part in parts))
        return np.column_stack([np.concatenate([part[:, 0] for part in parts]), slopes])

    forms: dict[int, Floats] = {}
    subsets: dict[int, list[Ints]] = {}
    products, rows, limits = [], 0, 0
    for lift, at in zip(lifts, places, strict=True):
        for key, form in lift.forms.items():
            forms.setdefault(key, np.zeros((size, size)))[np.ix_(at, at)] += form
        for batch in lift.subsets:
            subsets.setdefault(batch.shape[1], []).append(rows + batch)
        products.append(limits + lift.products)
        rows, limits = rows + len(lift.factor), limits + len(lift.limits)
    columns = np.concatenate([lift.columns for lift in lifts])
    order = np.argsort(columns)
    return Lift(
        columns=columns[order],
        basis=side_by_side([lift.basis for lift in lifts])[order],
        coordinates=scipy.linalg.block_diag(*(lift.coordinates for lift in lifts))[:, order],
        steps=np.concatenate([lift.steps for lift in lifts]),
        factor=side_by_side([lift.factor for lift in lifts]),
        indicator=np.concatenate([lift.indicator for lift in lifts]),
        negated=np.concatenate([lift.negated for lift in lifts]),
        subsets=tuple(np.concatenate(subsets[members]) for members in sorted(subsets)),
        forms=forms,
        limits=side_by_side([lift.limits for lift in lifts]),
        products=np.concatenate(products),
    )


def _separated(solution: Solution, lifts: tuple[Lift, ...]) -> Solution:
    """A solution for the merged lift, with a matrix and multipliers for each of `lifts`."""
    if solution.duals is None:
        return solution
    (matrix,), (whole,) = solution.matrices, solution.duals.lifts
    unclaimed = {blocks.shape[1] - 1: blocks for blocks in whole.subsets}
    duals = []
    for lift, products in zip(lifts, runs(*(len(lift.products) for lift in lifts)), strict=True):
        subsets = []
        for count, size in (batch.shape for batch in lift.subsets):
            subsets.append(unclaimed[size][:count])
            unclaimed[size] = unclaimed[size][count:]
        duals.append(LiftDuals(tuple(subsets), whole.products[products]))
    matrices = tuple(matrix[np.ix_(at, at)] for at in _places(lifts))
    return replace(solution, matrices=matrices, duals=replace(solution.duals, lifts=tuple(duals)))


def _places(lifts: tuple[Lift, ...]) -> list[Ints]:
    """Where in the large matrix each lift's rows and columns are."""
    own = runs(1, *(lift.size - 1 for lift in lifts))[1:]
    return [np.r_[0, run] for run in own]
