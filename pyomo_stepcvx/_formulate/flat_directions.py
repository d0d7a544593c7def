"""Directions in which a lift has nothing to push against."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.optimize import linprog

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._numerics.convexity import FLAT

_MOVES = 1e-7


def flat_directions(lift: Lift) -> Floats:
    """The span of the directions that cost nothing in any form and meet no bound."""
    return _unbounded(lift.limits[:, 1:], _costless(lift.forms, lift.size - 1))


def flat_parts(lift: Lift, directions: Floats) -> tuple[Bools, Bools]:
    """The rows that the flat `directions` change, and the variables that they move to do so.

    Along a flat direction `d`, `W` can grow by any multiple of `d d'`. Then so can `X` for each
    row that `d` changes, and its cone says nothing.
    """
    rows, variables = np.zeros(len(lift.factor), bool), np.zeros(len(lift.columns), bool)
    if directions.shape[1] and len(rows):
        rows = _moved(lift.factor, directions)
    if rows.any():
        change = lift.factor[:, 1:] @ directions
        acting = directions @ scipy.linalg.orth(change[rows].T @ change[rows])
        variables = _moved(lift.basis, acting)
    return rows, variables


def without_idle_limits(lift: Lift, directions: Floats) -> Lift:
    """`lift` without the bounds that the flat `directions` move away from.

    Their products hold once `W` is large enough, which a solver may mistake for a constraint.
    """
    if not len(lift.limits):
        return lift
    kept = ~_moved(lift.limits, directions)
    products = lift.products[kept[lift.products].all(axis=1)]
    return replace(lift, limits=lift.limits[kept], products=(np.cumsum(kept) - 1)[products])


def _moved(functions: Floats, directions: Floats) -> Bools:
    """Which functions of `(1, u)` change along some of these directions."""
    slopes = functions[:, 1:]
    return np.linalg.norm(slopes @ directions, axis=1) > _MOVES * np.linalg.norm(slopes, axis=1)


def _costless(forms: Mapping[int, Floats], size: int) -> Floats:
    """An orthonormal basis of the directions that no form curves."""
    total = np.zeros((size, size))
    for form in forms.values():
        if (largest := form.diagonal()[1:].max(initial=0.0)) > 0:
            total += form[1:, 1:] / largest
    diagonal = total.diagonal()
    if np.count_nonzero(total) == np.count_nonzero(diagonal):
        return np.eye(size)[:, diagonal <= FLAT * 1e-3]
    eigenvalues, vectors = np.linalg.eigh(total)
    return vectors[:, eigenvalues <= FLAT * 1e-3 * size]


def _unbounded(limits: Floats, directions: Floats) -> Floats:
    """The span of those combinations of `directions` along which no limit decreases."""
    if not directions.shape[1] or not len(limits):
        return directions
    change = (limits / np.linalg.norm(limits, axis=1)[:, None]) @ directions
    change[np.abs(change) < _MOVES] = 0
    count, size = change.shape
    # Maximise the number of limits that grow; those that cannot must stay constant.
    growth = linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=np.c_[-change, np.eye(count)],
        b_ub=np.zeros(count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    constant = change[growth.x[size:] < 0.5] if growth.success else change
    return directions @ scipy.linalg.null_space(constant, _MOVES) if constant.any() else directions
