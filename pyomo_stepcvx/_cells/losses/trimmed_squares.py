"""Squares with a shift of their own, which is pinned while its binary is kept."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN
from pyomo_stepcvx._cells.chart import Chart
from pyomo_stepcvx._cells.choices import HARD, Choices
from pyomo_stepcvx._cells.kernels.cell_records import SQUARES
from pyomo_stepcvx._cells.losses.loss import Loss, Ranges, bounds_in, holds_any, uses
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._numerics.domain import beyond_rounding

# The objective that is left is a dense matrix, so more shared variables than this are not tried.
_MOST_SHARED = 64
_MOST_REFITS = 50


@dataclass(frozen=True, eq=False)
class TrimmedSquares(Loss):
    """Each binary has one row `r`, and costs `r²` if kept. At most `most` are released.

    A release is taken to cost only its price, which is true while the binary's `caveats` hold.

    Attributes:
        free: The continuous variables, as a function of the shared ones, if all are released.
        shift: The place of each binary's shift, which is `pinned` while it is kept.
        caveats: The bounds of the shifts and the reverse rows, at `free`.
    """

    name = "squares"

    free: Affine
    shift: Ints
    pinned: Floats
    most: float
    caveats: Affine
    caveat_owner: Ints

    @staticmethod
    def of(choices: Choices) -> TrimmedSquares | None:
        rows, owner, width = choices.rows, choices.owner, len(choices.columns)
        is_count = len(choices.weights) <= 1 and len(np.unique(choices.weights)) <= 1
        if not is_count or (found := _pins(choices)) is None:
            return None
        shift, pinned = found
        matrix, costs = choices.objective.matrix(width), choices.objective.linear(width)
        curvature, hard, reverse = (
            matrix.diagonal()[shift],
            rows[owner == HARD],
            rows[choices.is_reverse],
        )
        lower, upper = bounds_in(hard)
        is_shift = np.isin(np.arange(width), shift)
        is_tied = uses(hard[np.diff(hard.matrix.indptr) > 1]) + uses(choices.equalities) > 0
        if matrix[shift][:, shift].nnz > len(shift) or (curvature <= 0).any():
            return None
        if (is_tied | (uses(reverse) > 0))[shift].any():
            return None
        if ((pinned < lower[shift]) | (pinned > upper[shift])).any():
            return None
        # An excess only eases reverse rows, at a cost, so it rests at its cheaper bound.
        rest, entries = np.where(costs > 0, lower, upper), reverse.matrix
        is_excess = ~is_tied & np.isfinite(rest) & (matrix.diagonal() == 0)
        is_excess[entries.indices[entries.data * costs[entries.indices] >= 0]] = False
        shared = np.flatnonzero(~is_shift & ~is_excess)
        if not 0 < len(shared) <= _MOST_SHARED:
            return None

        # `d u² + 2 u (b'w + c)` is `d (u - best)² - d best²`, where `best = -(b'w + c) / d`.
        best = Affine(matrix[shift][:, shared], costs[shift] / 2).scaled(-1 / curvature)
        residuals = Affine(best.matrix, best.offset - pinned).scaled(np.sqrt(curvature))
        place = Affine.variables(shift, width).matrix.T
        free = Affine(
            sp.csr_array(Affine.variables(shared, width).matrix.T + place @ best.matrix),
            np.where(is_excess, rest, 0.0) + place @ best.offset,
        )
        is_bound = (owner == HARD) & holds_any(rows, is_shift)
        binary_of = np.zeros(width, int)
        binary_of[shift] = np.arange(len(shift))
        hard = hard[~holds_any(hard, is_shift | is_excess)].after(free)
        return TrimmedSquares(
            choices,
            shared,
            _without_noise(choices.objective, free),
            Affine.stack([residuals, hard]),
            np.r_[np.arange(len(shift)), np.full(len(hard), HARD)],
            free,
            shift,
            pinned,
            float(np.floor(choices.budgets / choices.weights[:, 0]).min(initial=math.inf)),
            Affine.stack([rows[is_bound], reverse]).after(free),
            np.r_[binary_of[rows[is_bound].matrix.indices], owner[choices.is_reverse]],
        )

    @property
    def kind(self) -> int:
        return SQUARES

    def tabulated(self, rows: Floats, terms: Floats, price: float) -> tuple[Floats, Floats]:
        return rows, ROW_MARGIN * (terms[:, None] + ROW_MARGIN)

    def best_at(self, w: Floats) -> tuple[Floats, Bools]:
        point, released = self.free(w), self._worth_releasing(self.rows(w)[~self.is_hard])
        point[self.shift[~released]] = self.pinned[~released]
        return point, released

    def decided(self, ranges: Ranges) -> tuple[Bools, Bools]:
        """By exchange: the releases go to the rows that save most."""
        low, high = ranges(self.rows[~self.is_hard])
        least = np.maximum(low, -high).clip(0) ** 2 - self.choices.prices
        most = np.maximum(-low, high) ** 2 - self.choices.prices
        least[self.caveat_owner[ranges(self.caveats)[1] > 0]] = -math.inf
        surely_ahead = len(least) - np.sort(least).searchsorted(most, "right")
        maybe_ahead = len(most) - np.sort(most).searchsorted(least, "left") - 1
        kept = (most <= 0) | (surely_ahead >= self.most)
        return kept, (least > 0) & (maybe_ahead < self.most)

    def refitted(self, chart: Chart, w: Floats) -> Floats | None:
        """Concentration steps: fit the rows that are kept, and choose them again."""
        slopes, offsets = self.rows.matrix @ chart.basis, self.rows(chart.origin)
        slopes, offsets, last = slopes[~self.is_hard], offsets[~self.is_hard], None
        for _ in range(_MOST_REFITS):
            kept = ~self._worth_releasing(self.rows(w)[~self.is_hard])
            if np.array_equal(kept, last):  # type: ignore[arg-type]
                break
            matrix, last = slopes[kept].T @ slopes[kept] + np.diag(chart.squares), kept
            pull = offsets[kept] @ slopes[kept] + chart.linear / 2
            w = chart.origin - chart.basis @ np.linalg.lstsq(matrix, pull, rcond=None)[0]
        holds = (self.rows(w)[self.is_hard] <= 0).all()
        return w if holds and (self.caveats(w)[~kept[self.caveat_owner]] <= 0).all() else None

    def _worth_releasing(self, residuals: Floats) -> Bools:
        savings = residuals**2 - self.choices.prices
        released = savings > 0
        released[np.argsort(-savings)[int(min(self.most, len(savings))) :]] = False
        return released


def _pins(choices: Choices) -> tuple[Ints, Floats] | None:
    """Each binary's variable and its value, if all that keeping any does is to pin its own."""
    pins, owner = choices.rows[choices.is_forward], choices.owner[choices.is_forward]
    count = len(choices.binaries)
    if len(pins) != 2 * count or (owner != np.arange(2 * count) // 2).any():
        return None
    if (np.diff(pins.matrix.indptr) != 1).any():
        return None
    columns, slopes = pins.matrix.indices.reshape(-1, 2).T, pins.matrix.data.reshape(-1, 2).T
    ends = -pins.offset.reshape(-1, 2).T / slopes
    is_pinned = (columns[0] == columns[1]) & (slopes[0] * slopes[1] < 0)
    is_pinned &= beyond_rounding(ends[0] - ends[1], np.abs(ends[0])) == 0
    return (columns[0], ends[0]) if is_pinned.all() and len(set(columns[0])) == count else None


def _without_noise(objective: Quadratic, inner: Affine) -> Quadratic:
    """`objective.after(inner)`, where what cancels to within rounding is 0."""
    width = inner.matrix.shape[0]
    matrix, linear = objective.matrix(width), objective.linear(width)
    slopes, sizes = inner.matrix, abs(inner.matrix)
    curved = (slopes.T @ matrix @ slopes).toarray()
    curved = beyond_rounding((curved + curved.T) / 2, (sizes.T @ abs(matrix) @ sizes).toarray())
    terms = 2 * abs(matrix) @ np.abs(inner.offset) + np.abs(linear)
    linear = beyond_rounding((2 * matrix @ inner.offset + linear) @ slopes, terms @ sizes)
    constant = objective(inner.offset) - ROW_MARGIN * objective.magnitude(inner.offset)
    return Quadratic.of(curved, linear, constant)
