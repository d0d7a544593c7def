"""The paper's grids, and the choice of one candidate by its validation error."""

import numpy as np
from scipy.special import expit

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._training import quantile


def budget_grid(count: int) -> Floats:
    """Shares of the points, evenly spaced within (0, 1/2)."""
    return np.linspace(0, 0.5, count + 2)[1:-1]


def penalty_grid(count: int) -> Floats:
    """`β / (1 - β)`, with `β` evenly spaced within (0, 1)."""
    beta = np.linspace(0, 1, count + 2)[1:-1]
    return beta / (1 - beta)


def validation_errors(scores: Floats, codes: Ints, weight: Floats) -> tuple[float, float]:
    """The share of points misclassified, and a soft count in which near misses also weigh.

    `scores` has a column for each plane. The soft count is bounded for each point, so outliers
    cannot steer it, and ignores the scores' scale, which shrinks along a path of budgets.
    """
    if scores.shape[1] == 1:
        scores = np.c_[np.zeros(len(scores)), scores]
    own = codes[:, None] == np.arange(scores.shape[1])
    lead = scores[own] - np.where(own, -np.inf, scores).max(axis=1)
    typical = quantile(np.abs(lead)[:, None], weight, 0.5)[0] or 1.0
    wrong = scores.argmax(axis=1) != codes
    soft = expit(-4 * lead / typical)
    return float(np.average(wrong, weights=weight)), float(np.average(soft, weights=weight))


def ranking(errors: Floats, soft_errors: Floats) -> Ints:
    """Candidates from best to worst. The soft error breaks ties; NaN, for a failure, comes last."""
    return np.lexsort((np.round(soft_errors, 9), np.round(errors, 12)))
