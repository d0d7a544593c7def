"""Features and labels as the arrays that the models use."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats


def signed_points(X: Any, y: Any) -> Floats:
    """The rows `y_i (1, X_i)`, where the label that sorts last is +1 and the other is -1."""
    features = _features(X)
    labels = np.asarray(y)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (len(features),):
        raise ModelError(
            f"X has {len(features)} rows, but y has the shape {labels.shape}. Give one label a row."
        )
    if (missing := np.flatnonzero(pd.isna(labels))).size:
        raise ModelError(f"y has no label (NaN) in row {missing[0]}. Drop that row, or label it.")
    codes, classes = pd.factorize(labels, sort=True)
    if len(classes) != 2:
        shown = ", ".join(map(str, classes[:5])) + (", ..." if len(classes) > 5 else "")
        raise ModelError(
            f"y must have two classes, but its labels have {len(classes)}: {shown}. Keep two, or "
            "use ConicSVC, which takes more."
        )
    return (2.0 * codes - 1)[:, None] * np.c_[np.ones(len(features)), features]


def _features(X: Any) -> Floats:
    try:
        features = np.asarray(X.toarray() if sp.issparse(X) else X, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"X must be a table of numbers ({error}). Encode or drop the rest."
        ) from error
    if features.ndim != 2:
        raise ModelError(
            f"X must have a row for each point and a column for each feature, but its shape is "
            f"{features.shape}. For one feature, use X.reshape(-1, 1)."
        )
    if not np.isfinite(features).all():
        row, column = np.argwhere(~np.isfinite(features))[0]
        raise ModelError(
            f"X has a NaN or infinite value in row {row}, column {column}. Drop or fill it in."
        )
    return features
