"""The smooth function of `root = [[1, 0], [u, V]]` that one round minimises.

It is an augmented Lagrangian of the priced form at `Y = root @ root.T`. Each kink is a maximum
over some multiplier, and is smoothed by a charge for moving that multiplier from its last value:

- a row's need, `(x)₊² / X`, is the maximum of `2 τ x - τ² X` over its slope `τ >= 0`;
- a row with an M needs the larger of that and `x / M`: a maximum over the share of the second;
- a literal needs as much as its neediest row: a maximum over the rows' shares.

The charges vanish as the multipliers settle, so the smoothing leaves no error behind.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm


@dataclass(frozen=True, eq=False)
class Estimates:
    """The multipliers of the kinks and of `PricedForm.constraints`. Unused shares are `None`."""

    slopes: Floats
    cap_shares: Floats | None
    row_shares: Floats | None
    multipliers: Floats


@dataclass(frozen=True, eq=False)
class Smoothing:
    """How freely each kind of multiplier may move.

    Attributes:
        damping: What is added to each `X`.
        cap_width: For each row, the difference between its two needs that moves a whole share.
        row_width: The same between the rows of a literal.
        penalties: One for each constraint.
    """

    damping: float
    cap_width: Floats | None
    row_width: float
    penalties: Floats


@dataclass(frozen=True, eq=False)
class TrialPoint:
    """The merit function at one point.

    Attributes:
        noise: The size of the value's terms.
        estimates: The multipliers that attain the maxima there.
        x, squares: Of each row; the second is `X + damping`.
        cone_prices, cap_prices: Each row's part of its literal's price, split between its needs.
    """

    root: Floats
    value: float
    noise: float
    gradient: Floats
    estimates: Estimates
    constraints: Floats
    x: Floats
    squares: Floats
    cone_prices: Floats
    cap_prices: Floats | None

    @property
    def size(self) -> float:
        """That of the value, unless its terms cancel."""
        return max(abs(self.value), tolerances.CANCELLATION * self.noise, tolerances.TINY)


@dataclass(frozen=True, eq=False)
class Merit:
    form: PricedForm
    passes: RowPasses
    centres: Estimates
    smoothing: Smoothing

    def __call__(self, root: Floats) -> TrialPoint:
        form, centres, smoothing = self.form, self.centres, self.smoothing
        x, squares, slopes, needs = self.passes.measure(root, centres.slopes, smoothing.damping)
        cap_shares = row_shares = cap_prices = on_x = None
        if centres.cap_shares is not None and smoothing.cap_width is not None:
            excess, width = x * form.inverse_m - needs, smoothing.cap_width
            cap_shares = (centres.cap_shares + excess / width).clip(0, 1)
            needs = needs + cap_shares * excess - width / 2 * (cap_shares - centres.cap_shares) ** 2
        if centres.row_shares is not None:
            row_shares = _onto_simplices(form, centres.row_shares + needs / smoothing.row_width)
            moved = row_shares - centres.row_shares
            needs = row_shares * needs - smoothing.row_width / 2 * moved**2
        needs = form.summed(needs)

        constraints = form.constraints(root, needs)
        least = form.least_multipliers - centres.multipliers
        change = np.maximum(smoothing.penalties * constraints, least)
        multipliers = centres.multipliers + change
        charges = (change / smoothing.penalties) @ (centres.multipliers + change / 2)

        prices = form.by_row(form.prices(multipliers, form.cost))
        if row_shares is not None:
            prices = prices * row_shares
        if cap_shares is not None:
            cap_prices = prices * cap_shares
            prices, on_x = prices - cap_prices, cap_prices * form.inverse_m
        curved = form.objective @ root
        gradient = self.passes.gradient(prices, slopes, on_x)
        gradient += 2 * curved
        _, _, linear, products = form.parts
        if len(form.linear):
            gradient[:, 0] += multipliers[linear] @ form.linear
        if len(form.left):
            weights = multipliers[products, None]
            gradient -= form.left.T @ (weights * (form.right @ root))
            gradient -= form.right.T @ (weights * (form.left @ root))
        gradient[0] = 0

        lifted, paid = np.vdot(curved, root), form.cost @ needs[: len(form.cost)]
        noise = abs(lifted) + abs(form.objective[0, 0]) + abs(paid) + abs(charges)
        estimates = Estimates(slopes, cap_shares, row_shares, multipliers)
        value = float(lifted + paid + charges)
        return TrialPoint(
            root, value, noise, gradient, estimates, constraints, x, squares, prices, cap_prices
        )


def _onto_simplices(form: PricedForm, wishes: Floats) -> Floats:
    """The nearest shares that add up to 1 over each literal's rows, by Michelot's method."""
    # No share is above 1, which rules out most rows at once.
    wishes = wishes - form.by_row(form.largest(wishes))
    sharing = wishes > -1
    while True:
        counts = form.summed(sharing.astype(float)).clip(1)
        shares = wishes - form.by_row((form.summed(wishes * sharing) - 1) / counts)
        still = sharing & (shares > 0)
        if np.count_nonzero(still) == np.count_nonzero(sharing):
            return shares * still
        sharing = still
