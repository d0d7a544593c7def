"""Rows that say nothing new: constant ones, free ones, and equalities that others imply."""

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.tolerances import FEASIBLE, SINGULAR
from pyomo_stepcvx._presolve.tightening import Infeasible


def needed_rows(body: Floats, lower: Floats, upper: Floats, moved: Floats) -> Bools:
    """Which of the dense rows `lower <= body @ v <= upper` to keep. It may raise `Infeasible`.

    `moved` is the size of any constants that went into each row's sides, for their rounding error.
    """
    varies = body.any(axis=1)
    if (lower > upper).any() or (np.maximum(lower, -upper) > FEASIBLE * moved)[~varies].any():
        raise Infeasible
    kept = varies & (np.isfinite(lower) | np.isfinite(upper))
    equal = np.flatnonzero(kept & (lower == upper))
    if len(equal) > 1:
        kept[equal[_implied(body[equal], upper[equal], moved[equal])]] = False
    return kept


def _implied(body: Floats, values: Floats, moved: Floats) -> Ints:
    """Which of the equalities `body @ v = values` follow from the rest."""
    body = body[:, body.any(axis=0)]
    body = body / np.abs(body).max(axis=0)
    length = np.linalg.norm(body, axis=1)
    triangle, order = scipy.linalg.qr(body.T / length, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > SINGULAR).sum())
    basic, implied = order[:rank], order[rank:]
    if len(implied):
        weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        values, size = values / length, (np.abs(values) + moved) / length
        error = np.abs(values[basic] @ weights - values[implied])
        if (error > FEASIBLE * (size[basic].max() + size[implied])).any():
            raise Infeasible
    return implied
