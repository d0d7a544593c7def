"""What a solver's objective is divided by.

This is a second scaling, and the mathematics needs it: the gap is a share of the optimum, solvers'
tolerances are absolute below 1, and no data show how large the optimum is before a first solve.
"""

from dataclasses import replace

from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm
from pyomo_stepcvx._solvers.options import Options

_RANGE_FOR_CONES = 1e6
_RANGE_FOR_INTEGERS = 1e4
_LARGEST_INCUMBENT = 100


def conic_unit(form: StandardForm, options: Options) -> float:
    """Makes the optimum about 1 where it is known, and otherwise the largest cost."""
    unit = form.largest_cost or 1.0
    if options.expected_objective is None:
        return unit
    return max(abs(options.expected_objective), unit / _RANGE_FOR_CONES)


def is_resolved(objective: float, options: Options) -> bool:
    """Whether a search with these options could tell an optimum of this size from its bound."""
    finest = branching_unit(replace(options, expected_objective=objective))
    return branching_unit(options) <= _LARGEST_INCUMBENT * finest


def branching_unit(options: Options) -> float:
    """Makes the incumbent at least 1, and not much more, since the optimum may be far below it."""
    if options.expected_objective is None:
        return 1.0
    size = abs(options.expected_objective)
    return max(min(size, 1.0), size / _LARGEST_INCUMBENT, 1 / _RANGE_FOR_INTEGERS)
