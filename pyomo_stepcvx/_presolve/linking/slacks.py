"""Project out the variables that only pass a limit from an indicator to a row.

`g <= s` and `s <= M z` say `g <= M z` of the other variables. That is Fourier-Motzkin elimination:
each lower limit on `s` is added to each upper one. It is exact, for the relaxation too.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._presolve.linking.case_rows import NONE, CaseRows, Relinking, relinked
from pyomo_stepcvx._presolve.linking.uses import linear_variables

# A coefficient next to zero must not give a slack a size that hides its other rows' violations.
_WIDEST_SIZES = 10.0


@dataclass(frozen=True, eq=False)
class SlackProjection(Relinking):
    """`rows` are those that held the slacks. None holds two."""

    rows: CaseRows

    def restore(self, point: Floats) -> Floats:
        """Each slack is as near to 0 as its rows allow."""
        point = point.copy()
        point[self.columns] = 0.0
        row, column, slope = _entries(self.rows, np.isin(np.arange(len(point)), self.columns))
        ends = (self.rows.limits_at(point) - self.rows.body(point))[row] / slope
        errors = self.rows.body.magnitude(point)[row] / np.abs(slope)
        # A solver's error stays in the row that the slack moves least, so that one comes first.
        rank = np.where(errors > 0, np.frexp(errors)[1], -np.inf)
        for own in (rank == level for level in np.unique(rank)[::-1]):
            np.maximum.at(point, column[own & (slope < 0)], ends[own & (slope < 0)])
            np.minimum.at(point, column[own & (slope > 0)], ends[own & (slope > 0)])
        return point

    def restore_sizes(self, sizes: Floats) -> Floats:
        row, column, slope = _entries(self.rows, np.isin(np.arange(len(sizes)), self.columns))
        implied = (abs(self.rows.matrix) @ sizes)[row] / np.abs(slope)
        least, restored = np.full(len(sizes), np.inf), sizes.copy()
        np.minimum.at(least, column, np.where(implied > 0, implied, np.inf))
        np.maximum.at(restored, column, np.minimum(implied, _WIDEST_SIZES * least[column]))
        return restored


def project_slacks(program: Program, first_label: int) -> SlackProjection | None:
    """One round, which takes the last variable of each chain. `None` if there is none to take."""
    slack = _candidates(program)
    if not slack.any():
        return None
    rows = CaseRows.using(program, slack)
    rows = CaseRows.stack([rows, _needed_bounds(program, rows, slack)])
    row, column, slope = _entries(rows, slack)
    sums, owner, is_mixed = _sums(rows, row, column, slope)
    needed = sums.can_fail(program)

    def count(columns: Ints, flags: Bools) -> Floats:
        return np.bincount(columns, flags, program.width)

    # Neither rows nor steps may multiply, but a step on the slack alone serves all of its rows.
    is_step = rows.indicator[row] != NONE
    slack &= count(owner, needed & is_mixed) == 0
    slack &= count(owner, needed) <= np.bincount(column, minlength=program.width)
    slack &= (count(owner, needed & (sums.indicator != NONE)) <= count(column, is_step)) | (
        count(column, is_step & (rows.lengths[row] > 1)) == 0
    )
    first = np.full(len(rows), program.width)
    np.minimum.at(first, row[slack[column]], column[slack[column]])
    slack &= count(column, first[row] != column) == 0
    if not slack.any():
        return None
    old, columns = rows[row[slack[column]]], np.flatnonzero(slack)
    changed, *labels = relinked(program, old, sums[needed & slack[owner]], columns, first_label)
    return SlackProjection(program, changed, "slack variables", columns, *labels, old)  # type: ignore


def _candidates(program: Program) -> Bools:
    """Variables in a step, with no cost and no equality, and with few limits on one side."""
    slack = linear_variables(program)
    slack[program.objective.linear_columns] = False
    slack[program.rows.matrix[program.rows.lower == program.rows.upper].indices] = False
    if not slack.any():
        return slack
    columns, rows = np.flatnonzero(slack), program.rows
    in_steps, in_rows = program.steps.x.matrix[:, columns], rows.matrix[:, columns]
    sides = sp.vstack(
        [in_steps, in_rows[np.isfinite(rows.upper)], -in_rows[np.isfinite(rows.lower)]], "csr"
    )
    above, below = (np.bincount(sides.indices, s * sides.data > 0, len(columns)) for s in (1, -1))
    slack[columns] = above * below <= 2 * (above + below)
    slack[columns] &= np.bincount(in_steps.indices, minlength=len(columns)) > 0
    # An indicator that is fixed at a fraction is a point at which a relaxation is evaluated.
    slack[columns[in_steps[~program.integer[program.steps.indicator]].indices]] = False
    return slack


def _needed_bounds(program: Program, rows: CaseRows, slack: Bools) -> CaseRows:
    """The slacks' bounds, but for those that a step such as `s <= M z` implies."""
    short = rows[rows.lengths == 1]
    column, slope = short.matrix.indices, short.matrix.data
    loosest = short.limits.max(axis=1) / np.abs(slope)
    lower, upper = program.lower.copy(), program.upper.copy()
    bound = np.where(slope > 0, upper[column], -lower[column])
    implied = loosest <= bound + CANCELLED * np.abs(bound)
    upper[column[implied & (slope > 0)]], lower[column[implied & (slope < 0)]] = np.inf, -np.inf
    return CaseRows.bounds(np.flatnonzero(slack), lower, upper)


def _entries(rows: CaseRows, chosen: Bools) -> tuple[Ints, Ints, Floats]:
    """The row, column and value of each entry in the `chosen` columns."""
    own = chosen[rows.matrix.indices]
    return entry_rows(rows.matrix)[own], rows.matrix.indices[own], rows.matrix.data[own]


def _sums(rows: CaseRows, row: Ints, column: Ints, slope: Floats) -> tuple[CaseRows, Ints, Bools]:
    """Every upper limit on a variable plus every lower one, each with that variable's column.

    Also marks the sums of steps with different indicators, which are not steps. Their limits are
    the least of the four cases, so they show only whether the sum is needed.
    """
    shape = (len(row), rows.matrix.shape[1])
    ends = (np.flatnonzero(slope > 0), np.flatnonzero(slope < 0))
    above, below = (sp.csr_array((np.ones(len(e)), (e, column[e])), shape) for e in ends)
    pairs = np.array(sp.csr_array(above @ below.T).nonzero())
    weights, members = 1 / np.abs(slope[pairs]), row[pairs]
    places = (np.tile(np.arange(pairs.shape[1]), 2), members.ravel())
    mix = sp.csr_array((weights.ravel(), places), (pairs.shape[1], len(rows)))
    matrix = mix @ rows.matrix
    matrix = sp.csr_array(matrix.multiply(abs(matrix) > CANCELLED * (mix @ abs(rows.matrix))))
    matrix.eliminate_zeros()

    indicators, terms = rows.indicator[members], weights[:, :, None] * rows.limits[members]
    is_mixed = (indicators[0] != indicators[1]) & (indicators.min(axis=0) != NONE)
    terms = np.where(is_mixed[:, None], terms.min(axis=2, keepdims=True), terms)
    limits = terms.sum(axis=0)
    limits[np.isfinite(limits) & (np.abs(limits) <= CANCELLED * np.abs(terms).sum(axis=0))] = 0.0
    label, none = rows.label[members].max(axis=0), np.full(len(limits), NONE)
    sums = CaseRows(matrix, limits, indicators.max(axis=0), label, none)
    return sums, column[pairs[0]], is_mixed
