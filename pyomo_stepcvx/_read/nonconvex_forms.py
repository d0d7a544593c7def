"""What a quadratic inequality `q(v) <= 0` may be when `q` is not convex."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._numerics.convexity import as_squares, is_nonnegative
from pyomo_stepcvx._read.columns import Columns, RowList
from pyomo_stepcvx._read.reading_tolerances import WRITTEN_ALIKE


def as_product(q: Quadratic, columns: Columns) -> tuple[int, Quadratic, Quadratic] | None:
    """For a binary `z` times an affine row: its column, and the affine `q` at `z = 0` and at 1."""
    for z in (int(q.rows[0]), int(q.columns[0])):
        lower, upper, integer = columns.limits([z])
        if integer[0] and lower[0] >= 0 and upper[0] <= 1 and _touches(q, z).all():
            square, multiplier, at_zero = _split(q, z)
            at_one = Quadratic.total([at_zero, multiplier, Quadratic(constant=square)])
            return z, at_zero, at_one
    return None


def as_cone(q: Quadratic, columns: Columns) -> Affine | None:
    """The entries `(t, r, w...)` with `q = |w|² - t r`, if bounds keep `t` and `r` nonnegative."""
    for t, r, rest in _candidates(q):
        if not is_nonnegative(rest):
            continue
        for sign in (1.0, -1.0):
            if all(_is_kept_nonnegative(side * sign, columns) for side in (t, r)):
                heads = RowList()
                heads.add_function(t * sign)
                heads.add_function(r * sign)
                return Affine.stack([heads.finish(len(columns)), as_squares(rest, len(columns))])
    return None


def _candidates(q: Quadratic) -> Iterator[tuple[Quadratic, Quadratic, Quadratic]]:
    """Ways to write `q` as `rest - t r`, with affine `t` and `r`."""
    on_diagonal = q.rows == q.columns
    for column in q.rows[on_diagonal & (q.values < 0)][:2].tolist():
        square, multiplier, rest = _split(q, column)
        root = np.sqrt(-square)
        shift = multiplier * (-0.5 / root)
        t = Quadratic.total([_variable(column) * root, shift])
        yield t, t, Quadratic.total([rest, _square(shift)])
    for column in np.setdiff1d(q.rows, q.rows[on_diagonal])[:3].tolist():
        _, multiplier, rest = _split(q, column)
        # Put the scale on the side with the added terms, so that `t` stays a plain variable.
        yield _variable(column), multiplier * -1, rest


def _split(q: Quadratic, column: int) -> tuple[float, Quadratic, Quadratic]:
    """`q = a y² + y m(v) + rest(v)` for the variable `y`; returns `a`, `m` and `rest`."""
    own, in_row = q.linear_columns == column, q.rows == column
    cross = in_row & (q.columns != column)
    multiplier = Quadratic.of_affine(
        q.columns[cross], 2 * q.values[cross], float(q.linear_values[own].sum())
    )
    rest = replace(
        q.curved_part(~_touches(q, column)),
        linear_columns=q.linear_columns[~own],
        linear_values=q.linear_values[~own],
        constant=q.constant,
    )
    return float(q.values[in_row & ~cross].sum()), multiplier, rest


def _touches(q: Quadratic, column: int) -> np.ndarray:
    return (q.rows == column) | (q.columns == column)


def _variable(column: int) -> Quadratic:
    return Quadratic.of_affine(np.array([column]), np.ones(1))


def _square(affine: Quadratic) -> Quadratic:
    coefficients = np.r_[affine.constant, affine.linear_values]
    return Quadratic.of_matrix(affine.linear_columns, np.outer(coefficients, coefficients))


def _is_kept_nonnegative(affine: Quadratic, columns: Columns) -> bool:
    lower, upper, _ = columns.limits(affine.linear_columns)
    terms = affine.linear_values * np.where(affine.linear_values > 0, lower, upper)
    return terms.sum() + affine.constant >= -WRITTEN_ALIKE * abs(affine.constant)
