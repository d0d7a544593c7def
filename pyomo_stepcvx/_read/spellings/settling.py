"""The way back from a point of a program to one of the model whose definitions it relaxed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._read.reading_tolerances import INSIDE_CONDITION


class Shift(NamedTuple):
    """A column that is best at `residual`, but is 0 where the `binary` has the value `pinning`."""

    column: int
    residual: Quadratic
    binary: int
    pinning: int


@dataclass(frozen=True, eq=False)
class Settlement:
    """What may be above its true value at a point of the program, in the order of putting right.

    Attributes:
        conditions: Steps whose literal is in truth 0 wherever all of its rows hold.
        sources: For the first of those, the component in whose `Expr_if` Pyomo evaluates it.
        norms: Columns, each with the function whose square root it is.
        followers: Columns, each with the function that it keeps at 0.
        shifts: Those of the objective's switched squares.
    """

    conditions: Steps
    sources: Sequence[Any]
    norms: Sequence[tuple[int, Quadratic]]
    followers: Sequence[tuple[int, Quadratic]]
    shifts: Sequence[Shift]

    def __call__(self, program: Program, point: Floats) -> Floats:
        """A point of a relaxation, with fractional integers, is left as it is."""
        if (point[program.integer] % 1).any():
            return point
        point, steps = self._inside_conditions(program, point).copy(), self.conditions
        holds = ~np.isin(steps.indicator, steps.indicator[steps.x(point) > 0])
        point[steps.indicator[holds]] = steps.negated[holds]
        for column, square in self.norms:
            point[column] = np.sqrt(max(square(point), 0.0))
        for column, function in self.followers:
            slope = function.linear_values[function.linear_columns == column].sum()
            value = point[column] - function(point) / slope
            value = np.round(value) if program.integer[column] else value
            point[column] = np.clip(value, program.lower[column], program.upper[column])
        for column, residual, binary, pinning in self.shifts:
            point[column] = 0.0 if point[binary] == pinning else residual(point)
        return point

    def misjudged(self, point: Floats) -> list[Any]:
        """The sources of conditions that count as met, but that Pyomo finds just violated."""
        steps = self.conditions[np.arange(len(self.sources))]
        missed = np.flatnonzero((steps.literals(point) == 0) & (steps.x(point) > 0))
        return [self.sources[row] for row in missed.tolist()]

    def _inside_conditions(self, program: Program, point: Floats) -> Floats:
        """An optimum lies on the edge of its conditions, where rounding would flip an `Expr_if`."""
        steps = self.conditions[np.arange(len(self.sources))]
        met = steps.x[steps.literals(point) == 0]
        is_bound = np.diff(met.matrix.indptr) == 1
        bounds, rows = met[is_bound], met[~is_bound]
        lower, upper = program.lower.copy(), program.upper.copy()
        columns, slopes = bounds.matrix.indices, bounds.matrix.data
        np.minimum.at(upper, columns[slopes > 0], (-bounds.offset / slopes)[slopes > 0])
        np.maximum.at(lower, columns[slopes < 0], (-bounds.offset / slopes)[slopes < 0])
        moved = point.clip(lower, upper)

        margin = INSIDE_CONDITION * rows.magnitude(moved)
        excess = rows(moved) + margin
        if (excess > 0).any():
            # Rows that are only just inside must not be pushed out for the sake of the others.
            near = excess > -(excess / np.where(margin > 0, margin, np.inf)).max() * 10 * margin
            equalities = program.rows[program.rows.lower == program.rows.upper].body
            target = np.r_[-excess[near].clip(0) - margin[near], np.zeros(len(equalities))]
            free = ~program.integer & (lower < moved) & (moved < upper)
            moved = moved + _least_move(
                Affine.stack([rows[near], equalities]), target, moved * free
            )
        moved = moved.clip(program.lower, program.upper)
        return moved if (moved != point).any() and is_feasible(program, moved) else point


def _least_move(rows: Affine, change: Floats, sizes: Floats) -> Floats:
    """The move that changes the rows so and is least in proportion to the variables' `sizes`."""
    matrix = rows.matrix @ sp.diags_array(sizes)
    length = np.sqrt(matrix.power(2).sum(axis=1))
    scale = 1 / np.where(length > 0, length, np.inf)
    return sizes * lsqr(sp.diags_array(scale) @ matrix, scale * change)[0]
