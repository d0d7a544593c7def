"""The shape of an SVM: a short `y`, and a price or a budget for each row that it violates."""

import numpy as np
from scipy.optimize import nnls

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._numerics.tolerances import INHERITED, NEGLIGIBLE
from pyomo_stepcvx._search.points.dense.switched_rows import SwitchedRows, switching_refusal
from pyomo_stepcvx._search.structure import Structure

# The fine on a budget changes by this factor at a time.
_STEERING = 1.5
# No row can be worth more than the whole objective, but the next one may cost many times that.
_MOST_FINE = 100.0


def pricing_refusal(structure: Structure) -> str | None:
    """Why `PricedRows` would be a poor guide to the program, as a clause."""
    program, continuous = structure.program, structure.continuous
    if reason := switching_refusal(program):
        return reason
    if len(program.steps) > structure.indicators:
        return "some indicators have several rows"
    if len(structure.budgets) > 1:
        return "there are several budgets"
    objective = program.objective
    if not np.isin(np.intersect1d(objective.linear_columns, continuous), objective.rows).all():
        return "the objective falls along a flat direction"
    if structure.flat_dimension == structure.dimension:
        return "the objective has no curvature"
    return None


class PricedRows:
    """A row is violated where `y @ slopes > limit`. Rows with no binary are left out."""

    def __init__(self, form: SwitchedRows) -> None:
        rows = form.arrays
        owned = slice(rows.first_row[-1])
        self.slopes = rows.slopes[:, rows.direction[owned]] * rows.factor[owned]
        self.limit, owner = rows.limits[0, owned], rows.owner[owned]
        self._price, self.weight = rows.price[owner].clip(0), np.zeros(len(owner))
        self.has_budget, self.allowed = bool(len(rows.most)), np.inf
        if self.has_budget:
            weight = np.zeros(len(rows.price))
            binary = np.repeat(np.arange(len(weight)), np.diff(rows.first_entry))
            weight[binary[rows.budget == 0]] = rows.weight[rows.budget == 0]
            is_upper = weight.sum() >= 0
            self.weight = np.abs(weight[owner])
            self.allowed = (rows.most[0] if is_upper else -rows.least[0]) + INHERITED

    def prices(self, fine: float) -> Floats:
        return self._price + fine * self.weight

    def violated(self, y: Floats) -> Bools:
        return y @ self.slopes > self.limit + INHERITED

    def fits(self, violated: Bools) -> bool:
        return bool(self.weight @ violated <= self.allowed)

    def shortest(self, kept: Bools) -> Floats | None:
        """The shortest `y` that meets these rows, if any does.

        That is one nonnegative least-squares problem (Lawson and Hanson, Solving Least Squares
        Problems), which unlike an interior-point method is as quick where there is none.
        """
        system = -np.vstack([self.limit[kept], self.slopes[:, kept]])
        if not (system[0] > 0).any():
            return np.zeros(len(self.slopes))
        try:
            weights, distance = nnls(system, np.eye(1, len(system))[0])
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        return system[1:] @ weights / distance**2 if distance > NEGLIGIBLE else None

    def steered(self, fine: float, violated: Bools, y: Floats) -> float:
        """The fine for a unit of the budget: higher while that is overdrawn, else lower."""
        fine *= 1 / _STEERING if self.fits(violated) else _STEERING
        return min(fine, _MOST_FINE * max(float(y @ y), 1.0))
