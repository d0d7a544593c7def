"""The loss that the order-1 relaxation puts on each point."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats


def phi_loss(x: ArrayLike, d: ArrayLike, penalty: ArrayLike = 1.0) -> Floats:
    """The loss φ(x; d, λ) of the paper's Proposition 12, equation (45).

    It is the least value of λ z - d x² + d x₊² / z + d x₋² over 0 <= z <= 1:

        0                     if x <= 0
        2 sqrt(λ d) x - d x²  if 0 < x <= sqrt(λ / d)
        λ                     otherwise

    It is zero everywhere at d = 0, and rises to λ times the 0-1 loss as d grows.

    Args:
        x: How far a point falls short of the margin: 1 - y * score.
        d: The curvature that the point takes from the regulariser, 0 or more.
        penalty: λ, the price of a margin violation, 0 or more.

    Returns:
        The loss, in the shape to which the three arguments broadcast.
    """
    root_d = np.sqrt(_nonnegative("d", d))
    price = _nonnegative("penalty", penalty)
    root_price = np.sqrt(price)
    # Masking x where d = 0 keeps 0 * inf out.
    reach = root_d * np.where(root_d > 0, np.maximum(np.asarray(x, dtype=float), 0.0), 0.0)
    rising = np.minimum(reach, root_price)
    return np.where(reach >= root_price, price, rising * (2.0 * root_price - rising))[()]


def _nonnegative(name: str, values: ArrayLike) -> Floats:
    array = np.asarray(values, dtype=float)
    wrong = array[~(np.isfinite(array) & (array >= 0))]
    if wrong.size:
        raise ModelError(f"phi_loss needs {name} finite and 0 or more, but it holds {wrong[0]}.")
    return array
