"""What a feasible point is worth, and the least difference in that worth that means anything."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.convexity import square_root
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._numerics.tolerances import FEASIBLE, RESOLUTION, ROUNDING, SQUARES_RESOLUTION
from pyomo_stepcvx._presolve.reduction import Reduction


class PointValue(NamedTuple):
    """In the scaled objective's unit.

    Attributes:
        resolution: A bound that is this close to the objective proves it.
        gain: What the point may have saved by the tolerance on its constraints.
    """

    objective: float
    resolution: float
    gain: float


class Valuation:
    def __init__(self, reduction: Reduction) -> None:
        self._reduction, self._scaled = reduction, reduction.program.objective

    @property
    def least_resolution(self) -> float:
        """That of any point, since the constant is always among the terms."""
        scaling = self._reduction.scaling
        written = scaling.original.objective.constant / scaling.objective_unit
        return self._resolution(abs(self._scaled.constant), abs(written))

    def of(self, point: Floats, restored: Floats) -> PointValue:
        """`restored` is the same point in the original's variables."""
        scaling, function = self._reduction.scaling, self._reduction.original.objective
        # Presolve may have brought terms into the objective, as those of an epigraph.
        presolved = scaling.original.objective.magnitude(scaling.restore(point))
        written = max(presolved, function.magnitude(restored)) / scaling.objective_unit
        objective, error = function(restored) / scaling.objective_unit, ROUNDING * written
        squares, linear_terms = self._scaled.curved_part(), self._linear_terms(point)
        curved, noise = squares(point), ROUNDING * squares.magnitude(point)
        if noise > resolution(curved + linear_terms):
            # Far along a flat direction the expanded squares cancel to noise, and their factors
            # do not. What error is left counts against the point, so it cannot close the gap.
            root, affine = self._root, self._scaled.affine_part()
            lengths = np.abs(root @ point) + ROUNDING * (abs(root) @ np.abs(point))
            # The factors leave out a curvature that is next to zero.
            curved = max(float(lengths @ lengths), curved - noise)
            objective, error = curved + affine(point) + ROUNDING * affine.magnitude(point), 0.0
        terms = curved + linear_terms
        gain = (resolution(terms) + error) * FEASIBLE / RESOLUTION
        return PointValue(objective, self._resolution(terms, written) + error, gain)

    def _resolution(self, terms: float, written: float) -> float:
        """Where the objective's terms are this large in the scaled program, and as written.

        A far row can make a variable's unit far larger than its value, and a square magnifies
        that. So with squares, the terms as written count if they are the smaller. Below 1 in the
        user's own unit, no solver would look closer either.
        """
        if self._scaled.is_linear:
            return resolution(terms)
        written = max(written, 1 / self._reduction.scaling.objective_unit)
        visible = max(min(terms, written), min(self._costs_of_a_unit, 1.0))
        return max(RESOLUTION * visible, SQUARES_RESOLUTION * max(terms, 1.0))

    @cached_property
    def _costs_of_a_unit(self) -> float:
        """What the linear terms, as written, charge for one unit of every variable."""
        scaling = self._reduction.scaling
        written = scaling.original.objective
        costs = np.abs(written.linear_values) @ scaling.units[written.linear_columns]
        return float(costs) / scaling.objective_unit

    def _linear_terms(self, point: Floats) -> float:
        """Their size, which a move along a flat direction of the squares must not inflate."""
        objective = self._scaled
        linear = objective.linear_values * point[objective.linear_columns]
        is_curved = np.isin(objective.linear_columns, objective.rows)
        of_squares = abs(linear[is_curved].sum())
        return float(of_squares + np.abs(linear[~is_curved]).sum() + abs(objective.constant))

    @cached_property
    def _root(self) -> sp.csr_array:
        return square_root(self._scaled, self._reduction.program.width)
