"""A lone budget's multiplier, read from the scale of `V` instead of from its penalty.

A penalty moves the multiplier at a fixed `V`, which spoils the dual slack until descent has
rescaled `V`. Here both move at once: `V` is stretched to meet the budget, and the multiplier is the
one at which the Lagrangian is stationary in that stretch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.low_rank.descent.merit import Estimates
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.verdict import Verdict

_LARGEST_MOVE = 0.1
"""A price that is farther from the penalty's own estimate rests on too few fractional rows."""


def on_budget(
    form: PricedForm, verdict: Verdict, root: Floats, centres: Estimates
) -> tuple[Floats, Estimates]:
    """The next round's start. It is unchanged unless the budget is all that constrains `V`."""
    _, ceilings, _, _ = form.parts
    is_alone = len(form.allowed) == 1 and ceilings.start == ceilings.stop and not len(form.left)
    if not (is_alone and form.has_many_rows and verdict.is_stretched):
        return root, centres
    # A need is x² / (x² + spread), so this is how fast it falls with the log of the stretch.
    relief, spread = verdict.y * (1 - verdict.y), verdict.root[1:, 1:]
    net_cost = np.vdot(form.curvature @ spread, spread) - form.cost @ relief
    price, estimate = net_cost / (form.budgets @ relief)[0], verdict.trial.estimates.multipliers[0]
    if not abs(price - estimate) < _LARGEST_MOVE * estimate:
        return root, centres
    stretched = np.column_stack([root[:, 0], np.sqrt(verdict.stretch) * root[:, 1:]])
    return stretched, replace(centres, multipliers=np.r_[price, centres.multipliers[1:]])
