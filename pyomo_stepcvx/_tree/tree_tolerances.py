"""The tree's tolerances. Rows have unit length, and curved directions have unit curvature."""

MARGIN = 1e-13
"""Every bound is lowered by this share of the sizes of its terms, some hundreds of roundings."""

DEPENDENT = 1e-10
"""Rows that are this near to being combinations of each other are so, but for rounding."""

SATISFIED = 1e-9
"""A row on binaries alone, or a constant one, may be violated by this share of its terms."""

CONVERGED = 1e-11
"""A leaf is solved when its rows hold, and those with a multiplier bind, to this share."""

NOISE = 1e-15
"""The error in a sum, as a share of its terms."""

DAMPING = 1e-11
"""Newton's matrix gains this share of its diagonal, since hard rows may be dependent."""

NO_CURVATURE = 1e-40
"""Stands for a zero on the diagonal of Newton's matrix, or for a price of zero."""

PROXIMAL = 1e-4
"""The curvature lent to flat directions until hard rows hold them."""

WIDENING = 1e-6
"""A range derived from a node's ellipsoid is widened by this share."""

NEARLY_FLAT = 1e-7
"""A direction with this share of the largest curvature or slope is treated as flat."""

PARALLEL_DIGITS = 13
"""Rows that agree to this many decimals are parallel."""
