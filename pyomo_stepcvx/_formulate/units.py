"""Units for the variables of a cone program, whose solvers' tolerances are absolute."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._formulate.hulls import inner_rows, typical_sizes
from pyomo_stepcvx._model.functions import Affine, Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._presolve.substitution import substitute

_LEFT_ALONE = 2.0**5


def natural_units(formulation: Formulation) -> Floats:
    """The size of each variable of `formulation.exact`, as its hulls and lifts see it.

    A size near 1 counts as 1. The others are powers of two, which scale without rounding.
    """
    exact, hulls = formulation.exact, formulation.hulls
    sizes = np.zeros(exact.width)
    if hulls:
        inner = inner_rows(exact.steps, hulls).scaled(1 / typical_sizes(exact, hulls)).matrix
        np.maximum.at(sizes, inner.indices, 1 / np.abs(inner.data))
    for lift in formulation.program.lifts:
        sizes[lift.columns] = np.linalg.norm(lift.basis, axis=1)
    sizes = np.minimum(sizes, exact.largest_values)
    sizes[exact.integer] = sizes[exact.steps.indicator] = 0
    odd = (sizes > _LEFT_ALONE) | ((sizes > 0) & (sizes < 1 / _LEFT_ALONE))
    return 2.0 ** np.log2(np.where(odd, sizes, 1.0)).round()


def in_units(program: Program, units: Floats) -> Program:
    """`program`, which has no lifts, in the variables `v / units`."""
    expand = Affine.variables(np.arange(program.width), program.width).scaled(units)
    scaled = substitute(program, expand, np.ones(program.width, dtype=bool))
    return replace(scaled, lower=program.lower / units, upper=program.upper / units)


def from_units(solution: Solution, units: Floats) -> Solution:
    """A solution of the program `in_units`, as one of the program itself."""
    point, duals = solution.point, solution.duals
    return replace(
        solution,
        point=None if point is None else point * units,
        duals=duals and replace(duals, bounds=duals.bounds / units),
    )
