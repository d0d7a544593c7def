"""Logistic regression on a two-class problem."""

import numpy as np
from scipy.optimize import minimize

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx.svm._features.quantiles import quantiles
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._svm_tolerances import LOGISTIC_GRADIENT

_SAMPLE_OF_A_CLASS = 10_000
_CALIBRATION_PENALTY = 1000


def scores(points: Points, w: Floats) -> Floats:
    return points.X @ w[1:] + w[0]


def thinned(points: Points) -> Points:
    """An even sample of each large class, with that class's weight: enough for a rough fit."""
    classes = [np.flatnonzero(points.y == sign) for sign in (-1, 1)]
    if max(map(len, classes)) <= _SAMPLE_OF_A_CLASS:
        return points
    samples, weights = [], []
    for rows in classes:
        # A row is drawn as often as its weight spans one of these evenly spaced marks.
        reached = np.cumsum(points.weight[rows])
        step = reached[-1] / _SAMPLE_OF_A_CLASS
        marks = step * (np.arange(_SAMPLE_OF_A_CLASS) + 0.5)
        drawn, counts = np.unique(reached.searchsorted(marks), return_counts=True)
        samples.append(rows[drawn])
        weights.append(step * counts)
    rows = np.concatenate(samples)
    return Points(points.X[rows], points.y[rows], np.concatenate(weights))


def logistic_plane(
    points: Points, penalty: float, spread: Floats, start: Floats | None = None
) -> Floats:
    """Minimise `|spread * slopes|² / 2 + penalty * Σ weight * log(1 + exp(-y * score))`.

    Unlike scikit-learn's solvers, this needs no scaled copy of the features.
    """
    share = points.weight / points.weight.sum()
    mean, ridge = points.X.T @ share, 1 / (penalty * points.weight.sum())
    signed_share = share * points.y

    def plane(standardised: Floats) -> Floats:
        slopes = standardised[1:] / spread
        return np.concatenate([[standardised[0] - slopes @ mean], slopes])

    def loss(standardised: Floats) -> tuple[float, Floats]:
        margins, slopes = points.y * scores(points, plane(standardised)), standardised[1:]
        # One exponential, which cannot overflow, serves the loss and its slope.
        odds = np.exp(-np.abs(margins))
        pull = signed_share * np.maximum(odds, margins < 0) / (1 + odds)
        total = pull.sum()
        gradient = ridge * slopes - (points.X.T @ pull - total * mean) / spread
        value = ridge * (slopes @ slopes) / 2 + share @ (np.log1p(odds) - np.minimum(margins, 0))
        return value, np.concatenate([[-total], gradient])

    start = np.zeros(1 + len(mean)) if start is None else start
    first = np.concatenate([[start[0] + start[1:] @ mean], start[1:] * spread])
    options = {"gtol": LOGISTIC_GRADIENT, "ftol": LOGISTIC_GRADIENT**2}
    return plane(minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x)


def calibration(points: Points, w: Floats) -> tuple[float, float]:
    """The stretch and the shift that turn a plane's scores into log-odds.

    This is Platt's logistic fit, to scores that are clipped so that far outliers cannot reverse it.
    """
    points = thinned(points)
    values, y, weight = scores(points, w), points.y, points.weight
    quartiles = [quantiles(values[y == s], weight[y == s], (0.25, 0.75)) for s in (-1, 1)]
    low = np.min(quartiles)
    width = np.ptp(quartiles) or 1.0
    values = ((values - low) / width).clip(0, 1)
    fitted = logistic_plane(Points(values[:, None], y, weight), _CALIBRATION_PENALTY, np.ones(1))
    return fitted[1] / width, fitted[0] - fitted[1] * low / width


def as_log_odds(points: Points, w: Floats) -> Floats:
    stretch, shift = calibration(points, w)
    return np.r_[stretch * w[0] + shift, stretch * w[1:]]
