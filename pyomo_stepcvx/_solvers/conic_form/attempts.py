"""Run a solver on a continuous program, and once more if its answer fails our checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.conic_form.evidence import Evidence, proves_infeasible
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm

# A point that is this nearly feasible shows the scale of the solution.
_GOOD_GUESS = 1e-3


@dataclass(frozen=True, eq=False)
class Attempt:
    """One run of a solver.

    Attributes:
        said: The solver's own name for how it ended.
        status: What that means, unless `evidence` proves a point optimal.
    """

    said: str
    status: Status
    evidence: Evidence | None = None


def infeasible_if_proved(said: str, form: StandardForm, ray: Floats) -> Attempt:
    if proves_infeasible(form, ray):
        return Attempt(said, Status.INFEASIBLE)
    return Attempt(f"{said}, without proof", Status.FAILED)


def best_of_two(
    solver: str,
    form: StandardForm,
    clock: Clock,
    attempt: Callable[[StandardForm, float, bool], Attempt],
) -> Solution:
    """`attempt(form, unit, safer)` solves with the objective divided by `unit`."""
    unit = form.largest_cost or 1.0
    last = Attempt("", Status.TIME_LIMIT)
    found: list[Evidence] = []
    for safer in (False, True):
        if clock.should_stop:
            break
        last = attempt(form, unit, safer)
        evidence = last.evidence
        found += [evidence] if evidence else []
        if safer or last.status is not Status.FAILED or (evidence and evidence.is_accurate):
            break
        if evidence and evidence.violation <= _GOOD_GUESS:
            # Solvers' tolerances are absolute below 1, so make the optimum about that large.
            unit = float(np.clip(abs(evidence.objective), 1e-6 * unit, 1e6 * unit))
            form = form.rescaled(evidence.x)
    if last.status in (Status.INFEASIBLE, Status.UNBOUNDED) and not any(
        evidence.is_feasible for evidence in found
    ):
        return Solution(Status.INTERRUPTED if clock.interrupted else last.status, solver)
    stopped = clock.should_stop or last.status is Status.TIME_LIMIT
    otherwise = clock.stop_status if stopped else Status.FAILED
    reason = f"Solver {solver!r} ended with status {last.said}"
    if not found:
        return Solution(otherwise, solver, notes=() if stopped else (f"{reason}.",))
    best = min(found, key=lambda evidence: (evidence.gap, -evidence.bound))
    solution = best.solution(solver, otherwise, reason)
    return replace(solution, status=Status.INTERRUPTED) if clock.interrupted else solution
