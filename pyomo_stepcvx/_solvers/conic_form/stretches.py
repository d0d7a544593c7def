"""Larger units for variables that may end up far away, since residuals are absolute."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.domain import implied_box
from pyomo_stepcvx._numerics.tolerances import FAINT
from pyomo_stepcvx._presolve.far_sides import FAR_SIDE, WithoutFarSides
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm
from pyomo_stepcvx._solvers.options import Options


def stretches(form: StandardForm, unit: float, options: Options) -> Floats:
    """A unit for each of the form's variables, given that of the objective. Most are 1."""
    program, near, units = form.program, options.near, np.ones(form.width)
    own = units[: program.width]
    if WithoutFarSides.of(program) is not None:
        own[:] = _to_far_sides(form)
    is_lost = near is None or (near.status is Status.OPTIMAL and not near.checked)
    if options.careful and is_lost and not program.lifts:
        own[:] = np.maximum(own, _to_faint_terms(form, unit))
    return units


def _to_far_sides(form: StandardForm) -> Floats:
    """Such sides are given only once they are known to bind, and a flat variable goes there."""
    program = form.program
    lower, upper = np.abs(implied_box(program))
    cost = form.cost[: program.width]
    reach = np.where(cost < 0, upper, np.where(cost > 0, lower, np.maximum(lower, upper)))
    reach[np.concatenate([program.objective.rows, *(lift.columns for lift in program.lifts)])] = 1
    return np.where((reach > FAR_SIDE) & (reach < np.inf), reach, 1.0)


def _to_faint_terms(form: StandardForm, unit: float) -> Floats:
    """How far a variable must go for its faint coefficients to count, if its costs let it."""
    program, faint = form.program, np.zeros(form.program.width)
    matrix = program.all_rows.matrix
    sizes = np.abs(matrix.data)
    np.maximum.at(faint, matrix.indices, sizes * (sizes < FAINT))
    squares = program.objective.matrix(program.width).diagonal()
    costs = np.maximum(np.sqrt(squares / unit), np.abs(form.cost[: program.width]) / unit)
    reach = np.abs(implied_box(program)).max(axis=0)
    return np.minimum(1 / np.where(faint > 0, np.maximum(faint, costs), 1.0), reach)
