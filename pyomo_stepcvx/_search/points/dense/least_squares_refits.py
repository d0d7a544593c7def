"""Reweighting for the shape of an SVM, by Newton's method in NumPy, so it needs no kernel.

A violation `x` is charged `price x² / (x² + width²)`, the loss of Geman and McClure. A wide one is
a squared hinge, and as it narrows it gives up the worst rows and becomes the count.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.tolerances import NEGLIGIBLE
from pyomo_stepcvx._search.points.dense.priced_rows import PricedRows

# In typical violations at `y = 0`: from one at which every row counts, to one at which few do.
_WIDEST, _NARROWEST, _WIDTHS = 4.0, 0.1, 12
_STEPS_PER_WIDTH, _STEPS_PER_POINT = 2, 10
# Reweighting takes short steps, so longer ones are tried too.
_STRIDES = (2.0, 1.0, 0.3, 0.05)
# Scaling `y` moves a margin and keeps its plane, which no reweighting does quickly.
_SCALES = 2.0 ** np.arange(-1, 7, 0.5)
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
    """The best multiple of `y` by the true count; of those that fit the budget, if any does."""
    values, price = y @ rows.slopes, rows.prices(0.0)

    def rank(scale: float) -> tuple[bool, float]:
        violated = scale * values > rows.limit + NEGLIGIBLE
        return not rows.fits(violated), scale**2 * (y @ y) / 2 + price @ violated

    best = min(_SCALES, key=rank)
    return y if rank(best)[0] else best * y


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
