"""The objective `f(u) = Σ squares u² + linear'u` over a cell, where `u = v / t`."""

import math

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel


@inlined_kernel
def objective_floor(problem: CellProblem, cell: Floats) -> float:
    """A value that `f` is never below: the least of `curved / t² + straight / t`."""
    t, half = problem.size - 1, CENTRE + problem.size
    curved = straight = 0.0
    for j in range(t):
        centre, width = cell[CENTRE + j], cell[half + j]
        curved += problem.squares[j] * max(abs(centre) - width, 0.0) ** 2
        straight += problem.linear[j] * centre - abs(problem.linear[j]) * width
        straight -= ROW_MARGIN * problem.linear_noise[j] * (abs(centre) + width)
    curved *= 1 - ROW_MARGIN
    inverse = 1 / (cell[CENTRE + t] + cell[half + t])
    if straight < 0:
        farthest = 1 / (cell[CENTRE + t] - cell[half + t])
        if curved == 0:
            return straight * farthest
        inverse = min(max(inverse, -straight / (2 * curved)), farthest)
    return (curved * inverse + straight) * inverse


@inlined_kernel
def objective_at_centre(problem: CellProblem, cell: Floats) -> float:
    t = problem.size - 1
    inverse, value = 1 / cell[CENTRE + t], 0.0
    for j in range(t):
        u = cell[CENTRE + j] * inverse
        value += (problem.squares[j] * u + problem.linear[j]) * u
    return value


@inlined_kernel
def objective_tangent(problem: CellProblem, cell: Floats, level: float, tangent: Floats) -> float:
    """A linear function of `(v, t)` that lies below `t (f - level)` on the cell.

    Returns its value at the centre. `tangent` gets its change from there to each side.
    """
    t, half = problem.size - 1, CENTRE + problem.size
    inverse, value, curved, terms = 1 / cell[CENTRE + t], 0.0, 0.0, 0.0
    for j in range(t):
        centre, width = cell[CENTRE + j], cell[half + j]
        pull = problem.squares[j] * centre * inverse
        curved += pull * centre * inverse
        value += (2 * pull + problem.linear[j]) * centre
        terms += (2 * abs(pull) + problem.linear_noise[j]) * (abs(centre) + width)
        tangent[j] = (2 * pull + problem.linear[j]) * width
    tangent[t] = -(curved + level) * cell[half + t]
    terms += (curved + abs(level)) * (cell[CENTRE + t] + cell[half + t])
    value -= (curved + level) * cell[CENTRE + t] + ROW_MARGIN * terms
    return value if math.isfinite(value) else -math.inf
