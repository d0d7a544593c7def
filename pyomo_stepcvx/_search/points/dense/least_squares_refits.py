"""Reweighting for the shape of an SVM, by Newton's method in NumPy, so it needs no kernel.

A violation `x` is charged `price x² / (x² + width²)`, the loss of Geman and McClure. A wide one is
a squared hinge, and as it narrows it gives up the worst rows and becomes the count.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._search.points.dense.priced_rows import PricedRows

# In typical violations at `y = 0`: from one at which every row counts, to one at which few do.
_WIDEST, _NARROWEST, _WIDTHS = 4.0, 0.1, 12
_STEPS_PER_WIDTH, _STEPS_PER_POINT = 2, 10
# Reweighting takes short steps, so longer ones are tried too.
_STRIDES = (2.0, 1.0, 0.3, 0.05)
# What a step costs, and what each multiplication in its matrix and each row add to that.
_STEP_SECONDS, _ENTRY_SECONDS, _ROW_SECONDS = 0.0002, 1 / 2e10, 1 / 1e7


def refit(rows: PricedRows, start: Floats | None) -> Iterator[tuple[Floats | None, float]]:
    """Each step's nominal seconds, and now and then the fit so far; always with the last step.

    From a `start`, the widest losses are left out, since they would forget it.
    """
    size, count = rows.slopes.shape
    unit = float(np.median(np.abs(rows.limit))) or 1.0
    widths = unit * np.geomspace(_WIDEST, _NARROWEST, _WIDTHS)
    y, fine = np.zeros(size) if start is None else start, 1.0
    widths = np.repeat(widths if start is None else widths[widths < unit], _STEPS_PER_WIDTH)
    seconds = _STEP_SECONDS + count * (size**2 * _ENTRY_SECONDS + _ROW_SECONDS)
    for left, width in zip(range(len(widths))[::-1], widths, strict=True):
        y = _newton_step(rows, y, rows.prices(fine), width)
        if rows.has_budget:
            fine = rows.steered(fine, y @ rows.slopes - rows.limit > min(width, unit / 2), y)
        yield None if left % _STEPS_PER_POINT else y, seconds


def rescaled(rows: PricedRows, y: Floats) -> Floats:
    """The best multiple of `y` by the true count, if any fits the budget.

    That moves a margin and keeps its plane, which no reweighting does quickly.
    """
    values, price = y @ rows.slopes, rows.prices(0.0)
    # As the multiple grows from 0, these rows change sides in turn.
    crossing = np.flatnonzero(values * rows.limit > 0)
    scales = rows.limit[crossing] / values[crossing]
    order = np.argsort(scales)
    crossing, scales = crossing[order], scales[order]
    at_first = np.where(rows.limit == 0, values > 0, rows.limit < 0)
    paid, used = (
        cost @ at_first + (cost[crossing] * np.sign(values[crossing])).cumsum()
        for cost in (price, rows.weight)
    )
    useful = np.flatnonzero((values[crossing] < 0) & (used <= rows.allowed))
    if not len(useful):
        return y
    return y * scales[useful[(scales**2 * (y @ y) / 2 + paid)[useful].argmin()]]


def _newton_step(rows: PricedRows, y: Floats, price: Floats, width: float) -> Floats:
    x = y @ rows.slopes - rows.limit
    violated = np.flatnonzero(x > 0)
    slopes, excess = rows.slopes[:, violated], x[violated]
    root = np.sqrt(2 * price[violated]) * width / (excess**2 + width**2)
    slopes *= root
    step = -np.linalg.solve(np.eye(len(y)) + slopes @ slopes.T, y + slopes @ (root * excess))
    change = step @ rows.slopes

    def loss(stride: float) -> float:
        moved, squares = y + stride * step, np.maximum(x + stride * change, 0) ** 2
        return float(moved @ moved / 2 + price @ (squares / (squares + width**2)))

    return y + min(_STRIDES, key=loss) * step
