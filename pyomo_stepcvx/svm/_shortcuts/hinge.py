"""The hinge SVM, `min |w|² + Σ costs * max(0, 1 - signed @ w)`, by the method of multipliers.

Each round minimises a smoothed hinge by Newton's method, and the multipliers bound the optimum.
Unlike a general solver it starts warm along a path, and unlike LIBLINEAR it proves its accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.tolerances import RESOLUTION

_ROUNDS, _STEPS, _TRIALS = 30, 50, 30
_SHARPNESS_COLD, _SHARPNESS_WARM, _SHARPEST, _SHARPENING = 1.0, 100.0, 1e7, 10.0
"""The inverse of the width, in margins, over which the hinge's corner is rounded."""
_FLAT_ENOUGH = 0.1


@dataclass(frozen=True, eq=False)
class HingeFit:
    """`shares` are the multipliers, each over its point's cost."""

    w: Floats
    shares: Floats
    objective: float
    bound: float


def fit_hinge(signed: Any, costs: Floats, start: HingeFit | None = None) -> HingeFit | None:
    """The optimum, or `None` if rounding keeps the gap open."""
    w, shares, sharpness = np.zeros(signed.shape[1]), np.zeros(len(costs)), _SHARPNESS_COLD
    if start is not None:
        w, shares, sharpness = start.w, start.shares, _SHARPNESS_WARM
    x = 1 - signed @ w
    for _ in range(_ROUNDS):
        w, shares = _minimise(signed, costs, w, shares + sharpness * x, sharpness)
        x, multipliers = 1 - signed @ w, costs * shares
        pull = multipliers @ signed
        objective = float(w @ w + costs @ np.maximum(x, 0))
        bound = float(multipliers.sum() - pull @ pull / 4)
        if objective - bound <= RESOLUTION * objective:
            return HingeFit(w, shares, objective, min(bound, objective))
        sharpness = min(_SHARPENING * sharpness, _SHARPEST)
    return None


def _minimise(
    signed: Any, costs: Floats, w: Floats, wishes: Floats, sharpness: float
) -> tuple[Floats, Floats]:
    """The best `w`, and the shares there: `wishes` moved along with `w`, and clipped to [0, 1]."""
    shares = _clipped(wishes)
    for _ in range(_STEPS):
        multipliers = costs * shares
        gradient = 2 * w - multipliers @ signed
        # This is what the gradient adds to the duality gap.
        if gradient @ gradient <= RESOLUTION * multipliers.sum():
            break
        corner = np.flatnonzero(shares == wishes)
        step = _newton_step(signed[corner], sharpness * costs[corner], gradient)
        falls = signed @ step
        pulls, rates = costs * falls, sharpness * falls
        first, inside, curved = gradient @ step, 2 * w @ step, 2 * step @ step
        if not first < 0:
            break
        short, long, length = 0.0, np.inf, 1.0
        for _ in range(_TRIALS):
            shares = _clipped(moved := wishes - length * rates)
            slope, taken = inside + length * curved - pulls @ shares, length
            if abs(slope) <= -_FLAT_ENOUGH * first:
                break
            short, long = (length, long) if slope < 0 else (short, length)
            length -= slope / (curved + (pulls * rates) @ (shares == moved))
            length = length if short < length < long else (short + long) / 2
        w, wishes = w + taken * step, moved
    return w, shares


def _clipped(values: Floats) -> Floats:
    return np.minimum(np.maximum(values, 0), 1)


def _newton_step(rows: Any, weights: Floats, gradient: Floats) -> Floats:
    """`-(2 I + rows' diag(weights) rows)⁻¹ gradient`, from the smaller of two Gram matrices."""
    if not len(weights):
        return -gradient / 2
    rows = rows * np.sqrt(weights)[:, None]
    is_wide = rows.shape[0] < rows.shape[1] / 2
    gram = rows @ rows.T if is_wide else rows.T @ rows
    gram = gram.toarray() if sp.issparse(gram) else gram
    gram.flat[:: len(gram) + 1] += 2
    _, solved, failed = lapack.dposv(gram, rows @ gradient if is_wide else gradient)
    if failed:
        return np.zeros(len(gradient))
    return (solved @ rows - gradient) / 2 if is_wide else -solved
