"""`ConicSVC`."""

import math
from typing import Any

from pyomo_stepcvx._api.call import check_nonnegative
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx.svm._linear import LinearClassifier, check_flag, each_plane
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model
from pyomo_stepcvx.svm._planes import Plane, Points, budget_path, exact_plane, penalized_plane
from pyomo_stepcvx.svm._training import budget


class ConicSVC(LinearClassifier):
    """A linear classifier that outliers cannot drag: the SVM with the 0-1 loss, or its relaxation.

    A point is *missed* if it is misclassified or inside the margin. More than two classes are
    fitted one against the rest, and each plane is then stretched and shifted to give log-odds.

    Args:
        k: How many points may be missed, as in problem (11): a count, or a share of the points if
            below 1. By default, a tenth of the smaller class.
        penalty: In place of `k`, the price of a missed point, as in problem (9).
        order: The relaxation's order: 1 is the paper's conic1, and 2 its conic2.
        solver: As in `relax`, or in `solve` if `exact`.
        exact: Solve the mixed-integer problem instead of its relaxation. Set `time_limit` too.
        time_limit: Seconds for each plane. A solve that stops early with a plane gives a warning.
        scale: Centre each feature on its median, and divide it by its interquartile range over
            1.349. With `False` the problem is exactly the paper's.
        class_weight: A mapping from classes to weights, or `"balanced"`. A point of weight 2
            counts as two points.

    Attributes:
        classes_: The labels, sorted.
        coef_: One row for each plane, in the units of `X`.
        intercept_: One for each plane.
        bound_: A lower bound on the mixed-integer optimum, for the features as scaled. With more
            than two classes, this and `k_`, `penalty_`, `shortfall_` and `d_` gain a last axis.
        outlier_score_: Each training point's `z`, from 0 to 1; the largest over the planes.
        k_: The budget as a count; `None` with a `penalty`.
        shortfall_: Each training point's `1 - y * score`, the `x` of `phi_loss`.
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
    ) -> None:
        self.k = k
        self.penalty = penalty
        self.order = order
        self.solver = solver
        self.exact = exact
        self.time_limit = time_limit
        self.scale = scale
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ConicSVC":
        """Fit the planes.

        Raises:
            ModelError: A parameter or the data cannot be used, or no plane keeps within `k`.
            SolverError: The solver cannot run, failed, or found no plane in time.
        """
        X, codes, weight = self._begin_fit(X, y, sample_weight)
        self._check_parameters()
        training = self._training(X, codes, weight)
        budgets = [self._budget(points) for points in training.problems]
        self._keep(training, list(map(self._plane, training.problems, budgets)), X, codes)
        self.k_ = each_plane(budgets)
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

    def _budget(self, points: Points) -> float | None:
        if self.penalty is not None:
            return None
        k = budget(self.k, points)
        if self.exact and not (points.weight % 1).any():
            # The same problem, with a stronger relaxation. 0.29 * 100 is a hair below 29.
            return math.floor(k + 1e-9)
        return k

    def _plane(self, points: Points, k: float | None) -> Plane:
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
        return exact_plane(model, *settings)
