"""The bound that a trial's multipliers prove, whatever their quality.

For multipliers of the right signs, times any `θ >= 0`, weak duality bounds the optimum by

    min over Y ⪰ 0, Y₀₀ = 1 of <C + θ R, Y>  +  min over 0 <= y <= 1 of the terms in y,

where `R` collects the multipliers' terms in `Y`. The first minimum is a Schur complement.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.merit import TrialPoint
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm

_SHARES = 1 - np.geomspace(*tolerances.SHRINKAGES, 60)


def relative_eigenpairs(matrix: Floats, metric: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, least first, and `U` with `U' metric U = I` and `U' matrix U` diagonal."""
    values, vectors, failed = lapack.dsygvd(matrix, metric)
    if failed:
        raise LinAlgError("an eigenvalue did not converge")
    return values, vectors


class DualSlack:
    """`C + θ R` for one trial.

    Attributes:
        used: For each of `directions`, the share of the objective's curvature that the multipliers
            use up, least first. Where it is above 1, `V` should grow that way.
    """

    def __init__(self, form: PricedForm, passes: RowPasses, trial: TrialPoint) -> None:
        self._form, self._trial = form, trial
        slopes, multipliers = trial.estimates.slopes, trial.estimates.multipliers
        _, _, linear, products = form.parts
        pulls = trial.cone_prices * slopes
        terms = -passes.gram(pulls * slopes)
        if trial.cap_prices is not None:
            pulls += trial.cap_prices * form.inverse_m / 2
        edge = passes.combination(pulls) + multipliers[linear] @ form.linear / 2
        terms[0] += edge
        terms[:, 0] += edge
        if len(form.left):
            half = (form.left.T * (multipliers[products] / 2)) @ form.right
            terms -= half + half.T
        self._terms = terms
        self.used, self.directions = relative_eigenpairs(-terms[1:, 1:], form.curvature)

    def bound(self) -> tuple[float, float]:
        """The best bound, and its `θ`. The eigenvalues choose `θ`; a Cholesky factor checks it."""
        form, trial, terms = self._form, self._trial, self._terms
        multipliers, count = trial.estimates.multipliers[form.parts[0]], len(form.cost)
        caps = trial.cap_prices
        paid = form.summed(trial.cone_prices if caps is None else trial.cone_prices + caps)
        on_y = form.spent(multipliers) - paid[:count]
        constant = -float(multipliers @ form.allowed)
        if form.has_opposites:
            on_y += paid[count:]
            constant -= paid[count:].sum()

        def on_box(share: float) -> float:
            return share * constant + float(np.minimum(form.cost + share * on_y, 0).sum())

        shares = _SHARES / max(self.used[-1], 1.0)
        own, added = form.objective[0, 1:] @ self.directions, terms[0, 1:] @ self.directions
        column = shares[:, None]
        losses = ((own + column * added) ** 2 / (1 - column * self.used)).sum(axis=1)
        best = int(np.argmax(shares * (terms[0, 0] + on_box(1.0)) - losses))
        for share in shares[best::4].tolist():
            slack = form.objective + share * terms
            lower, failed = lapack.dpotrf(slack[1:, 1:], lower=1)
            if not failed:
                half = blas.dtrsv(lower, slack[0, 1:], lower=1)
                bound = float(slack[0, 0] - half @ half) + on_box(share)
                return (bound, share) if math.isfinite(bound) else (-math.inf, 0.0)
        return -math.inf, 0.0
