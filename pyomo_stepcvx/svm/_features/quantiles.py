"""Weighted quantiles."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx.svm._svm_tolerances import SHARE_ROUNDING

QUARTILES = (0.25, 0.5, 0.75)
_CELLS_AT_A_TIME = 2**22


def quantiles(values: Floats, weight: Floats, levels: Any) -> Floats:
    """As if each value were repeated `weight` times; between two values, their mean."""
    marks = np.add.outer([-SHARE_ROUNDING, SHARE_ROUNDING], levels)
    if (weight == weight[0]).all():
        return np.sort(values)[(marks * len(values)).astype(int)].mean(axis=0)
    order = np.argsort(values)
    return values[order[(np.cumsum(weight[order]) / weight.sum()).searchsorted(marks)]].mean(axis=0)


def column_quartiles(X: Any, weight: Floats) -> Floats:
    """The three quartiles of each column of a dense or sparse matrix."""
    quartiles, columns = np.zeros((3, X.shape[1])), np.arange(X.shape[1])
    if sp.issparse(X):
        # The quartiles of a column that is more than three quarters zero are all zero.
        columns = np.flatnonzero((X != 0).T @ weight >= (0.25 - SHARE_ROUNDING) * weight.sum())
        X = X.tocsc()
    width = max(_CELLS_AT_A_TIME // X.shape[0], 1)
    for start in range(0, len(columns), width):
        chosen = columns[start : start + width]
        block = X[:, chosen].toarray() if sp.issparse(X) else X[:, start : start + width]
        for column, values in zip(chosen, np.ascontiguousarray(block.T), strict=True):
            quartiles[:, column] = quantiles(values, weight, QUARTILES)
    return quartiles
