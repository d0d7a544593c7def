"""Where to start: from the data alone, or from the solution for a sample of the rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.dual_slack import relative_eigenpairs
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.rank import FIRST_RANK
from pyomo_stepcvx._solvers.low_rank.verdict import Verdict

_THINNING = 8
_SAMPLE = 500
_SCALES = 4.0 ** np.arange(-10, 11)


def sampled(form: PricedForm) -> PricedForm | None:
    """A problem like `form` on a share of its indicators, or `None` if it has too few."""
    count = len(form.cost)
    taken = count // _THINNING
    if taken < form.many_rows or sp.issparse(form.budgets):
        return None
    chosen = np.sort(np.random.default_rng(0).choice(count, taken, replace=False))
    rows, literal = chosen, None
    if form.literal is not None:
        place = np.full((2, count), -1)
        place[:, chosen] = np.arange(2 * taken).reshape(2, taken)
        literal = place.ravel()[form.literal]
        literal = literal[rows := np.flatnonzero(literal >= 0)]
    return replace(
        form,
        factor=form.factor[rows],
        literal=literal,
        inverse_m=None if form.inverse_m is None else form.inverse_m[rows],
        cost=form.cost[chosen] * (count / taken),
        budgets=form.budgets[:, chosen] * (count / taken),
    )


def from_sample(form: PricedForm, sample: PricedForm, found: Verdict) -> tuple[Floats, Floats]:
    """The root and multipliers of `sampled(form)`, as a start for `form`."""
    multipliers = np.zeros(form.parts[-1].stop)
    for kind in (0, 2, 3):
        multipliers[form.parts[kind]] = found.trial.estimates.multipliers[sample.parts[kind]]
    return found.root, multipliers


def cold_start(form: PricedForm, passes: RowPasses) -> tuple[Floats, Floats]:
    """A root and multipliers.

    `u` minimises the objective. `V` spans the directions that move the violated rows most for
    their cost, at the best scale that keeps to the budgets.
    """
    rank = min(FIRST_RANK, form.size - 1)
    root = np.zeros((form.size, rank + 1))
    root[0, 0], root[1:, 0] = 1, -np.linalg.solve(form.curvature, form.objective[0, 1:])
    multipliers = np.zeros(form.parts[-1].stop)
    multipliers[form.parts[0]] = 1 / form.allowed
    sharing = form.by_row(form.summed(np.ones(form.count)))
    spending = form.by_row(form.prices(multipliers, 0.0)) / sharing / max(len(form.allowed), 1)
    cost = form.by_row(form.prices(0 * multipliers, form.cost)) / sharing
    x = form.factor @ root[:, 0]
    weights = sum(w / (w.sum() + tolerances.TINY) for w in (spending, cost)) * (0.01 + (x > 0))
    root[1:, 1:] = relative_eigenpairs(passes.gram(weights)[1:, 1:], form.curvature)[1][:, -rank:]

    sample = slice(None, None, -(-form.count // _SAMPLE))
    x, spread = x[sample], np.square(form.factor[sample] @ root[:, 1:]).sum(axis=1)
    stride = form.count / len(x)
    scales = _SCALES * (np.mean(x**2) + tolerances.TINY) / (spread.mean() + tolerances.TINY)
    needs = x.clip(0) ** 2 / (x**2 + scales[:, None] * spread + tolerances.TINY)
    spent, paid = (stride * (needs @ w[sample]) for w in (spending, cost))
    scale = scales[np.argmin(rank * scales + paid)]
    middle = len(scales) // 2
    if spent[0] > 1:
        scale = max(scale, np.exp(np.interp(0, -np.log(spent), np.log(scales))))
    # Too small a spread is a saddle point, which is slow to leave.
    scale = max(scale, scales[middle - 3])
    root[1:, 1:] *= np.sqrt(scale)
    needs = x.clip(0) ** 2 / (x**2 + scale * spread + tolerances.TINY)
    saved, relieved = (stride * (needs * (1 - needs)) @ w[sample] for w in (cost, spending))
    price = max(rank * scale - saved, 0) / max(relieved, 0.1)
    return root, multipliers * price / max(len(form.allowed), 1)
