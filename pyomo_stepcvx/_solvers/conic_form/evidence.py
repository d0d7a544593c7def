"""Judge a solver's primal and dual points by their residuals, never by its word."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Duals, Solution, Status
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._numerics.gap import relative_gap, resolution
from pyomo_stepcvx._numerics.tolerances import (
    NEARLY_FEASIBLE,
    RELAXED,
    RELAXED_GAP,
    ROUGH,
    ROUGH_GAP,
)
from pyomo_stepcvx._solvers.conic_form.cone_blocks import positive_part
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm

# A bound is withheld if the dual residual could move it by this share of the objective's terms.
_MOST_CHARGED = ROUGH_GAP
# A variable's bound is used in place of an estimate unless it is this many times farther away.
_NEAR = 1e3


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a primal point `x` and a dual point prove.

    Attributes:
        duals: Gives the dual point in the program's terms.
        objective: The value at `x`.
        magnitude: The sum of the sizes of its terms.
        violation: The worst relative violation of a constraint at `x`.
        bound: The dual value, less the effect of the dual residual; `-inf` if that is not small.
        checked: False where a solver's own bound has been put in its place.
    """

    form: StandardForm
    x: Floats
    duals: Callable[[], Duals | None]
    objective: float
    magnitude: float
    violation: float
    bound: float
    rough: bool
    checked: bool = True

    @property
    def is_feasible(self) -> bool:
        return self.violation <= (ROUGH if self.rough else RELAXED)

    @property
    def gap(self) -> float:
        return abs(self.objective - self.bound) if self.is_feasible else math.inf

    @property
    def is_optimal(self) -> bool:
        gap = relative_gap(self.objective, self.bound, resolution(self.magnitude))
        return self.is_feasible and gap <= (ROUGH_GAP if self.rough else RELAXED_GAP)

    def solution(self, solver: str, otherwise: Status, reason: str) -> Solution:
        """Optimal if the evidence shows it; `otherwise` with whatever it does support."""
        status = Status.OPTIMAL if self.is_optimal else otherwise
        bound = self.bound if math.isfinite(self.bound) else None
        x, form = self.x, self.form
        if self.violation > NEARLY_FEASIBLE:
            found = None
        else:
            point, matrices = x[: form.program.width], form.matrices(x)
            found = Solution(status, solver, point, self.objective, None, matrices)
        if status is Status.FAILED or found is None or not self.is_feasible:
            notes = (f"{reason}, and {self._fault()}.",) if status is Status.FAILED else ()
            return Solution(
                status, solver, bound=bound, notes=notes, checked=self.checked, near_miss=found
            )
        return replace(
            found,
            bound=None if bound is None else min(bound, self.objective),
            duals=self.duals() if self.is_optimal else None,
            checked=self.checked,
        )

    def _fault(self) -> str:
        if not self.is_feasible:
            return f"its point violates a constraint by {self.violation:.1e} (relative)"
        if math.isinf(self.bound):
            return "its dual point supports no bound"
        return f"its objective, {self.objective:.8g}, is {self.gap:.1e} from the checked bound"


def examine(form: StandardForm, x: Floats, multipliers: Floats, rough: bool = False) -> Evidence:
    """By convexity, each feasible `y` costs at least `constant - x'Qx - z'offset + r'y`.

    Here `z` is in the dual cones and `r = 2Qx + cost - G'z`. The variables' bounds and `Y ⪰ 0`
    account for most of `r'y`. The rest is charged at its worst over a box around `x`.
    """
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
        return Evidence(form, x, lambda: None, math.nan, 0.0, math.inf, -math.inf, rough)
    x = np.clip(x, form.lower, form.upper)
    curvature = form.curvature
    curved_terms = curvature.values * x[curvature.columns]
    half_gradient = np.bincount(curvature.rows, curved_terms, form.width)
    curved = float(half_gradient @ x)
    objective = curved + float(form.cost @ x) + form.constant
    variable_part = curved + float(np.abs(form.cost) @ np.abs(x))
    magnitude = variable_part + abs(form.constant)

    z = _dual_point(form, multipliers) if form.largest_cost else np.zeros(len(multipliers))
    pull, pull_size = _transposed(form, z)
    reduced = 2 * half_gradient + form.cost - pull
    radius = np.abs(x) + min(1.0, np.abs(x).max(initial=0.0))
    least, residual = _least_value(form, reduced, x, radius)
    charge = float(np.abs(residual) @ radius)
    size = max(np.max(pull_size + 2 * np.abs(half_gradient), initial=0.0), form.largest_cost)
    supported = np.abs(residual).max(initial=0.0) <= RELAXED * size
    # A large charge suggests that the optimum lies outside the box, or that there is none.
    if charge > _MOST_CHARGED * variable_part and charge > resolution(magnitude):
        supported = False
    bound = form.constant - curved - float(z @ form.offset) + least if supported else -math.inf
    duals = partial(form.duals, z, reduced - residual)
    return Evidence(form, x, duals, objective, magnitude, _violation(form, x), bound, rough)


def _violation(form: StandardForm, x: Floats) -> float:
    """With lifts, the residual of the cones that they were written out as, in the same measure."""
    if not form.lifts:
        return violation(form.program, x)
    terms = form.terms.values * x[form.terms.columns]
    values = np.bincount(form.terms.rows, terms, len(form.offset)) + form.offset
    sizes = np.bincount(form.terms.rows, np.abs(terms), len(form.offset)) + np.abs(form.offset)
    worst = [block.violation(values, sizes, form.triangle) for block in form.blocks]
    matrices = (lift.unpack(x) for lift in form.lifts)
    worst += [-np.linalg.eigvalsh(Y)[0] / (1 + np.abs(Y).max()) for Y in matrices]
    return float(max([0.0, *worst]))


def proves_infeasible(form: StandardForm, ray: Floats) -> bool:
    """Farkas: feasibility needs `z'(Gx + offset) >= 0`, and no `x` within its bounds has that."""
    if not np.isfinite(ray).all():
        return False
    z = _dual_point(form, ray)
    pull, pull_size = _transposed(form, z)
    centre = np.clip(0.0, form.lower, form.upper)
    least, residual = _least_value(form, -pull, centre, np.abs(centre) + 1)
    leftover, margin = np.abs(residual).max(initial=0.0), least - float(z @ form.offset)
    # Large sides alone must not pass for a proof: the terms have to cancel, or be next to nothing.
    cancels = leftover <= RELAXED_GAP * max(pull_size.max(initial=0.0), np.abs(z).max(initial=0.0))
    # The leftover must not make up the margin even far beyond the sides that take part.
    sides = np.abs(form.offset)[100 * np.abs(z * form.offset) >= margin]
    return bool(cancels and max(1e4, 1e3 * sides.max(initial=0.0)) * leftover < margin)


def _dual_point(form: StandardForm, multipliers: Floats) -> Floats:
    z = np.empty(len(multipliers))
    for block in form.blocks:
        z[block.rows] = block.onto_dual_cone(multipliers, form.triangle)
    return z


def _transposed(form: StandardForm, z: Floats) -> tuple[Floats, Floats]:
    """`G'z`, and the size of its terms."""
    terms = form.terms.values * z[form.terms.rows]
    columns = form.terms.columns
    return np.bincount(columns, terms, form.width), np.bincount(columns, np.abs(terms), form.width)


def _least_value(
    form: StandardForm, slope: Floats, x: Floats, radius: Floats
) -> tuple[float, Floats]:
    """The least `slope @ y` near `x`, and the part of `slope` that no bound or `Y ⪰ 0` explains."""
    side = np.where(slope > 0, form.lower, form.upper)
    held = np.abs(side - x) <= _NEAR * radius
    worst = np.where(held, side, x - np.sign(slope) * radius)
    residual = np.where(held, 0.0, slope)
    least = 0.0
    for lift in form.lifts:
        slack, Y = lift.unpack(slope), lift.unpack(x)
        negative = slack - positive_part(slack)
        least += float(np.vdot(negative, 2 * positive_part(Y) + np.eye(lift.size)))
        residual[lift.columns], worst[lift.columns] = form.triangle.pack(negative), 0.0
    return least + float(slope @ worst), residual
