"""What the two estimators share: reading the data, keeping the planes, and predicting."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pyomo_stepcvx._api.call import check_nonnegative, check_whole
from pyomo_stepcvx._model.errors import ModelError, ModelWarning, SolverError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._solvers.registry import require
from pyomo_stepcvx.svm._planes import Plane
from pyomo_stepcvx.svm._training import Training, signs


class LinearClassifier(ClassifierMixin, BaseEstimator):
    """One plane for two classes, or one for each class against the rest."""

    order: int
    solver: str
    time_limit: float | None
    scale: bool
    class_weight: Any

    def decision_function(self, X: Any) -> Floats:
        """Each point's score: positive for `classes_[1]`, or one for each of several classes."""
        check_is_fitted(self, "coef_")
        features = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return _flat(features @ self.coef_.T + self.intercept_)

    def predict(self, X: Any) -> NDArray[Any]:
        """The class of each point."""
        codes = _predicted(self.decision_function(X))
        return self.classes_[codes]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _begin_fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[Floats, Ints, Floats]:
        """Check the shared parameters; return dense features, class numbers and weights."""
        # A fit that fails must not leave the last one's planes in use.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        check_whole("order", self.order, least=1)
        check_nonnegative("time_limit", 0 if self.time_limit is None else self.time_limit)
        check_flag("scale", self.scale)
        require(self.solver)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ModelError(f"y has only one class, '{y[0]}'. A classifier needs two or more.")
        weight = _sample_weights(sample_weight, len(y))
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weight)
            factors = totals.mean() / np.where(totals > 0, totals, np.inf)
        else:
            factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ModelError(f"class_weight must be finite and 0 or more: {self.class_weight}.")
        return X.toarray() if sp.issparse(X) else X, codes, weight * factors[codes]

    def _training(self, X: Floats, codes: Ints, weight: Floats) -> Training:
        return Training(X, codes, weight, self.classes_, self.scale)

    def _keep(self, training: Training, planes: Sequence[Plane], X: Floats, codes: Ints) -> None:
        """Set the fitted attributes, or raise if a solve gave no plane."""
        for label, plane in zip(self.classes_, planes, strict=False):
            _check_solved(plane, "" if len(planes) == 1 else f" for the class '{label}'")
        self.coef_, self.intercept_ = training.coefficients(planes)
        self.results_ = tuple(plane.result for plane in planes)
        self.bound_ = each_plane([result.bound for result in self.results_])
        self.penalty_ = each_plane([plane.penalty for plane in planes])

        slopes, intercepts = training.unscaled(np.array([plane.w for plane in planes]))
        shortfall = 1 - signs(codes, len(self.classes_)) * (X @ slopes.T + intercepts)
        # A point of no weight is free to miss: its z is 1 wherever it falls short.
        z, d = (shortfall > 0).astype(float), np.zeros_like(shortfall)
        for column, plane in enumerate(planes):
            if plane.z is None:
                z[:, column] = shortfall[:, column].clip(0, 1)
            else:
                z[training.used, column] = plane.z[training.merged_row]
            if plane.d is not None:
                d[training.used, column] = plane.d[training.merged_row]
        self.shortfall_, self.outlier_score_ = _flat(shortfall), z.max(axis=1)
        self.d_ = None if any(plane.d is None for plane in planes) else _flat(d)

        scores = _flat(X @ self.coef_.T + self.intercept_)
        if len(predicted := np.unique(_predicted(scores))) == 1:
            warnings.warn(
                f"Every training point is predicted as '{self.classes_[predicted[0]]}'. Try a "
                "smaller k or a larger penalty, scale=True, or class_weight='balanced'.",
                ModelWarning,
                stacklevel=3,
            )


def check_flag(name: str, flag: Any) -> None:
    if not isinstance(flag, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {flag!r}.")


def each_plane(figures: Sequence[float | None]) -> Any:
    """A number for two classes and an array for more; `None` unless every plane has its figure."""
    if any(figure is None for figure in figures):
        return None
    return figures[0] if len(figures) == 1 else np.array(figures)


def _flat(columns: Floats) -> Floats:
    return columns[:, 0] if columns.shape[1] == 1 else columns


def _predicted(scores: Floats) -> Ints:
    return (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)


def _sample_weights(sample_weight: Any, count: int) -> Floats:
    if sample_weight is None:
        return np.ones(count)
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weight.shape != (count,):
        raise ModelError(f"sample_weight has the shape {weight.shape}, but X has {count} rows.")
    if (weight < 0).any() or not weight.any():
        raise ModelError("sample_weight must be 0 or more everywhere, and not all zero.")
    return weight


def _check_solved(plane: Plane, which: str) -> None:
    result = plane.result
    if result.status is Status.INFEASIBLE:
        raise ModelError(
            f"The problem{which} is infeasible: every plane misses more than k points. Raise k, "
            "or give a penalty instead."
        )
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if plane.w is None:
        fix = "Raise time_limit or k" if result.status is Status.TIME_LIMIT else "Try scale=True"
        raise SolverError(f"No plane was found{which}: {result}\n{fix}, or choose another solver.")
    if result.status is not Status.OPTIMAL:
        message = f"The solve{which} stopped early: {result}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
