"""Move a quadratic objective into a constraint, for a solver that wants it as a cone."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution


def with_epigraph(program: Program) -> Program:
    """Minimise `s t + c'v` with `v'Qv / s <= t`, in a last variable and a last quadratic."""
    objective = program.objective
    if objective.is_linear:
        return program
    t = Quadratic(linear_columns=np.array([program.width]), linear_values=np.ones(1))
    size = _size(objective)
    return replace(
        program.with_variables(np.full(1, -np.inf), np.full(1, np.inf)),
        objective=Quadratic.total([objective.affine_part(), t * size]),
        quadratics=(
            *program.quadratics,
            Quadratic.total([objective.curved_part() * (1 / size), t * -1]),
        ),
    )


def epigraph_point(program: Program, point: Floats) -> Floats:
    """A point of `program` as one of `with_epigraph(program)`."""
    objective = program.objective
    if objective.is_linear:
        return point
    return np.r_[point, objective.curved_part()(point) / _size(objective)]


def without_epigraph(program: Program, solution: Solution) -> Solution:
    """A solution of `with_epigraph(program)` as one of `program`."""
    if program.objective.is_linear or solution.point is None or solution.objective is None:
        return solution
    point, t = solution.point[:-1], solution.point[-1]
    slack = _size(program.objective) * t - program.objective.curved_part()(point)
    objective = float(solution.objective - slack)
    duals = solution.duals
    return replace(
        solution,
        point=point,
        objective=objective,
        bound=None if solution.bound is None else min(solution.bound, objective),
        duals=duals and replace(duals, bounds=duals.bounds[:-1], quadratics=duals.quadratics[:-1]),
    )


def _size(objective: Quadratic) -> float:
    return float(objective.values.max())
