"""Follow an indicator through the variables that it forces, where those have to stay.

If `z = 0` forces a slack `s` to 0, then `g <= s` implies the step `g <= 0`. The slack may have a
cost or share a budget; the step is on variables with curvature, so a lift can use it.
"""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import ROUNDING
from pyomo_stepcvx._presolve.linking.case_rows import (
    NONE,
    CaseRows,
    Relinking,
    holds_any,
    relinked,
)
from pyomo_stepcvx._presolve.linking.uses import curved_variables, linear_variables

_LONGEST_CHAIN = 8
_SEVERAL = -2


def add_implied_steps(program: Program, first_label: int) -> Relinking | None:
    linear, curved = linear_variables(program), curved_variables(program)
    # One in an equality, such as a state, has curvature through the variables that it is tied to.
    linear[program.rows.matrix[program.rows.lower == program.rows.upper].indices] = False
    if not (linear & ((program.lower == 0) | (program.upper == 0))).any():
        short = np.diff(program.steps.x.matrix.indptr) == 1
        if not linear[program.steps.x.matrix[short].indices].any():
            return None
    rows = CaseRows.using(program, linear)
    rows = rows[(rows.indicator == NONE) | program.integer[rows.indicator]]
    forced = _ForcedBounds(program)
    among_linear = rows[~holds_any(rows.matrix, ~linear)]
    for _ in range(_LONGEST_CHAIN):
        if not forced.propagate(among_linear):
            break

    rows = rows[holds_any(rows.matrix, curved)]
    row, column = entry_rows(rows.matrix), rows.matrix.indices
    least = forced.least_terms(rows)
    # A variable of this row alone that is best at 0 is a slack too, as in `g + s <= M z`.
    is_own = np.bincount(column, rows.indicator[row] != NONE, program.width)[column] == 1
    goes = linear[column] & ((forced.indicator[column] != NONE) | (is_own & ~least.any(axis=1)))
    indicator, label = forced.owners(rows)
    limits = rows.limits - _row_sums(row[goes], least[goes], len(rows))
    matrix = rows.matrix.copy()
    matrix.data[goes] = 0
    matrix.eliminate_zeros()
    implied = replace(rows, matrix=matrix, limits=limits, indicator=indicator, label=label)

    useful = (indicator >= 0) & (np.bincount(row, goes, len(rows)) > 0)
    useful &= (limits[:, 0] != limits[:, 1]) & implied.can_fail(program)
    # A balance among switched variables would join their separate hulls into one large lift.
    switched = np.zeros(program.width, dtype=bool)
    switched[program.steps.x.matrix[np.diff(program.steps.x.matrix.indptr) == 1].indices] = True
    useful &= ~holds_any(matrix, switched)
    if not useful.any():
        return None
    followed = np.unique(column[goes & useful[row]])
    changed, *labels = relinked(program, None, implied[useful], followed[:0], first_label)
    return Relinking(program, changed, "slack variables that stay", followed, *labels)


class _ForcedBounds:
    """The bounds of each variable at the two values of the one indicator that tightens them."""

    def __init__(self, program: Program) -> None:
        self.indicator, self.label = np.full((2, program.width), NONE)
        self._lower, self._upper = (np.c_[end, end] for end in (program.lower, program.upper))

    def least_terms(self, rows: CaseRows) -> Floats:
        """For each entry, and each value of its variable's indicator."""
        column, slope = rows.matrix.indices, rows.matrix.data[:, None]
        return slope * np.where(slope > 0, self._lower[column], self._upper[column])

    def owners(self, rows: CaseRows) -> tuple[Ints, Ints]:
        """The one indicator of each row and its variables (or `_SEVERAL`), and a step of it."""
        row, column = entry_rows(rows.matrix), rows.matrix.indices
        indicator, label = rows.indicator.copy(), np.full(len(rows), NONE)
        np.maximum.at(indicator, row, self.indicator[column])
        np.maximum.at(label, row, self.label[column])
        indicator[row[_differs(self.indicator[column], indicator[row])]] = _SEVERAL
        indicator[_differs(rows.indicator, indicator)] = _SEVERAL
        return indicator, np.where(rows.label == NONE, label, rows.label)

    def propagate(self, rows: CaseRows) -> bool:
        """Tighten by these rows once. Whether that tied another variable to an indicator."""
        indicator, label = self.owners(rows)
        rows = replace(rows, indicator=indicator, label=label)[indicator >= 0]
        row, column, slope = entry_rows(rows.matrix), rows.matrix.indices, rows.matrix.data
        least = self.least_terms(rows)
        is_open, finite = np.isinf(least), np.where(np.isinf(least), 0.0, least)
        others = _row_sums(row, finite, len(rows))[row] - finite
        others[_row_sums(row, is_open, len(rows))[row] > is_open] = -np.inf
        # A large term swallows the rest of its sum, even so far that nothing seems to be left.
        has_others = _row_sums(row, finite != 0, len(rows))[row] > (finite != 0)
        others -= ROUNDING * _row_sums(row, np.abs(finite), len(rows))[row] * has_others
        ends = (rows.limits[row] - others) / slope[:, None]

        rises = slope[:, None] > 0
        tighter = np.where(rises, ends < self._upper[column], ends > self._lower[column])
        useful = tighter.any(axis=1) & (ends[:, 0] != ends[:, 1])
        is_new = useful & (self.indicator[column] == NONE)
        taken, first = np.unique(column[is_new], return_index=True)
        self.indicator[taken] = rows.indicator[row[is_new][first]]
        self.label[taken] = rows.label[row[is_new][first]]
        useful &= self.indicator[column] == rows.indicator[row]
        np.minimum.at(self._upper, column[useful & (slope > 0)], ends[useful & (slope > 0)])
        np.maximum.at(self._lower, column[useful & (slope < 0)], ends[useful & (slope < 0)])
        return bool(len(taken))


def _differs(indicator: Ints, other: Ints) -> Bools:
    return (indicator != NONE) & (indicator != other)


def _row_sums(row: Ints, terms: Floats, count: int) -> Floats:
    return np.column_stack([np.bincount(row, case, count) for case in terms.T])
