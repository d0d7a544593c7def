"""The objective `f = Σ squares u² + linear'(v, t, 1) / t` over a cell, where `u = v / t`."""

import math

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN
from pyomo_stepcvx._cells.kernels.boxes import t_range
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, CellProblem
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel


@inlined_kernel
def objective_floor(problem: CellProblem, linear: Floats, cell: Floats) -> float:
    """A value that `f` is never below: the least of `curved / t² + straight / t`."""
    t, half = problem.size - 1, CENTRE + problem.size
    curved, straight = 0.0, linear[t + 1]
    for j in range(t):
        centre, width = cell[CENTRE + j], cell[half + j]
        distance = max(abs(centre) - width, 0.0)
        curved += problem.squares[j] * distance * distance
        straight += linear[j] * centre - abs(linear[j]) * width
        straight -= ROW_MARGIN * problem.linear_noise[j] * (abs(centre) + width)
    curved *= 1 - ROW_MARGIN
    low, high = t_range(cell, problem.size)
    inverse = 1 / high
    if straight < 0:
        if curved == 0:
            return straight / low + linear[t]
        inverse = min(max(inverse, -straight / (2 * curved)), 1 / low)
    return (curved * inverse + straight) * inverse + linear[t]


@inlined_kernel
def objective_at_centre(problem: CellProblem, linear: Floats, cell: Floats) -> float:
    t = problem.size - 1
    inverse, value = 1 / cell[CENTRE + t], linear[t]
    for j in range(t):
        u = cell[CENTRE + j] * inverse
        value += (problem.squares[j] * u + linear[j]) * u
    return value


@inlined_kernel
def objective_tangent(
    problem: CellProblem, linear: Floats, cell: Floats, level: float, scale: float, tangent: Floats
) -> float:
    """A linear function of `(v, t)` that lies below `scale · t (f - level)` on the cell.

    Returns its value at the centre. `tangent` gets its change from there to each side.
    """
    t, half = problem.size - 1, CENTRE + problem.size
    inverse, value, curved, terms = 1 / cell[CENTRE + t], linear[t + 1], 0.0, 0.0
    for j in range(t):
        centre, width = cell[CENTRE + j], cell[half + j]
        pull = problem.squares[j] * centre * inverse
        curved += pull * centre * inverse
        value += (2 * pull + linear[j]) * centre
        terms += (2 * abs(pull) + problem.linear_noise[j]) * (abs(centre) + width)
        tangent[j] = (2 * pull + linear[j]) * width * scale
    along_t = linear[t] - curved - level
    tangent[t] = along_t * cell[half + t] * scale
    terms += (curved + abs(level)) * (cell[CENTRE + t] + cell[half + t])
    value = (value + along_t * cell[CENTRE + t] - ROW_MARGIN * terms) * scale
    return value if math.isfinite(value) else -math.inf
