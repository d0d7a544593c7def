"""Every tolerance of the low-rank engine."""

DEFINITE = 1e-10
"""The least pivot of the objective's curvature, as a share of its diagonal entry."""
LIFTED_AWAY = 1e-11
"""A row that is this much shorter in the lift than outside it is a constant there."""
CONSTANT_ROW = 1e-9
"""By how much such a constant may miss its side, as a share of its terms."""

CANCELLATION = 1e-3
"""The gap is relative to the objective, but to no less than this share of its terms."""
LEAST_SIZE = 1e-9
"""Nor to less than this share of what one unit of the lift costs."""
SHRINKAGES = (1e-10, 0.9)
"""The range of shares by which multipliers are shrunk in search of the best bound."""
RIDGE_SHARE = 0.1
"""The share of the tolerance that is spent on making `Y` definite."""
NEAR_ENOUGH = 5
"""After a stall, the best iterate still counts if it is within this multiple of the tolerance."""

SAMPLE_ACCURACY = 0.1
"""To which a sample of the rows is solved, as a start. More would only fit the sample's noise."""
LEAST_CURVATURE = 0.005
"""What the preconditioner assumes at least, as a share of the objective's curvature."""
IDLE_COLUMN = 1e-4
"""A column of `V` with less than this share of the largest one's square is idle."""
REVIVED_COLUMN = 1e-5
"""The least such share with which a warm start begins."""
MERIT_NOISE = 1e-13
"""A change in the merit function below this share of its terms may be rounding error."""
SINGLE_NOISE = 1e-7
"""The same in single precision."""
SINGLE_MARGIN = 5
"""Single precision is given up when the gradient is only this many times its rounding error."""
TINY = 1e-150
"""Keeps a denominator from zero. Its square is still a normal number."""
