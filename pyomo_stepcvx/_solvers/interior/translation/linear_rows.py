"""A program's linear rows and bounds, in a lift's coordinates: `(1, u)` and the scalars."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._solvers.interior.dense import row_dots
from pyomo_stepcvx._solvers.interior.settings import ELIMINATED, ROUNDING_IN_BASIS


@dataclass(frozen=True, eq=False)
class DenseRows:
    """`lower <= slopes @ (1, u) + coupling @ v <= upper`.

    Attributes:
        source: Each row's position among `Program.all_rows` followed by the variables' bounds.
        rounding: The size of the constant terms that were moved into the sides.
    """

    slopes: Floats
    coupling: Floats
    lower: Floats
    upper: Floats
    source: Ints
    rounding: Floats

    def __getitem__(self, rows: Ints | Bools) -> DenseRows:
        return DenseRows(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.source)

    def without_fixed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Body, sides and rounding, once the scalars that these bounds fix go into the sides."""
        fixed = np.where(lower == upper, lower, 0.0)
        body = np.concatenate([self.slopes, self.coupling[:, lower < upper]], axis=1)
        constant, size = self.coupling @ fixed, np.abs(self.coupling) @ np.abs(fixed)
        return body, self.lower - constant, self.upper - constant, self.rounding + size


def big_m_positions(program: Program) -> Ints:
    """For each step with a finite M, the position of its row in `Program.all_rows`."""
    return len(program.rows) - 1 + np.cumsum(np.isfinite(program.steps.big_m))


def dense_rows(program: Program, lift: Lift, scalars: Ints) -> DenseRows:
    """The linear rows and the bounds on `w`, less the big-M rows of the lift's own steps."""
    rows, source = program.rows, np.arange(len(program.rows))
    outside = np.isfinite(program.steps.big_m)
    row_count = len(rows) + int(outside.sum())
    outside[lift.steps] = False
    if outside.any():
        rows = LinearRows.stack([rows, program.steps[outside].big_m_rows()])
        source = np.concatenate([source, big_m_positions(program)[outside]])

    w_lower, w_upper = program.lower[lift.columns], program.upper[lift.columns]
    limited = np.flatnonzero(np.isfinite(w_lower) | np.isfinite(w_upper))
    place = np.empty(program.width, dtype=np.intp)
    place[np.concatenate([lift.columns, scalars])] = np.arange(program.width)
    dense = np.zeros((len(rows) + len(limited), program.width))
    dense[entry_rows(rows.matrix), place[rows.matrix.indices]] = rows.matrix.data
    dense[len(rows) + np.arange(len(limited)), limited] = 1

    on_w, directions = dense[:, : len(lift.columns)], lift.basis[:, 1:]
    slopes = on_w @ lift.basis
    constant = slopes[:, 0].copy()
    slopes[:, 0] = 0
    # An equality that the basis has eliminated leaves rounding error, which is no constraint.
    before = np.abs(on_w) @ np.sqrt(row_dots(directions, directions))
    slopes[np.sqrt(row_dots(slopes, slopes)) <= ELIMINATED * before] = 0
    return DenseRows(
        slopes,
        dense[:, len(lift.columns) :],
        np.concatenate([rows.lower, w_lower[limited]]) - constant,
        np.concatenate([rows.upper, w_upper[limited]]) - constant,
        np.concatenate([source, row_count + lift.columns[limited]]),
        np.abs(on_w) @ np.abs(lift.basis[:, 0]) + ROUNDING_IN_BASIS * before,
    )
