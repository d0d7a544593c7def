"""Programs that need no solver, and that some solvers reject."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._solvers.adapters.integer_results import whole_bounds
from pyomo_stepcvx._solvers.conic_form.cone_blocks import UPPER_BY_COLUMNS
from pyomo_stepcvx._solvers.conic_form.evidence import examine
from pyomo_stepcvx._solvers.conic_form.standard_form import standard_form


def solve_by_inspection(program: Program, solver: str) -> Solution | None:
    """The answer if some bounds cross or there are no variables; otherwise `None`."""
    rows = program.all_rows
    if _cross(*whole_bounds(program)) or _cross(rows.lower, rows.upper):
        return Solution(Status.INFEASIBLE, solver, checked=True)
    if program.width or program.lifts:
        return None
    form = standard_form(program, UPPER_BY_COLUMNS)
    evidence = examine(form, np.zeros(0), np.zeros(len(form.offset)))
    if not evidence.is_feasible:
        return Solution(Status.INFEASIBLE, solver, checked=True)
    return evidence.solution(solver, Status.OPTIMAL, "")


def without_objective(program: Program) -> Program:
    lifts = tuple(
        replace(lift, forms={key: form for key, form in lift.forms.items() if key != OBJECTIVE})
        for lift in program.lifts
    )
    return replace(program, objective=Quadratic(), lifts=lifts)


def _cross(lower: Floats, upper: Floats) -> bool:
    """Sides that cross only by rounding are left to the solver's tolerance."""
    slack = CANCELLED * np.minimum(np.abs(lower), 1e30)
    return bool(((lower - slack > upper) | (lower == np.inf) | (upper == -np.inf)).any())
