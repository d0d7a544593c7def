"""Support vector machines with the 0-1 loss: the paper's problems (9) and (11)."""

from typing import Any

import pyomo.environ as pyo

from pyomo_stepcvx._api.call import check_nonnegative
from pyomo_stepcvx._blocks.copositive_lift import CopositiveLift
from pyomo_stepcvx._blocks.step_penalty import StepPenalty
from pyomo_stepcvx.svm._inputs import signed_points


def penalized_model(
    X: Any,
    y: Any,
    penalty: float,
    *,
    weight: Any = 1,
    big_m: float | None = None,
    order: int | None = None,
) -> pyo.ConcreteModel:
    """Problem (9): minimise `|w|² + penalty * (points with y_i w'(1, X_i) < 1)`.

    Args:
        X: The features, one row for each point.
        y: Labels of two classes. The one that sorts last is the positive class.
        penalty: The price of a point that is misclassified or inside the margin.
        weight: How many points each row counts as.
        big_m: An M for the big-M form. By default there is none.
        order: Declare a `CopositiveLift` of this order, as `m.lift`. By default the model has
            none, so stock solvers take it, and `relax` and `solve` build their own.

    Returns:
        A model with the coefficients `m.w`, intercept first, and the `StepPenalty` `m.miss`.
    """
    check_nonnegative("penalty", penalty, finite=True)
    m = _points(X, y, weight=weight, big_m=big_m)
    m.cost = pyo.Objective(expr=_squared_norm(m, order) + penalty * m.miss.penalty)
    return m


def cardinality_model(
    X: Any,
    y: Any,
    k: float,
    *,
    weight: Any = 1,
    big_m: float | None = None,
    order: int | None = None,
) -> pyo.ConcreteModel:
    """Problem (11): minimise `|w|²`, with at most `k` points where `y_i w'(1, X_i) < 1`.

    Args:
        X: The features, one row for each point.
        y: Labels of two classes. The one that sorts last is the positive class.
        k: How many points may be misclassified or inside the margin.
        weight: How many points each row counts as.
        big_m: An M for the big-M form. By default there is none.
        order: As in `penalized_model`.

    Returns:
        A model with the coefficients `m.w`, intercept first, and the `StepPenalty` `m.miss`.
    """
    check_nonnegative("k", k, finite=True)
    m = _points(X, y, weight=weight, big_m=big_m, budget=k)
    m.cost = pyo.Objective(expr=_squared_norm(m, order))
    return m


def _points(X: Any, y: Any, **keywords: Any) -> pyo.ConcreteModel:
    """A point is missed where `1 - y_i w'(1, X_i)` is positive."""
    rows = signed_points(X, y)
    rows *= -1
    m = pyo.ConcreteModel("SVM")
    m.w = pyo.Var(range(rows.shape[1]))
    m.miss = StepPenalty(matrix=rows, variables=m.w, offset=1, **keywords)
    return m


def _squared_norm(m: pyo.ConcreteModel, order: int | None) -> Any:
    squared_norm = sum(w**2 for w in m.w.values())
    if order is None:
        return squared_norm
    m.lift = CopositiveLift(step=m.miss, order=order)
    return m.lift.linearize(squared_norm)
