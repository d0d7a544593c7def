"""Where a program uses each of its variables."""

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program


def curved_variables(program: Program) -> Bools:
    curved = np.zeros(program.width, dtype=bool)
    for function in program.functions.values():
        curved[function.rows] = True
    return curved


def linear_variables(program: Program) -> Bools:
    """Continuous ones that only linear rows, steps and the objective's linear part may use."""
    linear = ~program.integer & (program.lower < program.upper) & ~curved_variables(program)
    linear[program.cones.entries.matrix.indices] = linear[program.steps.indicator] = False
    for quadratic in program.quadratics:
        linear[quadratic.linear_columns] = False
    return linear


def count_locks(program: Program) -> dict[int, Ints]:
    """For a rise (1) and a fall (-1) of each variable, how many rows and functions may suffer.

    Cones are not counted, and nor is a binary's use as an indicator.
    """
    locks = {direction: np.zeros(program.width, dtype=np.intp) for direction in (1, -1)}

    def lock(columns: Ints, slopes: Floats) -> None:
        for direction, count in locks.items():
            np.add.at(count, columns[direction * slopes > 0], 1)

    rows, row = program.rows.matrix, entry_rows(program.rows.matrix)
    for sign, limit in ((1, program.rows.upper), (-1, program.rows.lower)):
        lock(rows.indices, sign * rows.data * np.isfinite(limit)[row])
    lock(program.steps.x.matrix.indices, program.steps.x.matrix.data)
    for function in program.functions.values():
        lock(function.linear_columns, function.linear_values)
        for sign in (1, -1):
            lock(function.rows, np.full(len(function.rows), sign))
    return locks
