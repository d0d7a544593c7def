"""Judge a solver's primal and dual points by their residuals, never by its word."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.solution import Duals, Solution, Status
from pyomo_stepcvx._numerics.domain import least_on_box
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._numerics.gap import relative_gap, resolution
from pyomo_stepcvx._numerics.tolerances import (
    INHERITED,
    NEARLY_FEASIBLE,
    RELAXED,
    RELAXED_GAP,
    RESOLUTION,
    ROUGH,
    ROUGH_GAP,
)
from pyomo_stepcvx._solvers.conic_form.dual_bound import DualBound
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm

# A bound that gives up this share of the allowed gap for its leftover slopes needs no repair.
_LOST_TO_SLOPES = 0.01
ASSUMED = (
    "The bound is not checked: the solver's multipliers leave a slope along variables that nothing "
    "bounds, and it assumes that their optimum is within one size of the solver's values."
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a primal point `x` and a dual point prove.

    Attributes:
        duals: Gives the dual point in the program's terms.
        objective: The value at `x`.
        magnitude: The sum of the sizes of its terms.
        violation: The worst relative violation of a constraint at `x`.
        bound: What the dual point proves; `-inf` if nothing.
        checked: False where the bound rests on an assumption, or is a solver's own.
        notes: That assumption.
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
    notes: tuple[str, ...] = ()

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
            notes=self.notes,
        )

    def _fault(self) -> str:
        if not self.is_feasible:
            return f"its point violates a constraint by {self.violation:.1e} (relative)"
        if math.isinf(self.bound):
            return "its dual point supports no bound"
        return f"its objective, {self.objective:.8g}, is {self.gap:.1e} from the checked bound"


def examine(form: StandardForm, x: Floats, multipliers: Floats, rough: bool = False) -> Evidence:
    """The point's value and violation, and the bound that the multipliers prove."""
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
        return Evidence(form, x, lambda: None, math.nan, 0.0, math.inf, -math.inf, rough)
    x = np.clip(x, form.lower, form.upper)
    curved = form.program.objective.curved_part()(x)
    objective = curved + float(form.cost @ x) + form.constant
    magnitude = curved + float(np.abs(form.cost) @ np.abs(x)) + abs(form.constant)

    dual = DualBound.of(form, x, multipliers * bool(form.largest_cost))
    allowed = max((ROUGH_GAP if rough else RELAXED_GAP) * abs(objective), resolution(magnitude))
    held = dual.slopes - dual.leftover
    own = slice(form.program.width)
    value = dual.intercept + least_on_box(held[own], form.lower[own], form.upper[own])
    value += float(dual.leftover @ x)
    bound = dual.proved(enough=value - _LOST_TO_SLOPES * allowed)
    duals = partial(form.duals, dual.z, held)
    evidence = Evidence(form, x, duals, objective, magnitude, _violation(form, x), bound, rough)
    if evidence.is_optimal or not _is_noise(dual):
        return evidence
    radius = 1 + np.abs(x)
    assumed = value - float(np.abs(dual.leftover) @ radius)
    guess = replace(evidence, bound=assumed, checked=False, notes=(ASSUMED,))
    return guess if guess.is_optimal else evidence


def _is_noise(dual: DualBound) -> bool:
    """Whether the leftover slopes are within tolerance, and none is a cost of its own."""
    form = dual.form
    terms = np.where(
        form.cost == 0, max(dual.terms.max(initial=0.0), form.largest_cost), dual.terms
    )
    for lift in form.lifts:
        terms[lift.columns] = terms[lift.columns].max()
    return bool((np.abs(dual.leftover) <= RELAXED * terms).all())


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
    """Farkas: without the objective, the multipliers bound 0 from below by a positive number."""
    if not (np.isfinite(ray).all() and ray.any()):
        return False
    aimless = replace(
        form, program=replace(form.program, objective=Quadratic()), cost=np.zeros(form.width)
    )
    ray = ray / np.abs(ray).max()
    # An interior-point method leaves every multiplier positive, even those that must be 0.
    ray = np.where(np.abs(ray) < RESOLUTION, 0.0, ray)
    origin = np.clip(0.0, form.lower, form.upper)
    whole = DualBound.of(aimless, origin, ray)
    # If the linear rows clash among themselves, what is left on the cones is only noise.
    of_rows = form.multipliers(form.duals(whole.z, np.zeros(form.width)).rows)
    return _is_positive(whole) or _is_positive(DualBound.of(aimless, origin, of_rows))


def _is_positive(dual: DualBound) -> bool:
    margin = INHERITED * float(np.abs(dual.z) @ np.abs(dual.form.offset)) + np.finfo(float).tiny
    return bool(dual.proved(enough=margin) >= margin)
