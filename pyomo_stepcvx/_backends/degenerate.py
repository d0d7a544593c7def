"""Programs that need no solver, and that some solvers reject."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._backends.conic.certificate import examine
from pyomo_stepcvx._backends.conic.cones import UPPER_BY_COLUMNS
from pyomo_stepcvx._backends.conic.form import standard_form
from pyomo_stepcvx._backends.integers import whole_bounds
from pyomo_stepcvx._core.functions import Floats, Quadratic
from pyomo_stepcvx._core.lift import OBJECTIVE
from pyomo_stepcvx._core.program import Program
from pyomo_stepcvx._core.solution import Solution, Status


def solve_by_inspection(program: Program, solver: str) -> Solution | None:
    """The answer if some bounds cross or there are no variables; otherwise `None`."""
    rows = program.all_rows
    if _cross(*whole_bounds(program)) or _cross(rows.lower, rows.upper):
        return Solution(Status.INFEASIBLE, solver)
    if program.width or program.lifts:
        return None
    form = standard_form(program, UPPER_BY_COLUMNS)
    evidence = examine(form, np.zeros(0), np.zeros(len(form.offset)))
    if not evidence.is_feasible:
        return Solution(Status.INFEASIBLE, solver)
    return evidence.solution(solver, Status.OPTIMAL, "")


def without_objective(program: Program) -> Program:
    lifts = tuple(
        replace(lift, forms={key: form for key, form in lift.forms.items() if key != OBJECTIVE})
        for lift in program.lifts
    )
    return replace(program, objective=Quadratic(), lifts=lifts)


def _cross(lower: Floats, upper: Floats) -> bool:
    """Sides that cross only by rounding are left to the solver's tolerance."""
    slack = 1e-12 * np.minimum(np.abs(lower), 1e30)
    return bool(((lower - slack > upper) | (lower == np.inf) | (upper == -np.inf)).any())
