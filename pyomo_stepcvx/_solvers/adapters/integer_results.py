"""What the mixed-integer back ends share: bounds on the way in, and checks on the way out."""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.feasibility import violation
from pyomo_stepcvx._numerics.gap import relative_gap
from pyomo_stepcvx._numerics.tolerances import CANDIDATE, LEAST_GAP, WHOLE
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt

SOLVER_INFINITY = 1e20
# A point this large was held back only by the solver's infinity.
_HUGE = 1e18


def whole_bounds(program: Program) -> tuple[Floats, Floats]:
    """The variables' bounds, rounded inwards on the integers."""
    lower = np.where(program.integer, np.ceil(program.lower - WHOLE), program.lower)
    return lower, np.where(program.integer, np.floor(program.upper + WHOLE), program.upper)


def in_user_units(value: float, unit: float) -> float:
    """A solver's objective or bound, with its stand-in for infinity made infinite."""
    return unit * value if abs(value) < SOLVER_INFINITY else math.copysign(math.inf, value)


def integer_solution(
    program: Program,
    solver: str,
    ending: Attempt,
    point: Floats | None,
    bound: float,
    gap: float,
    unit: float,
    clock: Clock,
    absolute_gap: float = 0.0,
) -> Solution:
    """The outcome of a branch-and-bound search, with its point checked and its gap recomputed.

    `unit` is what the objective was divided by, and so the scale of the solver's tolerances.
    """
    status = Status.INTERRUPTED if clock.interrupted else ending.status
    reason = f"Solver {solver!r} ended with status {ending.said}"
    if ending.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return Solution(status, solver)
    if status is Status.FAILED:
        return Solution(status, solver, notes=(f"{reason}.",))
    if point is not None and np.abs(point).max() >= _HUGE:
        note = f"{reason}, at values above {_HUGE:.0e}. The model may be unbounded."
        return Solution(status if clock.interrupted else Status.FAILED, solver, notes=(note,))
    known = bound if math.isfinite(bound) else None
    point = None if point is None else _checked(program, point[: program.width])
    if point is None:
        if status in (Status.OPTIMAL, Status.FEASIBLE):
            notes = (f"{reason}, but with no point that satisfies the constraints.",)
            return Solution(
                Status.FAILED, solver, bound=known, notes=notes, at_limit=ending.at_limit
            )
        return Solution(status, solver, bound=known)
    objective = program.objective(point)
    # The solver's own objective is off by its tolerance, in the unit that it was given.
    noise = LEAST_GAP * max(abs(objective), unit)
    if (
        status is not Status.INTERRUPTED
        and relative_gap(objective, bound, absolute_gap + 5 * noise) <= gap + 5 * LEAST_GAP
    ):
        status = Status.OPTIMAL
    elif status is Status.OPTIMAL:
        status = Status.FEASIBLE
    is_short = status is Status.FEASIBLE
    short = (f"{reason}, short of the requested gap.",) if is_short else ()
    known = None if known is None else min(known, objective)
    return Solution(
        status, solver, point, objective, known, notes=short, at_limit=is_short and ending.at_limit
    )


def _checked(program: Program, point: Floats) -> Floats | None:
    """The point with its integers rounded, unless that breaks a row with a large coefficient."""
    clipped = np.clip(point, program.lower, program.upper)
    rounded = np.where(program.integer, np.round(clipped) + 0.0, clipped)
    if np.abs(rounded - clipped).max(initial=0.0) > CANDIDATE:
        return None
    return next((v for v in (rounded, clipped, point) if violation(program, v) <= CANDIDATE), None)
