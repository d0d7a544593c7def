"""Inverses of the merit function's Hessian, without the penalties of budgets and products.

With `S` the dual slack, `a` a row and `p = root'a`, the rows and the objective contribute

    2 S ⊗ I  +  Σ (2 price / X) a a' ⊗ v v',     v = e₀ - 2 τ p.

Both models work in `axes`, in which `2 S`, made definite, is the identity.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.merit import Merit, TrialPoint
from pyomo_stepcvx._solvers.low_rank.dual_slack import relative_eigenpairs

_MOST_PRODUCTS_FOR_WHOLE = 10**7


class WholeHessian:
    """The Hessian itself, which for few unknowns costs less than the steps that it saves."""

    @staticmethod
    def suits(merit: Merit, trial: TrialPoint) -> bool:
        form, unknowns = merit.form, trial.root.size
        is_plain = not (len(form.linear) or form.has_joint_rows or form.inverse_m is not None)
        return is_plain and (form.count + unknowns) * unknowns**2 <= _MOST_PRODUCTS_FOR_WHOLE

    def __init__(self, merit: Merit, trial: TrialPoint, axes: Floats) -> None:
        self._axes = axes
        self.missing = np.zeros((0, *trial.root.shape))
        used = np.flatnonzero(trial.estimates.slopes)
        along = merit.passes.images[:, used] * (-2 * trial.estimates.slopes[used])
        along[0] += 1
        along *= np.sqrt(2 * trial.cone_prices[used] / trial.squares[used])
        rows = np.ascontiguousarray((merit.form.factor[used][:, 1:] @ axes).T)
        terms = (rows[:, None] * np.ascontiguousarray(along)).reshape(len(rows) * len(along), -1)
        self._lower = _cholesky(terms @ terms.T + np.eye(len(terms)))

    def __call__(self, gradients: Floats) -> Floats:
        inner = self._axes.T @ gradients[..., 1:, :]
        solved = lapack.dpotrs(self._lower, inner.reshape(-1, len(self._lower)).T, lower=1)[0]
        result = np.zeros(gradients.shape)
        result[..., 1:, :] = self._axes @ solved.T.reshape(inner.shape)
        return result


class KroneckerHessian:
    """The block for `u` whole, and in the block for `V` the sum as normal rows would give it.

    With `G` the rows' weighted Gram matrix, that takes a step `D` to
    `(G D V'G V + G V V'G D) / trace(V'G V)`. Of the steps that change `V V'` alike, its inverse
    picks the shortest, which strays least from the linear model.

    Attributes:
        on_u: The inverse of the first block.
        missing: A normal `n`; `n n'` is the curvature along `V` itself, which the product lacks.
    """

    def __init__(self, merit: Merit, trial: TrialPoint, axes: Floats) -> None:
        passes, (on_u, on_v) = merit.passes, _row_weights(merit, trial)
        self._axes = axes
        self._u_block = np.eye(len(axes)) + axes.T @ passes.rough_gram(on_u)[1:, 1:] @ axes
        self.on_u = self._inverse(self._u_block)

        weights = on_v * passes.spreads
        along_v = (gram := passes.rough_gram(weights)) @ trial.root
        inner = trial.root[:, 1:].T @ along_v[:, 1:]
        trace = inner.trace() + tolerances.TINY
        turned = axes.T @ along_v[1:, 1:] / np.sqrt(trace)
        metric = np.eye(len(axes)) + turned @ turned.T
        row_values, vectors = relative_eigenpairs(axes.T @ gram[1:, 1:] @ axes, metric)
        column_values, self._columns = np.linalg.eigh(inner / trace)
        self._rows = axes @ vectors
        self._weights = 1 / (1 + np.outer(row_values.clip(0), column_values.clip(0)))
        along_v[:, 0] = 0
        self.missing = along_v[None] / np.sqrt(trace)

    def __call__(self, gradients: Floats) -> Floats:
        result = np.zeros(gradients.shape)
        result[..., 1:, 0] = gradients[..., 1:, 0] @ self.on_u
        inner = self._rows.T @ gradients[..., 1:, 1:] @ self._columns
        result[..., 1:, 1:] = self._rows @ (inner * self._weights) @ self._columns.T
        return result

    def add_rows(self, slopes: Floats, penalties: Floats) -> None:
        """Take in the penalties of linear rows."""
        rows = slopes @ self._axes
        self.on_u = self._inverse(self._u_block + (rows.T * penalties) @ rows)

    def _inverse(self, block: Floats) -> Floats:
        half = lapack.dtrtrs(_cholesky(block), self._axes.T, lower=1)[0]
        return half.T @ half


def _cholesky(matrix: Floats) -> Floats:
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise LinAlgError("the preconditioner is singular")
    return lower


def _row_weights(merit: Merit, trial: TrialPoint) -> tuple[Floats, Floats]:
    """The weights of `a a'` in the block for `u`, and of `a a' ⊗ p p'` in the block for `V`."""
    form, smoothing, estimates = merit.form, merit.smoothing, trial.estimates
    slopes, squares = estimates.slopes, 4 * estimates.slopes**2
    base = 2 * trial.cone_prices / trial.squares * (slopes > 0)
    on_u, on_v = base * (1 - 2 * slopes * trial.x) ** 2, base * squares
    if estimates.cap_shares is None and estimates.row_shares is None:
        return on_u, on_v
    # Where a share is between 0 and 1, the smoothed maximum curves along the needs' gradients.
    prices = form.by_row(form.prices(estimates.multipliers, form.cost))
    along_x, along_p = 2 * slopes * (1 - slopes * trial.x), 2 * slopes**2
    if (shares := estimates.row_shares) is not None:
        tied = prices / smoothing.row_width * ((shares > 0) & (shares < 1))
        on_u, on_v, prices = on_u + tied * along_x**2, on_v + tied * along_p**2, prices * shares
    if (shares := estimates.cap_shares) is not None:
        tied = prices / smoothing.cap_width * ((shares > 0) & (shares < 1))
        on_u, on_v = on_u + tied * (along_x - form.inverse_m) ** 2, on_v + tied * along_p**2
    return on_u, on_v
