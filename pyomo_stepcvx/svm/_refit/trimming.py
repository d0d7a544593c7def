"""Leave out the outliers that a robust plane exposes, and fit the other rows efficiently."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._features.feature_scaling import mean_squares, squared_norms
from pyomo_stepcvx.svm._features.quantiles import QUARTILES, column_quartiles, quantiles
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._refit.logistic import logistic_plane, scores, thinned
from pyomo_stepcvx.svm._svm_tolerances import NO_VARIANCE

Mask = NDArray[np.bool_]

DEFAULT_PENALTY = 0.3
# Log-odds against its label, above which a row is an outlier.
REJECTED_ABOVE = 1.0
# The relaxation's scores are not log-odds, so they are measured by their median size.
_WRONG_BY_MEDIANS = 1.5
_FAR_MEDIANS, _FAR_INTERQUARTILE_RANGES = 3, 2.2
_ROWS_FOR_A_MEDIAN = 5000
_WIDEST_SPREAD = 1.25
# Features that are not standardised one by one get the total variance of this many that are.
_NOMINAL_FEATURES = 30


def far_rows(X: Any, codes: Ints, weight: Floats, columns: Mask) -> Mask:
    """Rows that lie far from their class's median, both for that class and for the whole set."""
    norms, distance = squared_norms(X, columns), np.zeros(len(codes))
    classes = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    for rows in classes:
        sample = rows[:: 1 + len(rows) // _ROWS_FOR_A_MEDIAN]
        median = column_quartiles(X[sample], weight[sample])[1] * columns
        distance[rows] = np.sqrt((norms - 2 * (X @ median) + median @ median)[rows].clip(0))

    def limit(rows: Any) -> float:
        low, middle, high = quantiles(distance[rows], weight[rows], QUARTILES)
        if low == 0:
            return np.inf
        return middle * max(_FAR_MEDIANS, (high / low) ** _FAR_INTERQUARTILE_RANGES)

    return distance > np.maximum([limit(rows) for rows in classes], limit(slice(None)))[codes]


def prior_log_odds(points: Points) -> float:
    negative, positive = np.bincount(points.y > 0, points.weight)
    return float(np.log(positive / negative))


def evidence_against(y: Any, log_odds: Floats, prior: Any) -> Floats:
    """Log-odds against each label: the lesser of those with and without the classes' sizes.

    So a member of a rare class is not suspect merely for being rare.
    """
    return np.minimum(-y * log_odds, -y * (log_odds - prior))


def trimmed_path(
    points: Points, robust: Floats, far: Mask, penalties: Iterable[float], standardise: bool
) -> Iterator[Floats]:
    """A logistic regression at each penalty, on the rows that survive two screenings.

    The plane `robust` cannot be dragged, and exposes gross outliers. A fit without those is more
    precise, and judges every row afresh.
    """
    prior = prior_log_odds(points)
    # 1 / (4 p (1 - p)). A rare class gives the loss little curvature, and the ridge would swamp it.
    rarity = np.cosh(prior / 2) ** 2
    margins = points.y * scores(points, robust)
    typical = quantiles(np.abs(margins), points.weight, 0.5)
    kept = thinned(_without(points, far | (margins < -_WRONG_BY_MEDIANS * typical)))
    w = logistic_plane(kept, rarity * DEFAULT_PENALTY, _spreads(kept, standardise))
    evidence = evidence_against(points.y, scores(points, w), prior)
    kept = _without(points, far | (evidence > REJECTED_ABOVE))
    spread = _spreads(kept, standardise)
    for penalty in penalties:
        yield (w := logistic_plane(kept, rarity * penalty, spread, w))


def _without(points: Points, outliers: Mask) -> Points:
    """Outliers get no weight, unless they would be most of their class."""
    positive = points.y > 0
    lost = np.bincount(positive, points.weight * outliers) / np.bincount(positive, points.weight)
    return Points(
        points.features, points.y, points.weight * ~(outliers & (lost <= 0.5)[positive.astype(int)])
    )


def _spreads(points: Points, each_its_own: bool) -> Floats:
    squares = mean_squares(points.X, points.weight)
    variance = squares - np.square(points.X.T @ points.weight / points.weight.sum())
    variance[variance <= NO_VARIANCE * squares] = 0
    if not each_its_own:
        variance[:] = variance.sum() / _NOMINAL_FEATURES
    else:
        # The features are in units of their quartiles. A small class that lies far out would
        # inflate a standard deviation, and the ridge would then flatten the slope that finds it.
        variance = np.minimum(variance, _WIDEST_SPREAD**2)
    return np.sqrt(np.where(variance > 0, variance, 1))
