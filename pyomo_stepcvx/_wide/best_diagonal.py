"""Splits a quadratic into a diagonal, which gets perspectives, and a convex rest.

The best split solves a semidefinite program. A node's bound is concave in the diagonal, and the
nodes report its slopes, so the split follows the tree: it climbs towards the best mean bound of the
recent nodes, inside a barrier.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FLAT

# More coupled variables than this are made dense only if their matrix is already half full.
_MOST_FILLED, _MOST_DENSE = 600, 3000
# The first split goes this share of the way to a singular rest.
_FIRST_SHARE = 0.97
# Variables that no node has wanted share this weight, and the barrier gets a share of theirs.
_FLOOR, _BARRIER = 0.03, 0.1
# How much of the earlier weights survives new ones.
_KEPT_WEIGHT = 0.6
# A step goes at most this share of the way to the edge, and is halved at most so often.
_TO_THE_EDGE, _HALVINGS = 0.9, 8
# Nominal seconds of a Newton step: to start, and for the cube of the coupled variables.
_START, _PER_CUBE = 0.0003, 1 / 7e9


class BestDiagonal:
    """`squares - diag(values)` is positive semidefinite, always."""

    def __init__(self, squares: sp.csr_array) -> None:
        own = squares.diagonal()
        coupled = np.flatnonzero((np.diff(squares.indptr) > 1) & (own > 0))
        # A dominant diagonal needs no factorisation, and a lone square is split off whole.
        others = abs(squares - sp.diags_array(own)).sum(axis=1)
        spare = own - others * (1 + CANCELLED) - CANCELLED * own * (others > 0)
        self.values = spare if (spare >= 0).all() else np.where(others > 0, 0.0, own)
        self._coupled, self._own = coupled[:0], own[coupled]
        size = len(coupled)
        self._weights: Floats = np.zeros(size)
        if 0 < size <= _MOST_DENSE and (size <= _MOST_FILLED or 2 * squares.nnz > size**2):
            roots = np.sqrt(self._own)
            self._matrix = squares[coupled][:, coupled].toarray() / roots / roots[:, None]
            # Cholesky's method may succeed on a matrix that is indefinite by about this much.
            self._matrix[np.diag_indices(size)] -= max(FLAT, size * CANCELLED)
            self._begin(coupled)

    @property
    def can_improve(self) -> bool:
        return len(self._coupled) > 0

    @property
    def step_seconds(self) -> float:
        return _START + _PER_CUBE * len(self._coupled) ** 3

    def aim(self, gains: Floats) -> None:
        """`gains` are what each variable's perspective has added to the bounds of recent nodes."""
        if (total := (gains := gains[self._coupled]).sum()) > 0:
            memory = _KEPT_WEIGHT if self._weights.any() else 0.0
            self._weights = memory * self._weights + (1 - memory) * gains / total

    def step(self) -> bool:
        """A Newton step on `weights'log(d) + barrier log det(rest)`. Whether it was a full one."""
        shares, floor = self._shares, _FLOOR / len(self._shares)
        weights = (self._weights + floor) / (_BARRIER * floor)
        inverse = _inverse(self._root)
        gradient = weights / shares - inverse.diagonal()
        # The first term's curvature is that of its optimality condition, as in primal-dual methods.
        hessian = inverse**2
        hessian[np.diag_indices(len(shares))] += (
            np.maximum(weights / shares, inverse.diagonal()) / shares
        )
        root, failed = lapack.dpotrf(hessian, lower=True)
        if failed:
            return True
        move = lapack.dpotrs(root, gradient, lower=True)[0]
        length = _TO_THE_EDGE / max(_TO_THE_EDGE, float((-move / shares).max()))
        before = _merit(weights, shares, self._root)
        for _ in range(_HALVINGS):
            tried = shares + length * move
            root = self._root_of_rest(tried)
            if root is not None and _merit(weights, tried, root) >= before:
                self._take(tried, root)
                break
            length /= 2
        return length == 1

    def _begin(self, coupled: Ints) -> None:
        """With a common share of what each could have alone. A singular matrix has none."""
        if (root := self._root_of_rest(np.zeros(len(coupled)))) is None:
            return
        inverse = _inverse(root)
        roots, last = np.sqrt(inverse.diagonal()), [len(coupled) - 1] * 2
        largest = scipy.linalg.eigvalsh(inverse / roots / roots[:, None], subset_by_index=last)[0]
        shares = _FIRST_SHARE / largest / roots**2
        if (root := self._root_of_rest(shares)) is not None:
            self._coupled = coupled
            self._take(shares, root)

    def _take(self, shares: Floats, root: Floats) -> None:
        self._shares, self._root, self.values = shares, root, self.values.copy()
        self.values[self._coupled] = shares * self._own

    def _root_of_rest(self, shares: Floats) -> Floats | None:
        root, failed = lapack.dpotrf(self._matrix - np.diag(shares), lower=True)
        return None if failed else root


def _merit(weights: Floats, shares: Floats, root: Floats) -> float:
    return float(weights @ np.log(shares) + 2 * np.log(root.diagonal()).sum())


def _inverse(root: Floats) -> Floats:
    half = lapack.dpotri(root, lower=True)[0]
    return half + np.tril(half, -1).T
