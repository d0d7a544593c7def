"""Which programs the native solver takes, and which of them it should be given."""

import numpy as np

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._solvers.interior.cost import PAIRS_TAKEN_WHOLE, SIDES, Shape


def refusal(program: Program) -> str | None:
    """Why `program` is outside the native solver's scope, or None if it is inside."""
    if not program.lifts:
        return "the model has no lift"
    if program.integer.any():
        return "the model has integer variables"
    if len(program.cones):
        return "the model has second-order cones"
    if not all(function.is_linear for function in program.functions.values()):
        return "a quadratic term is outside the lift"
    uses = np.bincount(
        np.concatenate([lift.columns for lift in program.lifts]), None, program.width
    )
    if uses.max(initial=0) > 1:
        return "two lifts share a variable"
    for lift in program.lifts:
        if uses[lift.indicator].any():
            return "an indicator is itself a lifted variable"
        singles = lift.subsets[0] if lift.subsets else np.zeros((0, 1))
        if not np.array_equal(singles, np.arange(len(lift.factor))[:, None]):
            return "a lifted row has no cone of its own"
    return None


def preferred(program: Program) -> bool:
    """Whether the native solver takes `program`, and is expected to be faster than Clarabel."""
    if refusal(program):
        return False
    shape = Shape.of(program)
    working = shape.with_working_set()
    iteration = working.common_seconds + min(map(working.seconds, SIDES))
    # The rounds of a working set take about four times the iterations of one solve.
    rounds = 4 if shape.pairs > PAIRS_TAKEN_WHOLE else 1
    return rounds * iteration < _clarabel_seconds(program, shape)


def _clarabel_seconds(program: Program, shape: Shape) -> float:
    """Clarabel's time for one of our iterations. It writes out each `Y`'s block and every square.

    Unlike us, it keeps several lifts apart.
    """
    seconds = 3e-4 + 4e-6 * (shape.steps + 5 * shape.crosses) + 3e-6 * (shape.inner + shape.border)
    for lift in program.lifts:
        entries = lift.size * (lift.size + 1) // 2
        share = len(lift.factor) / max(shape.steps, 1)
        dense_rows = len(lift.factor) + share * shape.crosses + len(lift.products)
        seconds += 2e-7 * dense_rows * entries + 2e-10 * entries**2 * (dense_rows + entries)
    return seconds
