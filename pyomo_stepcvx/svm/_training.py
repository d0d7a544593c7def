"""A training set as the solvers see it: merged, scaled, and split into two-class problems."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._planes import Plane, Points

_NORMAL_INTERQUARTILE_RANGE = 1.349
_DEFAULT_SHARE_OF_SMALLER_CLASS = 0.1


class Training:
    """Equal rows become one heavier row, so a weight of 2 and a repeat give the same problem.

    Attributes:
        problems: One for two classes; otherwise one for each class against the rest.
        used: Which of the given rows have a positive weight.
        merged_row: For each of those, its row in the problems.
    """

    def __init__(self, X: Floats, codes: Ints, weight: Floats, classes: Any, scale: bool):
        self.used = weight > 0
        for code in np.setdiff1d(np.arange(len(classes)), codes[self.used]):
            raise ModelError(
                f"The class '{classes[code]}' has no training point of positive weight. Drop that "
                "class, or give it weight; in cross-validation, use fewer or stratified folds."
            )
        rows, inverse = np.unique(np.c_[codes, X][self.used], axis=0, return_inverse=True)
        self.merged_row = inverse.ravel()
        total = np.bincount(self.merged_row, weight[self.used])
        features = rows[:, 1:]
        self._centre, self._spread = np.zeros(X.shape[1]), np.ones(X.shape[1])
        if scale:
            self._centre, self._spread = _centres_and_spreads(features, total)
        # A column of zeros has the coefficient 0, and would only enlarge the lift.
        self._kept = (features != self._centre).any(axis=0)
        scaled = (features - self._centre)[:, self._kept] / self._spread[self._kept]
        self.problems = [
            Points(scaled, y, total) for y in signs(rows[:, 0].astype(int), len(classes)).T
        ]

    def coefficients(self, planes: Sequence[Plane]) -> tuple[Floats, Floats]:
        """The slopes and intercepts to predict with, in the units of the given features."""
        w = np.array([plane.w for plane in planes])
        if len(w) > 1:
            w = np.array(list(map(_as_log_odds, self.problems, w)))
        return self.unscaled(w)

    def unscaled(self, w: Floats) -> tuple[Floats, Floats]:
        """The slopes and intercepts of planes, one in each row of `w`."""
        slopes = np.zeros((len(w), len(self._kept)))
        slopes[:, self._kept] = w[:, 1:] / self._spread[self._kept]
        return slopes, w[:, 0] - slopes @ self._centre


def signs(codes: Ints, n_classes: int) -> Ints:
    """Each point's label in each two-class problem."""
    positive = [1] if n_classes == 2 else np.arange(n_classes)
    return np.where(codes[:, None] == positive, 1, -1)


def budget(k: float | None, points: Points) -> float:
    """`k` as a count."""
    total = float(points.weight.sum())
    if k is None:
        sides = np.bincount(points.y > 0, points.weight)
        return _DEFAULT_SHARE_OF_SMALLER_CLASS * float(sides.min())
    if k >= max(total, 1):
        raise ModelError(
            f"k={k} lets the plane miss all {total:g} points, so every coefficient would be 0. "
            "Give a smaller count, or a share below 1."
        )
    return float(k * total if k < 1 else k)


def quantile(values: Floats, weight: Floats, level: float) -> Floats:
    """Of each column, as if rows were repeated `weight` times; between two values, their mean."""
    order = np.argsort(values, axis=0)
    reached = np.cumsum(weight[order], axis=0) / weight.sum()
    places = np.array([(reached < level + slack).sum(axis=0) for slack in (-1e-12, 1e-12)])
    return np.take_along_axis(np.take_along_axis(values, order, 0), places, 0).mean(axis=0)


def _as_log_odds(points: Points, w: Floats) -> Floats:
    """`w`, stretched and shifted so that the scores of different classes can be compared.

    The relaxation shrinks each class's plane by a different factor. This is Platt's logistic fit
    to the scores, once they are clipped so that far outliers cannot reverse it.
    """
    scores = points.X @ w[1:, None] + w[0]
    quartiles = [
        quantile(scores[side], points.weight[side], level)[0]
        for side in (points.y < 0, points.y > 0)
        for level in (0.25, 0.75)
    ]
    low, high = min(quartiles), max(quartiles)
    width = (high - low) or 1.0
    fit = LogisticRegression(C=1000, solver="newton-cholesky").fit(
        (scores.clip(low, high) - low) / width, points.y, points.weight
    )
    stretch = fit.coef_[0, 0] / width
    return np.r_[stretch * (w[0] - low) + fit.intercept_[0], stretch * w[1:]]


def _centres_and_spreads(X: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Medians and quartiles: outliers would inflate a standard deviation along their direction."""
    low, centre, high = (quantile(X, weight, level) for level in (0.25, 0.5, 0.75))
    spread = (high - low) / _NORMAL_INTERQUARTILE_RANGE
    deviation = np.sqrt(np.average(np.square(X - centre), axis=0, weights=weight))
    # Mostly constant columns, such as rare categories, have no range between their quartiles.
    return centre, np.where(spread > 1e-9 * np.maximum(abs(low), abs(high)), spread, deviation)
