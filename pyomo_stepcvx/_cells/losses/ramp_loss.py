"""Rows with a slack of their own, which costs in proportion until a release is cheaper."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.choices import HARD, Choices
from pyomo_stepcvx._cells.kernels.cell_records import RAMPS
from pyomo_stepcvx._cells.losses.loss import Loss, Ranges, bounds_in, holds_any, uses
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, entry_rows

# A row without a slack is a ramp this steep. It is finite, so that it may be multiplied by 0.
_VERTICAL = 2.0**300


@dataclass(frozen=True, eq=False)
class RampLoss(Loss):
    """Row `x` costs `rate · x` from 0 to its band, and its binary's price beyond.

    Where a released row passes its M, it needs its slack after all. That cost is left out.

    Attributes:
        cheapest: All continuous variables, from the shared ones, if no row is violated.
        slack: For each row of a binary, the place of its slack, if it has one.
        gain: How much each unit of that takes off the row; 0 if there is none.
    """

    name = "ramps"

    cheapest: Affine
    slack: Ints
    gain: Floats
    rates: Floats
    bands: Floats
    big_m: Floats

    @staticmethod
    def of(choices: Choices) -> RampLoss | None:
        rows, owner, width = choices.rows, choices.owner, len(choices.columns)
        is_step = owner != HARD
        if len(choices.budgets) or (np.diff(owner[is_step]) == 0).any() or not choices.prices.any():
            return None
        steps, is_limit = rows[is_step], choices.limited != HARD
        plain = rows[~is_step & ~is_limit]
        lower, upper = bounds_in(plain)
        costs = choices.objective.linear(width)
        rest = np.where(costs > 0, lower, upper)
        is_slack = (uses(steps) == 1) & (costs != 0) & np.isfinite(rest)
        is_slack &= uses(plain[np.diff(plain.matrix.indptr) > 1]) + uses(choices.equalities) == 0
        is_slack[choices.objective.rows] = False

        row, column, slopes = entry_rows(steps.matrix), steps.matrix.indices, steps.matrix.data
        own = is_slack[column] & (slopes * costs[column] < 0)
        slack, gain = np.zeros(len(steps), int), np.zeros(len(steps))
        slack[row[own]] = column[own]
        own &= slack[row] == column
        gain[row[own]] = -slopes[own]
        has = gain != 0
        is_slack = np.isin(np.arange(width), slack[has])
        if not has.any() or is_slack.all():
            return None
        rates, room = np.full(len(steps), _VERTICAL), np.zeros(len(steps))
        rates[has] = costs[slack[has]] / gain[has]
        ends = np.abs(upper) + np.abs(lower)
        room[has] = np.abs(gain[has]) * (upper - lower + ROW_MARGIN * ends)[slack[has]]
        bands = np.minimum(room, choices.prices[owner[is_step]] / rates)

        # The only other row with a slack in it must be the M of that slack's own row.
        limits = np.flatnonzero(is_limit & holds_any(rows, is_slack))
        limited = choices.limited[limits]
        at = owner[is_step].searchsorted(limited).clip(max=len(steps) - 1)
        differs = abs(rows.matrix[limits] - steps.matrix[at]).sum(axis=1) > 0
        big_m = np.full(len(steps), np.inf)
        np.minimum.at(big_m, at, steps.offset[at] - rows.offset[limits])
        if differs.any() or (big_m < bands * (1 - SUM_MARGIN)).any():
            return None
        shared = np.flatnonzero(~is_slack)
        embedding = Affine.variables(shared, width).matrix.T.tocsr()
        cheapest = Affine(embedding, np.where(is_slack, rest, 0.0))
        steps, hard = steps.after(cheapest), rows[~is_step & ~holds_any(rows, is_slack)]
        farthest = Affine(steps.matrix, steps.offset - (big_m + room) * (1 + SUM_MARGIN))
        reduced = Affine.stack(
            [steps, hard.after(cheapest), farthest[np.isfinite(farthest.offset)]]
        )
        owners = np.r_[owner[is_step], np.full(len(reduced) - len(steps), HARD)]
        objective = choices.objective.after(cheapest)
        return RampLoss(
            choices, shared, objective, reduced, owners, cheapest, slack, gain, rates, bands, big_m
        )

    @property
    def kind(self) -> int:
        return RAMPS

    def tabulated(self, rows: Floats, terms: Floats, price: float) -> tuple[Floats, Floats]:
        rates = self.rates * terms / price * (1 - 2 * SUM_MARGIN)
        return rows / terms[:, None], np.c_[rates, self.bands / terms]

    def best_at(self, w: Floats) -> tuple[Floats, Bools]:
        x, point, has = self.rows(w)[~self.is_hard], self.cheapest(w), self.gain != 0
        needed = np.where(x > self.bands, x - self.big_m, x).clip(0)
        point[self.slack[has]] += needed[has] / self.gain[has]
        return point, self._owners_beyond(x)

    def decided(self, ranges: Ranges) -> tuple[Bools, Bools]:
        least, most = ranges(self.rows[~self.is_hard])
        return ~self._owners_beyond(most), self._owners_beyond(least)

    def _owners_beyond(self, x: Floats) -> Bools:
        binaries = np.arange(len(self.choices.binaries))
        return np.isin(binaries, self.owner[~self.is_hard][x > self.bands])
