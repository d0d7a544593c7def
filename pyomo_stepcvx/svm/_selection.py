"""The paper's grids, and the choice of one candidate by its validation error."""

import numpy as np
from scipy.special import expit

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._features.quantiles import quantiles


def budget_grid(count: int) -> Floats:
    """Shares of the points, evenly spaced within (0, 1/2)."""
    return np.linspace(0, 0.5, count + 2)[1:-1]


def penalty_grid(count: int) -> Floats:
    """`β / (1 - β)`, with `β` evenly spaced within (0, 1)."""
    beta = np.linspace(0, 1, count + 2)[1:-1]
    return beta / (1 - beta)


def trimmed_grid() -> Floats:
    """Penalties for the logistic regression on the rows that are kept."""
    return np.logspace(-2, 2, 9)


def validation_errors(scores: Floats, codes: Ints, weight: Floats) -> tuple[float, float]:
    """The share of points misclassified, and a soft count in which near misses also weigh.

    `scores` has a column for each plane. The soft count is bounded for each point, so outliers
    cannot steer it, and ignores the scores' scale, which shrinks along a path of budgets.
    """
    scores = _for_each_class(scores)
    lead = _lead(scores, codes)
    typical = quantiles(np.abs(lead), weight, 0.5) or 1.0
    share = weight / weight.sum()
    return float(share @ (scores.argmax(axis=1) != codes)), float(
        share @ expit(-4 * lead / typical)
    )


def smoothed_error(scores: Floats, codes: Ints, weight: Floats) -> float:
    """A soft count that estimates the error itself, with less noise than the plain count.

    Near means near for the scores' spread. By their size, a plane far from every point would look
    best whenever one class is rare.
    """
    spreads = [np.ptp(quantiles(column, weight, (0.25, 0.75))) for column in scores.T]
    lead = _lead(_for_each_class(scores), codes)
    width = np.mean(spreads) / 8
    return float(np.average(expit(-lead / width) if width else lead <= 0, weights=weight))


def ranking(errors: Floats, soft_errors: Floats) -> Ints:
    """Candidates from best to worst. The soft error breaks ties; NaN, for a failure, comes last."""
    return np.lexsort((np.round(soft_errors, 9), np.round(errors, 12)))


def _for_each_class(scores: Floats) -> Floats:
    return np.c_[np.zeros(len(scores)), scores] if scores.shape[1] == 1 else scores


def _lead(scores: Floats, codes: Ints) -> Floats:
    """By how much each point's own class outscores the best of the others."""
    own = codes[:, None] == np.arange(scores.shape[1])
    return scores[own] - np.where(own, -np.inf, scores).max(axis=1)
