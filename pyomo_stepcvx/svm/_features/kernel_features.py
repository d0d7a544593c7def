"""Features whose inner products are a kernel's values, so that a plane in them is a kernel SVM."""

import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils import check_random_state

from pyomo_stepcvx._api.call import check_nonnegative, check_whole
from pyomo_stepcvx._model.errors import ModelError, ModelWarning
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._features.feature_scaling import FeatureScaling, mean_squares
from pyomo_stepcvx.svm._svm_tolerances import INDEFINITE_EIGENVALUE, NEGLIGIBLE_EIGENVALUE

_KERNELS = ("linear", "rbf", "poly", "precomputed")


@dataclass(frozen=True)
class KernelChoice:
    """The estimators' parameters of the same names."""

    kernel: str
    gamma: float | str
    degree: int
    coef0: float
    n_components: int
    random_state: Any

    def __post_init__(self) -> None:
        if self.kernel not in _KERNELS:
            raise ModelError(f"kernel must be one of {_KERNELS}, not {self.kernel!r}.")
        if self.gamma != "scale" and not (isinstance(self.gamma, Real) and 0 < self.gamma < np.inf):
            raise ModelError(f"gamma must be 'scale' or a positive number, not {self.gamma!r}.")
        check_whole("degree", self.degree, least=1)
        check_nonnegative("coef0", self.coef0, finite=True)
        check_whole("n_components", self.n_components, least=1)


class KernelBasis:
    """The kernel's values against some training rows, the landmarks.

    With every row as a landmark the kernel is exact; with fewer, this is Nyström's method.
    scikit-learn's `Nystroem` has neither weights nor precomputed kernels.

    Attributes:
        landmarks: Their row numbers in the training data.
    """

    def __init__(self, choice: KernelChoice, X: Any, rows: Ints, weight: Floats, scale: bool):
        self.landmarks, self._metric = rows, choice.kernel
        if len(rows) > choice.n_components:
            self.landmarks = check_random_state(choice.random_state).choice(
                rows, choice.n_components, replace=False, p=weight / weight.sum()
            )
        if choice.kernel == "precomputed":
            return
        training = X[rows]
        self._scaling = FeatureScaling(training, weight, scale)
        self._points = self._scaling.apply_in_place(X[self.landmarks])
        gamma = choice.gamma
        if gamma == "scale":
            # One over the total variance, which scaling has made 1 for each feature.
            means = training.T @ weight / weight.sum()
            variance = (mean_squares(training, weight) - means**2).sum()
            gamma = 1 / ((self._points.shape[1] if scale else max(variance, 0)) or 1)
        self._parameters = {"gamma": gamma, "degree": choice.degree, "coef0": choice.coef0}

    def __call__(self, X: Any) -> Floats:
        """A row for each row of `X`, and a column for each landmark."""
        if self._metric == "precomputed":
            return X[:, self.landmarks].toarray() if sp.issparse(X) else X[:, self.landmarks]
        if not self._points.shape[1]:
            return np.ones((X.shape[0], len(self.landmarks)))
        scaled = self._scaling.apply_in_place(sp.csr_array(X) if sp.issparse(X) else X.copy())
        return pairwise_kernels(
            scaled, self._points, self._metric, filter_params=True, **self._parameters
        )


def whitening(gram: Floats) -> Floats:
    """The matrix that takes kernel values against the landmarks to features."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    if values[0] < -INDEFINITE_EIGENVALUE * values[-1]:
        warnings.warn(
            f"The kernel matrix is not positive semidefinite (its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}), so its negative part was left out. Check that "
            "it holds similarities, not distances.",
            ModelWarning,
            stacklevel=2,
        )
    kept = values > NEGLIGIBLE_EIGENVALUE * abs(values).max()
    return vectors[:, kept] / np.sqrt(values[kept])
