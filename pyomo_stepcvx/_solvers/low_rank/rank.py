"""How many columns `V` has."""

from __future__ import annotations

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.dual_slack import DualSlack, relative_eigenpairs
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm

FIRST_RANK = 12
_SPARE = 2
_WORTH_DROPPING = 0.7
_NEW_LENGTH = 0.3
"""A new column's length, beside the shortest one in use."""


def with_better_rank(form: PricedForm, root: Floats, slack: DualSlack, may_drop: bool) -> Floats:
    """`root` with columns for the directions that the slack asks for, or without idle ones.

    It is the same object if the rank is right. While some column is idle, descent turns it to any
    direction in which the slack is negative, so none is added.
    """
    rank, most = root.shape[1] - 1, form.size - 1
    within = slack.directions.T @ (form.curvature @ root[1:, 1:])
    left, lengths, right = np.linalg.svd(within, full_matrices=False)
    in_use = int((lengths**2 > tolerances.IDLE_COLUMN * lengths[0] ** 2).sum())
    is_outside = (left[:, :in_use] ** 2).sum(axis=1) < 0.5
    wanted = np.flatnonzero((slack.used > 1) & is_outside)[::-1]
    if in_use > rank - _SPARE and len(wanted) and rank < most:
        added = wanted[: min(max(rank, _SPARE), most - rank)]
        columns = slack.directions[:, added] * (_NEW_LENGTH * lengths[max(in_use - 1, 0)])
        return np.column_stack([root, np.vstack([np.zeros(len(added)), columns])])
    if may_drop and (kept := in_use + _SPARE + len(wanted)) <= _WORTH_DROPPING * rank:
        return np.column_stack([root[:, 0], root[:, 1:] @ right[:kept].T])
    return root


def root_of(matrix: Floats, curvature: Floats) -> Floats | None:
    """A root of low rank for about this `Y`, or `None` if it has no spread to speak of.

    Its idle columns are long enough to grow again, since a column of zeros never moves.
    """
    u = matrix[0, 1:]
    spread = matrix[1:, 1:] - np.outer(u, u)
    values, vectors = relative_eigenpairs(curvature @ spread @ curvature, curvature)
    if not values[-1] > tolerances.IDLE_COLUMN * (u @ curvature @ u):
        return None
    least = tolerances.IDLE_COLUMN * values[-1]
    rank = min(int((values > least).sum()) + _SPARE, len(values))
    root = np.zeros((len(matrix), rank + 1))
    lengths = np.sqrt(values[-rank:].clip(tolerances.REVIVED_COLUMN * values[-1]))
    root[:, 0], root[1:, 1:] = matrix[0], vectors[:, -rank:] * lengths
    return root
