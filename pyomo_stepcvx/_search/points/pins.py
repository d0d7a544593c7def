"""The variables that an indicator switches off: supports, buy-ins, and the shifts of outliers."""

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.tolerances import INHERITED
from pyomo_stepcvx._search.structure import Structure

# With more such variables than this, a QP on those that are switched on is far quicker.
_WIDE = 120


@dataclass(frozen=True, eq=False)
class Pins:
    """Each of `variables` is at its value while its indicator enforces its rows.

    Once that releases them, the variable may lie between `lower` and `upper`.
    """

    variables: Ints
    indicators: Ints
    values: Floats
    lower: Floats
    upper: Floats

    @staticmethod
    def of(structure: Structure) -> "Pins":
        program, steps = structure.program, structure.program.steps
        single = (np.diff(steps.x.matrix.indptr) == 1) & ~steps.mirrored
        first = steps.x.matrix.indptr[:-1][single]
        column, slope = steps.x.matrix.indices[first], steps.x.matrix.data[first]

        def box(room: Floats | float) -> tuple[Floats, Floats]:
            lower, upper = program.lower.copy(), program.upper.copy()
            end = (room - steps.x.offset[single]) / slope
            np.maximum.at(lower, column[slope < 0], end[slope < 0])
            np.minimum.at(upper, column[slope > 0], end[slope > 0])
            return lower, upper

        (lower, upper), (least, most) = box(0.0), box(steps.big_m[single])
        owner = np.full(program.width, -1)
        owner[column] = steps.indicator[single]
        owner[column[owner[column] != steps.indicator[single]]] = -1
        pinned = np.flatnonzero((owner >= 0) & ~program.integer & (upper - lower <= INHERITED))
        return Pins(pinned, owner[pinned], lower[pinned], least[pinned], most[pinned])


def has_wide_support(structure: Structure) -> bool:
    """Whether there are many indicators, and switching a variable off is all that most do."""
    indicators = len(np.unique(Pins.of(structure).indicators))
    return indicators > max(_WIDE, structure.indicators / 2)
