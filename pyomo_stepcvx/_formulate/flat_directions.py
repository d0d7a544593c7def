"""Directions in which a lift has nothing to push against."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.optimize import linprog

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, MOVES


def flat_directions(lift: Lift) -> Floats:
    """The span of the directions that cost nothing in any form and meet no bound."""
    costless = _costless(lift.forms, lift.size - 1)
    return _keeping(_blocking(lift.limits, costless), costless)


def unseen_directions(lift: Lift) -> Floats:
    """The same when only the bounds in the lift's present products count, as in a solver."""
    return _keeping(lift.limits[np.unique(lift.products)], _costless(lift.forms, lift.size - 1))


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
        slopes = lift.basis[:, 1:]
        variables = np.linalg.norm(slopes @ acting, axis=1) > MOVES * np.linalg.norm(slopes, axis=1)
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


def changes_along(slopes: Floats, directions: Floats) -> Floats:
    """`slopes @ directions`, without the error that the directions have from their factorisation.

    Along a single variable there is none, so even the least coefficient counts.
    """
    changes, terms = slopes @ directions, np.abs(slopes) @ (directions != 0)
    return np.where(np.abs(changes) <= INHERITED * terms, 0.0, changes)


def _moved(functions: Floats, directions: Floats) -> Bools:
    """Which functions of `(1, u)` change along some of these directions."""
    return np.count_nonzero(changes_along(functions[:, 1:], directions), axis=1) > 0


def _costless(forms: Mapping[int, Floats], size: int) -> Floats:
    """An orthonormal basis of the directions that no form curves."""
    total = np.zeros((size, size))
    for form in forms.values():
        if (largest := form.diagonal()[1:].max(initial=0.0)) > 0:
            total += form[1:, 1:] / largest
    curved, axes = total.diagonal() > CANCELLED, np.eye(size)
    if np.count_nonzero(total) == np.count_nonzero(total.diagonal()):
        return axes[:, ~curved]
    eigenvalues, vectors = np.linalg.eigh(total[curved][:, curved])
    return np.c_[axes[:, ~curved], axes[:, curved] @ vectors[:, eigenvalues <= CANCELLED * size]]


def _blocking(limits: Floats, directions: Floats) -> Floats:
    """The limits that cannot grow along `directions` unless another decreases."""
    if not directions.shape[1] or not len(limits):
        return limits
    change = _changes(limits, directions)
    count, size = change.shape
    growth = linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=np.c_[-change, np.eye(count)],
        b_ub=np.zeros(count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    return limits[growth.x[size:] < 0.5] if growth.success else limits


def _keeping(limits: Floats, directions: Floats) -> Floats:
    """The span of those combinations of `directions` that leave these limits as they are."""
    change = _changes(limits, directions)
    return directions @ scipy.linalg.null_space(change, MOVES) if change.any() else directions


def _changes(limits: Floats, directions: Floats) -> Floats:
    slopes = limits[:, 1:]
    change = (slopes / np.linalg.norm(slopes, axis=1)[:, None]) @ directions
    return np.where(np.abs(change) < MOVES, 0.0, change)
