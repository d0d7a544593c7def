"""Terms of a scaled program that stay faint beside the others, whatever the units."""

from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Floats, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.domain import implied_box, least_on_box
from pyomo_stepcvx._numerics.tolerances import FAINT, NEGLIGIBLE


class FaintTerms:
    """A solver's tolerances may hide them, so where they matter its word is not enough."""

    def __init__(self, program: Program) -> None:
        self._program = program

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        return implied_box(self._program)

    @cached_property
    def matter(self) -> bool:
        """Whether they could decide the optimum."""
        program, ranges = self._program, np.abs(self.box).max(axis=0)
        is_wide = ranges * NEGLIGIBLE**0.5 > 1
        # With no M, whether the optimum is finite may rest on which rows are enforced.
        if self._has_faint_costs or (len(program.logical_steps) and self.has_open_costs):
            return True
        for matrix in (program.rows.matrix, program.steps.x.matrix):
            sizes, largest = np.abs(matrix.data), np.zeros(matrix.shape[0])
            np.maximum.at(largest, entry_rows(matrix), sizes)
            is_faint = sizes < FAINT * largest[entry_rows(matrix)]
            if (is_faint & is_wide[matrix.indices]).any():
                return True
        return bool((ranges[np.isfinite(ranges)] * NEGLIGIBLE > 1).any())

    @property
    def may_hide_a_ray(self) -> bool:
        """Whether a faint cost might fall without limit."""
        return self._has_faint_costs and self.has_open_costs

    @property
    def has_open_costs(self) -> bool:
        """Whether the box lets the cost of the variables without squares fall without limit."""
        objective = self._program.objective
        slopes = objective.linear(self._program.width)
        slopes[objective.rows] = 0
        return least_on_box(slopes, *self.box) == -np.inf

    @property
    def _has_faint_costs(self) -> bool:
        objective = self._program.objective
        squares = objective.values[objective.rows == objective.columns]
        flat = ~np.isin(objective.linear_columns, objective.rows)
        costs = np.abs(np.r_[squares, objective.linear_values[flat]])
        return bool(len(costs) and costs.min() < NEGLIGIBLE * costs.max())
