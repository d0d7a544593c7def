"""Run a solver on a continuous program, and once more if its answer fails our checks."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._backends.conic.certificate import Evidence
from pyomo_stepcvx._backends.watch import Watch
from pyomo_stepcvx._core.solution import Solution, Status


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


def best_of_two(
    solver: str, unit: float, watch: Watch, attempt: Callable[[float, bool], Attempt]
) -> Solution:
    """`attempt(unit, safer)` solves with the objective divided by `unit`."""
    last = Attempt("", Status.TIME_LIMIT)
    found: list[Evidence] = []
    for safer in (False, True):
        if watch.should_stop:
            break
        last = attempt(unit, safer)
        if evidence := last.evidence:
            found.append(evidence)
            if evidence.is_accurate:
                break
            # Solvers' tolerances are absolute below 1, so make the optimum about that large.
            if evidence.is_feasible:
                unit = float(np.clip(abs(evidence.objective), 1e-6 * unit, 1e6 * unit))
        if last.status is not Status.FAILED:
            break
    if last.status in (Status.INFEASIBLE, Status.UNBOUNDED) and not any(
        evidence.is_feasible for evidence in found
    ):
        return Solution(Status.INTERRUPTED if watch.interrupted else last.status, solver)
    stopped = watch.should_stop or last.status is Status.TIME_LIMIT
    otherwise = watch.stop_status if stopped else Status.FAILED
    reason = f"Solver {solver!r} ended with status {last.said}"
    if not found:
        return Solution(otherwise, solver, notes=() if stopped else (f"{reason}.",))
    best = min(found, key=lambda evidence: (evidence.gap, -evidence.bound))
    solution = best.solution(solver, otherwise, reason)
    return replace(solution, status=Status.INTERRUPTED) if watch.interrupted else solution
