"""The order-1 relaxation of many dense points, written straight in the low-rank engine's form.

On the way through a model, reading, scaling and lifting would each copy the features.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.lift import OBJECTIVE, Lift
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._solvers.interior.settings import TOLERANCE
from pyomo_stepcvx._solvers.low_rank.low_rank_run import solve_form
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.verdict import Verdict
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx.svm._points import Points

_LEAST_POINTS, _POINTS_PER_FEATURE = 5000, 10
"""From here up, the native solver would choose the low-rank engine anyway."""
_MOST_STEPS = 1000


class PointLift:
    """The lift of problem (9), or with no `penalty` of (11), in the coordinates `w / radius`."""

    @staticmethod
    def of(points: Points, penalty: float | None) -> PointLift | None:
        """`None` for points that are better served by a model."""
        X = points.X
        if sp.issparse(X) or len(X) < max(_LEAST_POINTS, _POINTS_PER_FEATURE * X.shape[1]):
            return None
        squares = 1 + np.einsum("ij,ij->i", X, X)
        return PointLift(points, penalty, squares) if np.isfinite(squares).all() else None

    def __init__(self, points: Points, penalty: float | None, squares: Floats) -> None:
        count, width = len(squares), points.X.shape[1] + 1
        # The plane lies about as far out as a typical row, if that is worth the prices.
        self._unit = 1 / float(np.median(squares))
        if penalty is not None:
            self._unit = min(self._unit, penalty * float(points.weight.sum()))
        self._radius, self.resolution = np.sqrt(self._unit), self._unit * resolution(0.0)
        self._last: Solution | None = None

        factor, offsets = np.empty((count, width + 1)), 1 / np.sqrt(1 + self._unit * squares)
        slopes = -self._radius * points.y * offsets
        factor[:, 0], factor[:, 1] = offsets, slopes
        np.multiply(points.X, slopes[:, None], out=factor[:, 2:])
        points.features.put_aside()

        objective, rows = np.diag(np.r_[0.0, np.ones(width)]), np.arange(count)
        no_rows = np.zeros((0, width + 1))
        self._lift = Lift(
            columns=count + np.arange(width),
            basis=self._radius * objective[1:],
            coordinates=np.eye(width) / self._radius,
            steps=rows,
            factor=factor,
            indicator=rows,
            negated=np.zeros(count, dtype=bool),
            subsets=(rows[:, None],),
            forms={OBJECTIVE: objective},
            limits=no_rows,
            products=np.zeros((0, 2), dtype=np.intp),
        )
        self._form = PricedForm(
            objective=objective,
            factor=factor,
            literal=None,
            inverse_m=None,
            cost=np.zeros(count) if penalty is None else penalty / self._unit * points.weight,
            budgets=points.weight[None] if penalty is None else np.zeros((0, count)),
            allowed=np.zeros(0),
            linear=no_rows,
            equal=np.zeros(0, dtype=bool),
            left=no_rows,
            right=no_rows,
        )

    def solve(self, k: float | None, time_limit: float) -> tuple[Solution, Verdict | None]:
        """At a positive budget, or at the penalty. Each solve starts warm from the last.

        The solution's point is `w` alone; `details` reads the rest from the verdict.
        """
        form = self._form if k is None else replace(self._form, allowed=np.array([k], float))
        options = Options(time_limit=time_limit, previous=self._last)
        found, best = solve_form(form, self._lift, options, TOLERANCE, _MOST_STEPS, options.clock())
        bound = None if found.bound is None else self._unit * found.bound
        if best is None:
            return replace(found, bound=bound), None
        self._last, w = found, self._radius * best.root[1:, 0]
        return replace(found, point=w, objective=self._unit * best.objective, bound=bound), best

    def details(self, best: Verdict) -> tuple[Floats, Floats, float]:
        """Each point's `z`, the `d` of its square `d x²`, and the budget's price or 0."""
        estimates, unit = best.trial.estimates, self._unit * best.share
        d = unit * best.trial.cone_prices * (estimates.slopes * self._form.factor[:, 0]) ** 2
        return best.y, d, unit * float(estimates.multipliers.sum())
