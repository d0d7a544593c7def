"""Semidefinite matrices that rounding has left slightly indefinite, as a stored covariance is.

Their negative eigenvalues are raised to 0. That never lowers a function, so a point that is
feasible stays so. A bound stays valid if the most that the objective can have risen is taken off.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.convexity import negative_part
from pyomo_stepcvx._read.reading_tolerances import ROUNDED_EIGENVALUE

# Far more than the error of the LP that limits the variables.
_MARGIN = 1.01


@dataclass(frozen=True, eq=False)
class Repair:
    """What was added to a function to make it convex.

    Attributes:
        charge: For the objective, the most that `added` can be, which the program's objective has
            been lowered by. It is infinite where that is not known, and for a constraint.
    """

    name: str
    added: Quadratic
    share: float
    in_objective: bool
    charge: float = math.inf

    @staticmethod
    def of(function: Quadratic, name: str, in_objective: bool) -> "Repair | None":
        """`None` if the function is too far from convex."""
        added, share = negative_part(function)
        return Repair(name, added, share, in_objective) if share <= ROUNDED_EIGENVALUE else None

    @property
    def is_charged(self) -> bool:
        return math.isfinite(self.charge)

    @property
    def sentence(self) -> str:
        effect = "The bound is that of the changed matrix, so it is not checked."
        if self.is_charged:
            effect = f"The bound allows {self.charge:.2g} for the change."
        return (
            f"{self.name} has negative eigenvalues, down to {self.share:.1g} of its largest. They "
            f"were taken for rounding errors and set to 0. {effect}"
        )


def charged(program: Program, repairs: list[Repair]) -> tuple[Program, list[Repair]]:
    """The objective's repair comes first, if it has one."""
    if not repairs or not repairs[0].in_objective:
        return program, repairs
    first = replace(repairs[0], charge=_largest(repairs[0].added, program))
    if first.is_charged:
        constant = program.objective.constant - first.charge
        program = replace(program, objective=replace(program.objective, constant=constant))
    return program, [first, *repairs[1:]]


def _largest(form: Quadratic, program: Program) -> float:
    """By the bounds alone, or by the largest entry and the largest sum of absolute values."""
    sizes, columns = np.abs(form.values), form.curved_columns
    reach = program.largest_values
    most = math.inf
    if np.isfinite(reach[columns]).all():
        most = float(sizes @ (reach[form.rows] * reach[form.columns]))
    if np.isfinite(lower := program.lower[columns]).all():
        costs, rows = np.zeros(program.width), program.all_rows
        costs[columns] = -1
        found = milp(
            costs,
            constraints=LinearConstraint(rows.matrix, rows.lower, rows.upper),
            bounds=Bounds(program.lower, program.upper),
        )
        if found.success:
            total = -found.fun - 2 * lower.clip(max=0).sum()
            most = min(most, _MARGIN * float(sizes.max() * total**2))
    return most
