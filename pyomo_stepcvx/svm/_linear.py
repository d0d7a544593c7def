"""What the two estimators share: reading the data, keeping the planes, and predicting."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pyomo_stepcvx._api.call import check_nonnegative, check_whole
from pyomo_stepcvx._model.errors import ModelError, ModelWarning, SolverError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx.svm._features.kernel_features import KernelBasis, KernelChoice
from pyomo_stepcvx.svm._planes import Plane
from pyomo_stepcvx.svm._refit.logistic import calibration
from pyomo_stepcvx.svm._refit.trimming import REJECTED_ABOVE, evidence_against, prior_log_odds
from pyomo_stepcvx.svm._training import Fit, Training, signs

# The score of a class of no weight is this far below the mean of the others.
_NEVER = 10.0


class LinearClassifier(ClassifierMixin, BaseEstimator):
    """One plane for two classes, or one for each class against the rest."""

    order: int
    solver: str
    time_limit: float | None
    scale: bool
    class_weight: Any
    trim: bool | str
    kernel: str
    shortfall_: Floats
    _basis: KernelBasis | None = None

    def decision_function(self, X: Any) -> Floats:
        """Each point's score: positive for `classes_[1]`, or one for each of several classes."""
        check_is_fitted(self, "intercept_")
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return _flat(self._scores(X))

    def predict(self, X: Any) -> NDArray[Any]:
        """The class of each point."""
        codes = _predicted(self.decision_function(X))
        return self.classes_[codes]

    def outlier_scores(self, X: Any, y: Any) -> Floats:
        """How strongly the fit doubts each label, from 0 to 1. The rows may be new ones.

        A row near the boundary scores about 0.5, and one above 0.73 counts as an outlier.
        """
        scores, labels = self.decision_function(X), column_or_1d(y)
        check_consistent_length(scores, labels)
        codes = pd.Index(self.classes_).get_indexer(labels)
        if (codes < 0).any():
            raise ModelError(
                f"y has the label '{labels[codes.argmin()]}', but the fit knows only "
                f"{self.classes_.tolist()}. Drop those rows, or fit again with them."
            )
        return expit(self._evidence(scores.reshape(len(codes), -1), codes))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a pickle from version 0.1.0 lacks."""
        parameters = inspect.signature(type(self)).parameters.items()
        defaults = {name: p.default for name, p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)
        if "shortfall_" in state and "_calibration" not in state:
            # The labels were not kept, so a typical margin is taken for log-odds of 2.
            margins = (1 - self.shortfall_).reshape(len(self.shortfall_), -1)
            stretch = 2 / (np.median(abs(margins)) or 1)
            self.outlier_mask_ = -stretch * margins.min(axis=1) > REJECTED_ABOVE
            own = stretch if len(self.intercept_) == 1 else 1.0
            self._calibration = np.tile([own, 0.0, 0.0], (len(self.intercept_), 1))

    def _scores(self, X: Any) -> Floats:
        if self._basis is None:
            return X @ self.coef_.T + self.intercept_
        return self._basis(X) @ self.dual_coef_.T + self.intercept_

    def _evidence(self, scores: Floats, codes: Ints) -> Floats:
        """Log-odds against each label, by its own class's plane."""
        binary = scores.shape[1] == 1
        plane = np.zeros_like(codes) if binary else codes
        stretch, shift, prior = self._calibration[plane].T
        log_odds = stretch * scores[np.arange(len(codes)), plane] + shift
        return evidence_against(2 * codes - 1 if binary else 1, log_odds, prior)

    def _trims(self, by_default: bool) -> bool:
        if isinstance(self.trim, str) and self.trim == "auto":
            return by_default and self.scale
        if not isinstance(self.trim, bool | np.bool_):
            raise ModelError(f"trim must be True, False or 'auto', not {self.trim!r}.")
        return bool(self.trim)

    def _begin_fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Ints, Floats]:
        """Check the shared parameters; return the features, class numbers and weights.

        Until `_end_fit`, `classes_` lacks those of no weight, whose rows have the number -1.
        """
        # A fit that fails must not leave the last one's planes in use.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        check_whole("order", self.order, least=1)
        check_nonnegative("time_limit", 0 if self.time_limit is None else self.time_limit)
        check_flag("scale", self.scale)
        Solver.named(self.solver)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        if self.kernel == "precomputed" and X.shape[0] != X.shape[1]:
            raise ModelError(
                f"A precomputed kernel must be a square matrix, but X has the shape {X.shape}. "
                "Give the kernel's value for each pair of training rows."
            )
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ModelError(f"y has only one class, '{y[0]}'. A classifier needs two or more.")
        weight = _sample_weights(sample_weight, len(y))
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weight)
            factors = totals.mean() / np.where(totals > 0, totals, np.inf)
        elif self.class_weight is None:
            factors = np.ones(len(self.classes_))
        else:
            factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ModelError(f"class_weight must be finite and 0 or more: {self.class_weight}.")
        weight = weight * factors[codes]
        if not (present := np.bincount(codes, weight) > 0).any():
            raise ModelError("No row has a positive weight. Check class_weight and sample_weight.")
        self._every_class, self.classes_ = self.classes_, self.classes_[present]
        codes = np.where(present, present.cumsum() - 1, -1)[codes]
        return sp.csr_array(X) if sp.issparse(X) else X, codes, weight

    def _end_fit(self, codes: Ints) -> None:
        """Give each class of no weight, as in a bootstrap sample, a plane that never wins."""
        every = self._every_class
        del self._every_class
        present, self.classes_ = np.isin(every, self.classes_), every
        if present.all():
            return
        planes = np.c_[self.intercept_, self.coef_ if self._basis is None else self.dual_coef_]
        calibration = self._calibration
        if present.sum() == 2:
            planes = np.r_[-planes, planes]
            calibration = np.r_[calibration * [1, -1, -1], calibration]
        all_planes = np.tile(planes.mean(axis=0), (len(every), 1))
        all_planes[:, 0] -= _NEVER
        self._calibration = np.tile([1.0, 0.0, 0.0], (len(every), 1))
        all_planes[present], self._calibration[present] = planes, calibration
        if len(every) == 2:
            all_planes, self._calibration = np.diff(all_planes, axis=0), self._calibration[:1]
        self._predict_with(self._basis, all_planes[:, 1:], all_planes[:, 0])
        self.outlier_mask_[codes < 0] = True

    def _keep_the_only_class(self, X: Any) -> None:
        warnings.warn(
            f"Only the class '{self.classes_[0]}' has rows of positive weight, so every point is "
            "predicted as that.",
            ModelWarning,
            stacklevel=3,
        )
        self._predict_with(None, np.zeros((1, X.shape[1])), np.array([_NEVER / 2]))
        self._calibration = np.array([[1.0, 0.0, 0.0]])
        self.results_: tuple[Any, ...] = ()
        self.bound_ = self.penalty_ = self.k_ = each_plane([None])
        self.d_: Floats | None = None
        self.shortfall_, self.outlier_score_ = np.zeros((2, X.shape[0]))
        self.outlier_mask_ = np.zeros(X.shape[0], dtype=bool)

    def _training(self, X: Any, codes: Ints, weight: Floats) -> Training:
        kernel = KernelChoice(*(getattr(self, field.name) for field in fields(KernelChoice)))
        return Training(X, codes, weight, self.classes_, self.scale, kernel)

    def _predict_with(self, basis: KernelBasis | None, slopes: Floats, intercepts: Floats) -> None:
        self._basis, self.intercept_ = basis, intercepts
        if basis is None:
            self.coef_ = slopes
        else:
            self.dual_coef_, self.landmarks_ = slopes, basis.landmarks

    def _keep(self, training: Training, fit: Fit, X: Any, codes: Ints) -> None:
        """Set the fitted attributes, or raise if a solve gave no plane."""
        for label, plane in zip(self.classes_, fit.planes, strict=False):
            _check_solved(plane, "" if len(fit.planes) == 1 else f" for the class '{label}'")
        assert fit.w is not None
        features = X if training.basis is None else training.basis(X)
        self._describe_solves(training, fit.planes, features, codes)
        slopes, intercepts = training.coefficients(fit.w)
        self._predict_with(training.basis, slopes, intercepts)

        are_log_odds = fit.trimmed or len(fit.w) > 1
        self._calibration = np.array(
            [
                (*((1, 0) if are_log_odds else calibration(points, w)), prior_log_odds(points))
                for points, w in zip(training.problems, fit.w, strict=True)
            ]
        )
        scores = features @ slopes.T + intercepts
        self.outlier_mask_ = self._evidence(scores, codes) > REJECTED_ABOVE
        if fit.trimmed:
            self.outlier_mask_[training.used] |= training.far[training.merged_row]

        if np.ptp(predicted := _predicted(_flat(scores))) == 0:
            warnings.warn(
                f"Every training point is predicted as '{self.classes_[predicted[0]]}'. Try a "
                "smaller k or a larger penalty, scale=True, trim=True, or class_weight='balanced'.",
                ModelWarning,
                stacklevel=3,
            )

    def _describe_solves(
        self, training: Training, planes: Sequence[Plane], features: Any, codes: Ints
    ) -> None:
        self.results_ = tuple(plane.result for plane in planes)
        self.bound_ = each_plane([result.bound for result in self.results_])
        self.penalty_ = each_plane([plane.penalty for plane in planes])
        slopes, intercepts = training.coefficients(np.array([plane.w for plane in planes]))
        shortfall = 1 - signs(codes, len(self.classes_)) * (features @ slopes.T + intercepts)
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
