"""Which programs the native solver takes, and which of them it should be given."""

import numpy as np

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._solvers.interior.cost import Shape, clarabel_seconds
from pyomo_stepcvx._solvers.interior.settings import SIDES

_WARM_SHARE = 0.7
"""Of the iterations of a whole solve, those of a round that starts warm and ends early."""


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
    iteration = shape.common_seconds + min(map(shape.seconds, SIDES))
    # So many pairs come from the rounds over lazy subsets.
    share = _WARM_SHARE if shape.pairs > 150 else 1.0
    return share * iteration < clarabel_seconds(program, shape)
