"""Features and labels as the arrays that the models use."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pyomo_stepcvx._model.errors import ModelError


def signed_points(X: Any, y: Any) -> Any:
    """A new matrix of the rows `y_i (1, X_i)`, sparse if `X` is. The last label in order is +1."""
    features = _features(X)
    labels = np.asarray(y)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (rows := features.shape[0],):
        raise ModelError(
            f"X has {rows} rows, but y has the shape {labels.shape}. Give one label a row."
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
    sign = 2.0 * codes - 1
    if sp.issparse(features):
        columns = [sp.csr_array(sign[:, None]), sp.diags_array(sign) @ features]
        return sp.hstack(columns, format="csr")
    signed = np.empty((len(sign), 1 + features.shape[1]))
    signed[:, 0] = sign
    np.multiply(features, sign[:, None], out=signed[:, 1:])
    return signed


def _features(X: Any) -> Any:
    try:
        features = sp.csr_array(X, dtype=float) if sp.issparse(X) else np.asarray(X, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"X must be a table of numbers ({error}). Encode or drop the rest."
        ) from error
    if features.ndim != 2:
        raise ModelError(
            f"X must have a row for each point and a column for each feature, but its shape is "
            f"{features.shape}. For one feature, use X.reshape(-1, 1)."
        )
    if not np.isfinite(features.data if sp.issparse(features) else features).all():
        entries = sp.coo_array(features)
        first = np.isfinite(entries.data).argmin()
        row, column = entries.row[first], entries.col[first]
        raise ModelError(
            f"X has a NaN or infinite value in row {row}, column {column}. Drop or fill it in."
        )
    return features
