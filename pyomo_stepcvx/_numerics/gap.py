"""The one definition of the gap between a point's objective and a bound."""

import math

from pyomo_stepcvx._numerics.tolerances import RESOLUTION


def resolution(terms: float) -> float:
    """The least difference that a scaled objective can show, where its terms are this large.

    An optimum of 0 is reached only to within rounding, so no relative gap ever closes there.
    """
    return RESOLUTION * max(terms, 1.0)


def relative_gap(objective: float, bound: float, resolution: float = 0.0) -> float:
    """`|objective - bound| / |objective|`, or 0 if the two are within `resolution`."""
    difference = abs(objective - bound)
    if objective == bound or difference <= resolution:
        return 0.0
    return difference / abs(objective) if 0 < abs(objective) < math.inf else math.inf
