"""Classification data with outliers, as in section 7 of the paper."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats, Ints

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

_OUTLIER_CLASSES = ("none", "clustered", "spread")


@overload
def make_outliers(
    n_samples: int = ...,
    n_features: int = ...,
    *,
    outliers: str = ...,
    sigma: float = ...,
    share: float = ...,
    flip: float = ...,
    direction: ArrayLike | None = ...,
    random_state: Seed = ...,
    return_direction: Literal[False] = ...,
) -> tuple[Floats, Ints]: ...


@overload
def make_outliers(
    n_samples: int = ...,
    n_features: int = ...,
    *,
    outliers: str = ...,
    sigma: float = ...,
    share: float = ...,
    flip: float = ...,
    direction: ArrayLike | None = ...,
    random_state: Seed = ...,
    return_direction: Literal[True],
) -> tuple[Floats, Ints, Floats]: ...


def make_outliers(
    n_samples: int = 100,
    n_features: int = 2,
    *,
    outliers: str = "clustered",
    sigma: float = 0.2,
    share: float = 0.1,
    flip: float = 0.0,
    direction: ArrayLike | None = None,
    random_state: Seed = None,
    return_direction: bool = False,
) -> tuple[Floats, Ints] | tuple[Floats, Ints, Floats]:
    """Draw two Gaussian classes whose centres are one unit apart, and outliers among them.

    A clean point has the label y = ±1 with equal chances and lies at N(y u / 2, σ² I), where u
    is a unit vector. The best rule for clean points is sign(u'x), and its error is Φ(-0.5 / σ).

    Args:
        n_samples: The number of points.
        n_features: The number of coordinates.
        outliers: `"none"`; `"clustered"`, with the label +1 at N(-5 u, 0.001 σ² I), far on the
            wrong side; or `"spread"`, drawn as clean points but with ten times their σ.
        sigma: σ, the standard deviation of each coordinate of a clean point.
        share: The chance that a point is an outlier. `"none"` ignores it.
        flip: The chance that a point's label is then flipped.
        direction: u, of any length. By default its entries are drawn uniformly from [-1, 1].
            Pass an earlier call's direction for validation or test points from the same classes.
        random_state: A seed, a NumPy `Generator` or `RandomState`, or None for fresh entropy.
        return_direction: Return u as well.

    Returns:
        `X` (with no column of ones), `y` (each -1 or +1) and, if asked for, the unit vector u.
    """
    _check_count("n_samples", n_samples)
    _check_count("n_features", n_features)
    _check_probability("share", share)
    _check_probability("flip", flip)
    if outliers not in _OUTLIER_CLASSES:
        raise ModelError(f"outliers must be one of {_OUTLIER_CLASSES}, not {outliers!r}.")
    if not (isinstance(sigma, Real) and 0 <= sigma < np.inf):
        raise ModelError(f"sigma must be a finite number, 0 or more, not {sigma!r}.")

    rng = _generator(random_state)
    # Drawn even when one is given, so that a seed gives the same noise either way.
    drawn = rng.uniform(-1.0, 1.0, n_features)
    unit = _unit_vector(drawn if direction is None else direction, n_features)
    y = np.where(rng.random(n_samples) < 0.5, 1, -1)
    is_outlier = rng.random(n_samples) < share
    position = 0.5 * y
    deviation = np.full(n_samples, float(sigma))
    if outliers == "clustered":
        y[is_outlier] = 1
        position[is_outlier] = -5.0
        deviation[is_outlier] *= np.sqrt(0.001)
    elif outliers == "spread":
        deviation[is_outlier] *= 10.0
    X = np.outer(position, unit) + deviation[:, None] * rng.standard_normal((n_samples, n_features))
    y[rng.random(n_samples) < flip] *= -1
    return (X, y, unit) if return_direction else (X, y)


def flip_labels(y: ArrayLike, probability: float, *, random_state: Seed = None) -> NDArray[Any]:
    """Give each point, with this probability, another of the labels in `y`, chosen uniformly.

    Args:
        y: Labels of any one type, with at least two classes.
        probability: The chance that a label changes.
        random_state: A seed, a NumPy `Generator` or `RandomState`, or None for fresh entropy.

    Returns:
        A new array; `y` is left as it was.
    """
    _check_probability("probability", probability)
    labels = np.asarray(y)
    if labels.ndim != 1:
        raise ModelError(f"y must hold one label for each point, but its shape is {labels.shape}.")
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ModelError("y has missing labels, or labels of several types. Use one.") from None
    if np.any(classes != classes):
        raise ModelError("y has missing labels (NaN). Drop those points first.")
    if len(classes) < 2:
        raise ModelError(f"y needs two or more classes to flip between, but has {len(classes)}.")
    rng = _generator(random_state)
    flipped = rng.random(len(labels)) < probability
    shift = rng.integers(1, len(classes), len(labels))
    return classes[(codes + flipped * shift) % len(classes)]


def _generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        # default_rng takes a RandomState only from NumPy 2.2 on.
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ModelError(
            "random_state must be a whole number (0 or more), a NumPy Generator or RandomState, "
            f"or None, not {random_state!r}."
        ) from None


def _unit_vector(direction: ArrayLike, n_features: int) -> Floats:
    vector = np.asarray(direction, dtype=float)
    if vector.shape != (n_features,):
        raise ModelError(
            f"direction has shape {vector.shape}, but n_features is {n_features}. "
            "Give one entry for each feature."
        )
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise ModelError(f"direction must be finite and not zero, but its length is {length}.")
    return vector / length


def _check_count(name: str, count: object) -> None:
    if not isinstance(count, Integral) or count < 1:
        raise ModelError(f"{name} must be a whole number, 1 or more, not {count!r}.")


def _check_probability(name: str, probability: float) -> None:
    if not (isinstance(probability, Real) and 0 <= probability <= 1):
        raise ModelError(f"{name} must lie between 0 and 1 (0.1 for 10%), not {probability!r}.")
