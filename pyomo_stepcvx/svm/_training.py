"""A training set as the solvers see it: merged, scaled, and split into two-class problems."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._features.feature_scaling import FeatureScaling
from pyomo_stepcvx.svm._features.kernel_features import KernelBasis, KernelChoice, whitening
from pyomo_stepcvx.svm._planes import Plane
from pyomo_stepcvx.svm._points import Features, Points
from pyomo_stepcvx.svm._refit.logistic import as_log_odds
from pyomo_stepcvx.svm._refit.trimming import Mask, far_rows, trimmed_path

_DEFAULT_SHARE_OF_SMALLER_CLASS = 0.1
_BYTES_WORTH_SAVING = 2**27


@dataclass(frozen=True, eq=False)
class Fit:
    """The solved planes, and those to predict with: a row of `w` each, or `None` on failure."""

    planes: Sequence[Plane]
    w: Floats | None
    trimmed: bool = False


class Training:
    """Equal rows become one heavier row, so a weight of 2 and a repeat give the same problem.

    Attributes:
        problems: One for two classes; otherwise one for each class against the rest.
        used: Which of the given rows have a positive weight.
        merged_row: For each of those, its row in the problems.
        basis: With a kernel, what the slopes multiply. Otherwise they multiply the features.
    """

    def __init__(
        self, X: Any, codes: Ints, weight: Floats, classes: Any, scale: bool, kernel: KernelChoice
    ) -> None:
        self.used = weight > 0
        rows, self.merged_row = _distinct_rows(X, codes, np.flatnonzero(self.used))
        total = np.bincount(self.merged_row, weight[self.used])
        self._codes, self.basis = codes[rows], None
        self._standardised = scale and kernel.kernel == "linear"
        if kernel.kernel == "linear":
            chosen = X[rows]
            self._scaling = FeatureScaling(chosen, total, scale)
            is_large = not sp.issparse(X) and chosen.nbytes > _BYTES_WORTH_SAVING
            remake = partial(_scaled_rows, X, rows, self._scaling) if is_large else None
            features = Features(self._scaling.apply_in_place(chosen), remake)
        else:
            self.basis = KernelBasis(kernel, X, rows, total, scale)
            self._whitening = whitening(self.basis(X[self.basis.landmarks]))
            features = Features(self.basis(X[rows]) @ self._whitening)
        self.problems = [Points(features, y, total) for y in signs(self._codes, len(classes)).T]

    @cached_property
    def far(self) -> Mask:
        """The merged rows that are outliers by their features alone."""
        X, weight = self.problems[0].X, self.problems[0].weight
        # A rare category is far from the median, yet no outlier.
        columns = self._scaling.varied if self.basis is None else np.ones(X.shape[1], dtype=bool)
        return far_rows(X, self._codes, weight, columns)

    def as_solved(self, planes: Sequence[Plane]) -> Fit:
        """Each class's plane shrinks by its own factor, so several are calibrated."""
        solved = [plane.w for plane in planes if plane.w is not None]
        if len(solved) < len(planes):
            return Fit(planes, None)
        if len(solved) > 1:
            solved = list(map(as_log_odds, self.problems, solved))
        return Fit(planes, np.array(solved))

    def trimmed(self, planes: Sequence[Plane], penalties: Iterable[float]) -> Iterator[Fit]:
        """For each penalty, a fit to the rows that these planes do not expose as outliers."""
        paths = [
            trimmed_path(points, plane.w, self.far, penalties, self._standardised)
            for points, plane in zip(self.problems, planes, strict=True)
            if plane.w is not None
        ]
        if len(paths) < len(planes):
            return (Fit(planes, None) for _ in penalties)
        return (Fit(planes, np.array(w), trimmed=True) for w in zip(*paths, strict=True))

    def coefficients(self, w: Floats) -> tuple[Floats, Floats]:
        """The slopes and intercepts of planes, one in each row of `w`."""
        if self.basis is None:
            return self._scaling.unscaled(w)
        return w[:, 1:] @ self._whitening.T, w[:, 0]


def signs(codes: Ints, n_classes: int) -> Ints:
    """Each point's label in each two-class problem."""
    positive = [1] if n_classes == 2 else np.arange(n_classes)
    return np.where(codes[:, None] == positive, 1, -1)


def budget(k: float | None, points: Points) -> float:
    """`k` as a count."""
    total = float(points.weight.sum())
    if k is None:
        sides = np.bincount(points.y > 0, points.weight)
        return _DEFAULT_SHARE_OF_SMALLER_CLASS * float(sides.min())
    if k >= max(total, 1):
        raise ModelError(
            f"k={k} lets the plane miss all {total:g} points, so every coefficient would be 0. "
            "Give a smaller count, or a share below 1."
        )
    return float(k * total if k < 1 else k)


def _scaled_rows(X: Floats, rows: Ints, scaling: FeatureScaling) -> Floats:
    return scaling.apply_in_place(X[rows])


def _distinct_rows(X: Any, codes: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """One of each set of equal rows, whatever their order; and each row's place among those.

    Sorting one random projection is far quicker than sorting whole rows. Rows that agree in it
    are then compared in full.
    """
    direction = np.random.default_rng(0).standard_normal(X.shape[1])
    # BLAS may round equal rows differently.
    projection = X @ direction if sp.issparse(X) else np.einsum("ij,j->i", X, direction)
    keys = projection[rows] + np.pi * codes[rows]
    order = np.argsort(keys)
    ordered, is_new = rows[order], np.diff(keys[order], prepend=np.nan) != 0
    later, earlier = ordered[~is_new], ordered[np.flatnonzero(~is_new) - 1]
    differences = (X[later] != X[earlier]).sum(axis=1)
    is_new[~is_new] = (differences > 0) | (codes[later] != codes[earlier])
    place = np.empty_like(order)
    place[order] = np.cumsum(is_new) - 1
    return ordered[is_new], place
