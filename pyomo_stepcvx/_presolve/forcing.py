"""Forcing rows: those that hold only with every term at a bound, as a budget of zero does."""

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._numerics.tolerances import FEASIBLE, ROUNDING


class Infeasible(Exception):
    """The rows and bounds contradict each other."""


@dataclass(frozen=True, eq=False)
class ForcingRow:
    """A row that is `slopes @ v[columns] <= b` once times `sign`, and which of those it `fixed`."""

    position: int
    sign: int
    columns: Ints
    slopes: Floats
    fixed: Bools


@dataclass(frozen=True, eq=False)
class Forced:
    """The bounds with the forced variables fixed, and the rows that forced them, in order."""

    lower: Floats
    upper: Floats
    rows: tuple[ForcingRow, ...]

    def price(self, row_duals: Floats, reduced_costs: Floats) -> None:
        """Give each forcing row, in place, the least multiplier that holds its variables."""
        for row in reversed(self.rows):
            price = (-reduced_costs[row.columns] / row.slopes)[row.fixed].max(initial=0.0)
            row_duals[row.position] -= row.sign * price
            reduced_costs[row.columns] += price * row.slopes


def fix_forced(
    rows: LinearRows, lower: Floats, upper: Floats, moved: Floats | float = 0.0
) -> Forced:
    """Raises `Infeasible` for a row that no point within the bounds satisfies.

    `moved` is the size of any constants that went into each row's sides, for their rounding error.
    """
    matrix, lower, upper, found = rows.matrix, lower.copy(), upper.copy(), []
    row_of = entry_rows(matrix)
    for sign, limit in ((1, rows.upper), (-1, -rows.lower)):
        slopes = sign * matrix.data
        ends = np.where(slopes > 0, lower[matrix.indices], upper[matrix.indices])
        terms = slopes * ends
        room = limit - np.bincount(row_of, terms, len(rows))
        size = np.bincount(row_of, np.abs(terms), len(rows)) + moved
        if (room < -FEASIBLE * size).any():
            raise Infeasible
        for row in np.flatnonzero(np.isfinite(room) & (room <= ROUNDING * size)).tolist():
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            columns = matrix.indices[entries]
            fixed = lower[columns] < upper[columns]
            lower[columns[fixed]] = upper[columns[fixed]] = ends[entries][fixed]
            found.append(ForcingRow(row, sign, columns, slopes[entries], fixed))
    return Forced(lower, upper, tuple(found))
