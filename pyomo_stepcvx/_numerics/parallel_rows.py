"""Rows that are multiples of each other, as where only the constants vary between scenarios."""

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.tolerances import CANCELLED


def distinct_directions(matrix: sp.csr_array) -> tuple[Ints, Ints, Floats]:
    """One row of each set of parallel ones; and each row's set, and its multiple of that row.

    Two random projections have the same ratio only for parallel rows.
    """
    first, second = (matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], 2))).T
    is_empty = second == 0
    second = np.where(is_empty, 1.0, second)
    angle = np.where(is_empty, np.pi, np.arctan(first / second))
    order = np.argsort(angle, kind="stable")
    is_new = np.diff(angle[order], prepend=-np.inf) > CANCELLED
    leader = np.empty(len(order), dtype=np.int64)
    leader[order] = order[is_new][np.cumsum(is_new) - 1]
    distinct, direction = np.unique(leader, return_inverse=True)
    return distinct, direction.astype(np.int64), second / second[leader]


def tightest(matrix: sp.csr_array, limit: Floats) -> Bools:
    """Of the rows `matrix @ v <= limit`, those that no parallel one implies."""
    _, direction, factor = distinct_directions(matrix)
    order = np.argsort(limit / np.abs(factor), kind="stable")
    first = np.unique((2 * direction + (factor > 0))[order], return_index=True)[1]
    return np.isin(np.arange(len(limit)), order[first])
