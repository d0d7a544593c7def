"""`ConicSVC`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._api.call import check_nonnegative
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx.svm._linear import LinearClassifier, check_flag, each_plane
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model
from pyomo_stepcvx.svm._planes import Plane, budget_path, exact_plane, hinge_path, penalized_plane
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._refit.logistic import scores
from pyomo_stepcvx.svm._refit.trimming import DEFAULT_PENALTY
from pyomo_stepcvx.svm._svm_tolerances import COUNT_ROUNDING
from pyomo_stepcvx.svm._training import Training, budget

# The share of the points that the default exact fit may leave inside its margin.
_ROOM_FOR_A_MARGIN = 0.03
# The relaxation takes seconds once both the rows and the features are more than this.
_LARGE_LIFT = 300
_HINGE_INSTEAD = (
    "With so many sparse features a plane can fit any labels, so the hinge SVM stood in for the "
    "relaxation. Set trim=True to solve that instead."
)


class ConicSVC(LinearClassifier):
    """A classifier that outliers cannot drag: the SVM with the 0-1 loss, or its relaxation.

    A point is *missed* if it is misclassified or inside the margin. More than two classes are
    fitted one against the rest, and each plane is then stretched and shifted to give log-odds.

    Args:
        k: How many points may be missed, as in problem (11): a count, or a share of the points if
            below 1. By default, a tenth of the smaller class; with `exact`, more if that
            might leave no feasible plane.
        penalty: In place of `k`, the price of a missed point, as in problem (9).
        order: The relaxation's order: 1 is the paper's conic1, and 2 its conic2.
        solver: As in `relax`, or in `solve` if `exact`.
        exact: Solve the mixed-integer problem instead of its relaxation. Set `time_limit` too.
        time_limit: Seconds for each plane. A solve that stops early with a plane gives a warning.
        scale: Centre each feature on its median, and divide it by its interquartile range over
            1.349. With `False` the problem is exactly the paper's.
        class_weight: A mapping from classes to weights, or `"balanced"`. A point of weight 2
            counts as two points.
        trim: Leave out the outliers that the plane exposes, and predict with a logistic regression
            on the other rows. `"auto"` does so unless `k`, `penalty`, `exact` or `scale=False`
            asks for one of the paper's problems.
        kernel: `"linear"`, `"rbf"`, `"poly"` or `"precomputed"`, as in scikit-learn's `SVC`.
        gamma: The kernel's coefficient. `"scale"` is one over the features' total variance.
        degree: The polynomial kernel is `(gamma * x'y + coef0) ** degree`.
        coef0: See `degree`.
        n_components: A kernel is exact up to this many distinct rows. With more, it is Nyström's
            approximation from this many.
        random_state: Chooses those rows.

    Attributes:
        classes_: The labels, sorted.
        coef_: One row for each plane, in the units of `X`. Only with the linear kernel.
        dual_coef_: With another kernel, each plane's coefficients of the rows `landmarks_`.
        landmarks_: Their numbers in the training data.
        intercept_: One for each plane.
        outlier_mask_: The training rows whose labels the fit rejects (see `outlier_scores`) and,
            with `trim`, those far from their class. With `exact` alone, the points missed.
        bound_: A lower bound on the mixed-integer optimum, for the features as scaled. With more
            than two classes, this and `k_`, `penalty_`, `shortfall_` and `d_` gain a last axis.
        outlier_score_: Each training point's `z`, from 0 to 1; the largest over the planes.
        k_: The budget as a count; `None` with a `penalty`.
        shortfall_: Each training point's `1 - y * score`, the `x` of `phi_loss`. Like the other
            attributes from `bound_` on, it describes the solve, before any trimming.
        d_: Each training point's `d` in `phi_loss`. It is `None` unless the relaxation is of order
            1 and the solver takes semidefinite programs.
        penalty_: With `d_`, the λ of `phi_loss`: `penalty`, or the budget's multiplier.
        results_: The `Result` of each plane's solve.
    """

    def __init__(
        self,
        k: float | None = None,
        *,
        penalty: float | None = None,
        order: int = 1,
        solver: str = "auto",
        exact: bool = False,
        time_limit: float | None = None,
        scale: bool = True,
        class_weight: Any = None,
        trim: bool | str = "auto",
        kernel: str = "linear",
        gamma: float | str = "scale",
        degree: int = 3,
        coef0: float = 1.0,
        n_components: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.k = k
        self.penalty = penalty
        self.order = order
        self.solver = solver
        self.exact = exact
        self.time_limit = time_limit
        self.scale = scale
        self.class_weight = class_weight
        self.trim = trim
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ConicSVC":
        """Fit the planes.

        Raises:
            ModelError: A parameter or the data cannot be used, or no plane keeps within `k`.
            SolverError: The solver cannot run, failed, or found no plane in time.
        """
        X, codes, weight = self._begin_fit(X, y, sample_weight)
        self._check_parameters()
        trims = self._trims(self.k is None and self.penalty is None and not self.exact)
        if len(self.classes_) == 1:
            self._keep_the_only_class(X)
            self._end_fit(codes)
            return self
        training = self._training(X, codes, weight)
        budgets = [self._budget(points) for points in training.problems]
        starts: list[Floats | None] = [None] * len(budgets)
        if self.exact and self.k is None and self.penalty is None:
            budgets, starts = self._feasible_budgets(training, budgets)
        if trims and self._can_skip_the_relaxation(training.problems[0].X):
            planes, budgets = list(map(_hinge_plane, training.problems)), [None] * len(budgets)
        else:
            planes = list(map(self._plane, training.problems, budgets, starts))
        if trims:
            self._keep(training, next(training.trimmed(planes, [DEFAULT_PENALTY])), X, codes)
        else:
            self._keep(training, training.as_solved(planes), X, codes)
            if self.exact:
                self.outlier_mask_ = self.outlier_score_ == 1
        self.k_ = each_plane(budgets)
        self._end_fit(codes)
        return self

    def _check_parameters(self) -> None:
        check_flag("exact", self.exact)
        if self.k is not None and self.penalty is not None:
            raise ModelError(
                f"Give k or penalty, not both: k is {self.k!r} and penalty is {self.penalty!r}."
            )
        if self.k is not None:
            check_nonnegative("k", self.k, finite=True)
        if self.penalty is not None:
            check_nonnegative("penalty", self.penalty, finite=True)
            if self.penalty == 0:
                raise ModelError("At penalty=0 every coefficient would be 0. Give a positive one.")

    def _can_skip_the_relaxation(self, X: Any) -> bool:
        """Up to twice as many rows as features are usually separable, so it exposes no outlier."""
        is_default = (self.trim, self.order, self.solver) == ("auto", 1, "auto")
        rows, features = X.shape
        return is_default and sp.issparse(X) and min(X.shape) > _LARGE_LIFT and rows <= 2 * features

    def _budget(self, points: Points) -> float | None:
        if self.penalty is not None:
            return None
        k = budget(self.k, points)
        if self.exact and not (points.weight % 1).any():
            # The same problem, with a stronger relaxation.
            return math.floor(k + COUNT_ROUNDING)
        return k

    def _feasible_budgets(
        self, training: Training, defaults: list[Any]
    ) -> tuple[list[Any], list[Any]]:
        """Budgets that cover some plane's mistakes, and those planes, stretched to fit them."""
        planes = [
            next(budget_path(points, [budget(None, points)], 1, "auto", self.time_limit))
            for points in training.problems
        ]
        fit = next(training.trimmed(planes, [DEFAULT_PENALTY]))
        if fit.w is None:
            return defaults, [None] * len(defaults)
        budgets = []
        for points, w, k in zip(training.problems, fit.w, defaults, strict=True):
            mistakes = float(points.weight @ (points.y * scores(points, w) <= 0))
            room = _ROOM_FOR_A_MARGIN * float(points.weight.sum())
            room = room if (points.weight % 1).any() else math.ceil(room)
            budgets.append(k if mistakes <= k else mistakes + room)
        return budgets, list(map(_stretched, training.problems, fit.w, budgets))

    def _plane(self, points: Points, k: float | None, start: Floats | None) -> Plane:
        settings = (self.order, self.solver, self.time_limit)
        if k is not None:
            if not self.exact:
                return next(budget_path(points, [k], *settings))
            model = cardinality_model(points.X, points.y, k, weight=points.weight)
        else:
            assert self.penalty is not None
            if not self.exact:
                return penalized_plane(points, self.penalty, *settings)
            model = penalized_model(points.X, points.y, self.penalty, weight=points.weight)
        return exact_plane(model, *settings, start)


def _hinge_plane(points: Points) -> Plane:
    plane = next(hinge_path(points, [1.0]))
    return replace(plane, result=replace(plane.result, notes=(*plane.result.notes, _HINGE_INSTEAD)))


def _stretched(points: Points, w: Floats, k: float) -> Floats | None:
    """The least multiple of `w` that misses at most `k` points, if there is one."""
    margins = points.y * scores(points, w)
    order = np.argsort(margins)
    kept = margins[order][points.weight[order].cumsum() > k]
    return w / kept[0] if len(kept) and kept[0] > 0 else None
