"""The rows that limit how many steps are released, and what to do with steps that always hold."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, entry_rows
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.domain import least_on_box
from pyomo_stepcvx._numerics.tolerances import RELAXED

# Only the rows with the most indicators are read as budgets.
_MOST_ROWS = 20


@dataclass(frozen=True, eq=False)
class Allowance:
    """Steps on distinct indicators cannot all be released if their `weights` pass `allowed`."""

    weights: Floats
    allowed: float


def allowances(program: Program) -> list[Allowance]:
    """Every other term of a row is taken at its least, so a negative weight only adds room."""
    steps, rows = program.steps, program.rows
    if not len(rows):
        return []
    is_free = np.zeros(program.width, dtype=bool)
    is_free[steps.indicator] = True
    is_free &= program.integer & (program.lower == 0) & (program.upper == 1)
    counts = np.bincount(entry_rows(rows.matrix), is_free[rows.matrix.indices], len(rows))
    longest, found = np.argsort(-counts, kind="stable")[:_MOST_ROWS], []
    for row in longest[counts[longest] > 1]:
        coefficients = rows.matrix[[row]].toarray()[0]
        used = coefficients != 0
        reach = program.largest_values[used]
        size = np.abs(coefficients[used]) @ np.where(np.isfinite(reach), reach, 0.0)
        for slopes, side in ((coefficients, rows.upper[row]), (-coefficients, -rows.lower[row])):
            room = side - least_on_box(slopes, program.lower, program.upper)
            # Fifty times 1/500 is above 0.1, and one scenario too few would cut the optimum off.
            allowed = room + RELAXED * (size + abs(side))
            weights = (slopes * is_free)[steps.indicator] * np.where(steps.negated, -1, 1)
            if 0 <= allowed < weights.clip(0).sum():
                found.append(Allowance(weights.clip(0), float(allowed)))
    return found


def with_smaller_m(program: Program, big_m: Floats, stated: Bools) -> Program:
    """Steps whose M is not positive go. The `stated` ones, which imply the rest, stay as rows."""
    steps = replace(program.steps, big_m=np.minimum(program.steps.big_m, big_m))
    rows = LinearRows.stack([program.rows, LinearRows.nonpositive(steps.x[stated])])
    return replace(program, rows=rows, steps=steps[big_m > 0])
