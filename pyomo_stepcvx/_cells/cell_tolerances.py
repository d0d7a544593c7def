"""The cell tree's tolerances. Each is a share of the terms that a number was added up from."""

ROW_MARGIN = 1e-13
"""A row or the objective is lowered by this: some hundreds of roundings."""

SUM_MARGIN = 1e-10
"""A sum over all rows is lowered by this, which covers the roundings of a million terms."""

BUDGET_MARGIN = 1e-9
"""A budget is raised by this, as it is in the check of a point."""

GRID = 2.0**-50
"""The ends of a cell's sides are multiples of this."""

LEAST_HALF_WIDTH = 2.0**-46
"""A side this short is not cut. Its rows change by less than their margin."""

TINY_HALF_WIDTH = 2.0**-24
"""A cell this small that is still open is likely to hold a degenerate corner."""

EVENNESS = 1e-4
"""The share of a sphere that is added to the rows' directions, so that no axis runs away."""

HOLDING = 1e-10
"""The search for a conflict takes a row for met if it misses by this share of the distances."""

IN_THE_SPAN = 1e-16
"""A row of unit length whose squared distance from the span of others is this, lies in it."""
