"""Points with more features than rows, in coordinates of their own span.

The norm of a plane is least when it lies in that span, so every fit here can be made there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.tolerances import ROUNDING

_MOST_MADE_DENSE = 2**24


def in_own_span(X: Any) -> tuple[Any, Callable[[Floats], Floats]]:
    """Features with the same inner products, no wider than long, and the way back for slopes."""
    count, width = X.shape
    if width <= count:
        return X, lambda slopes: slopes
    if not sp.issparse(X) or count * width <= _MOST_MADE_DENSE:
        axes, triangle = np.linalg.qr(X.T.toarray() if sp.issparse(X) else X.T)
        return np.ascontiguousarray(triangle.T), lambda slopes: axes @ slopes
    values, vectors = np.linalg.eigh((X @ X.T).toarray())
    kept = values > ROUNDING * values[-1]
    vectors, lengths = vectors[:, kept], np.sqrt(values[kept])
    return vectors * lengths, lambda slopes: (vectors @ (slopes / lengths)) @ X
