"""Centre and scale features, dense or sparse, by figures that outliers barely move."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx.svm._features.quantiles import column_quartiles
from pyomo_stepcvx.svm._svm_tolerances import SAME_QUARTILES

_NORMAL_INTERQUARTILE_RANGE = 1.349


class FeatureScaling:
    """Medians and quartiles: outliers would inflate a standard deviation along their direction.

    A column that is mostly zero has the median 0, so sparse data stay sparse.

    Attributes:
        varied: Which scaled columns have a range between their quartiles. Mostly constant ones,
            such as rare categories, are divided by their root-mean-square distance instead.
    """

    def __init__(self, X: Any, weight: Floats, scale: bool) -> None:
        self._centre, spread = np.zeros(X.shape[1]), np.ones(X.shape[1])
        varied = np.ones(X.shape[1], dtype=bool)
        if scale:
            low, self._centre, high = column_quartiles(X, weight)
            spread = (high - low) / _NORMAL_INTERQUARTILE_RANGE
            varied = spread > SAME_QUARTILES * np.maximum(abs(low), abs(high))
            others = _centred(X[:, ~varied], self._centre[~varied])
            spread[~varied] = np.sqrt(mean_squares(others, weight))
        # A column of zeros has the coefficient 0, and would only enlarge the lift.
        self._kept = (spread if scale else mean_squares(X, weight)) > 0
        self._spread, self.varied = spread[self._kept], varied[self._kept]

    def apply_in_place(self, X: Any) -> Any:
        X = _centred(X if self._kept.all() else X[:, self._kept], self._centre[self._kept])
        if sp.issparse(X):
            X.data /= self._spread[X.indices]
            return X
        X /= self._spread
        return np.ascontiguousarray(X)

    def unscaled(self, w: Floats) -> tuple[Floats, Floats]:
        """The slopes and intercepts of planes, one in each row of `w`, in the given units."""
        slopes = np.zeros((len(w), len(self._kept)))
        slopes[:, self._kept] = w[:, 1:] / self._spread
        return slopes, w[:, 0] - slopes @ self._centre


def mean_squares(X: Any, weight: Floats) -> Floats:
    """Of each column."""
    total = X.power(2).T @ weight if sp.issparse(X) else np.einsum("i,ij,ij->j", weight, X, X)
    return total / weight.sum()


def squared_norms(X: Any, columns: NDArray[np.bool_]) -> Floats:
    """Of each row, over the chosen columns."""
    counted = columns.astype(float)
    return X.power(2) @ counted if sp.issparse(X) else np.einsum("ij,ij,j->i", X, X, counted)


def _centred(X: Any, centre: Floats) -> Any:
    if sp.issparse(X):
        return (X - sp.csr_array(np.ones((X.shape[0], 1))) @ sp.csr_array(centre[None])).tocsr()
    X -= centre
    return X
