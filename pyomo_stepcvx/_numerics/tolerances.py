"""The tolerances that decide what the user is told. `docs/numerics.md` lists them too.

None is in the user's units. Each is a share of something that scales with the model: the size of
a constraint, the objective, or the terms that a number was added up from.
"""

# Feasibility, as a share of the size of a constraint. See `feasibility.py`.
FEASIBLE = 1e-7
"""A point that `solve` returns."""
FEASIBLE_AT_ZERO = 1e-9
"""The same for a linear row, if that is more than `FEASIBLE` of its terms at the point."""
RELAXED = 1e-6
"""A point of a relaxation, and the residual of its multipliers."""
CANDIDATE = 2e-5
"""A point from an integer solver, which is solved for again before it is returned."""
ROUGH = 1e-4
"""A point of a relaxation that only guides a heuristic."""
NEARLY_FEASIBLE = 1e-3
"""A point that fails, but shows how large the optimum is."""

# The gap, as a share of the objective's value. See `gap.py`.
DEFAULT_GAP = 1e-4
"""What `solve` proves unless it is asked for more or less."""
LEAST_GAP = 1e-6
"""A smaller `gap` is raised to this, which is about what solvers can deliver."""
RELAXED_GAP = 1e-5
"""A relaxation counts as solved."""
ROUGH_GAP = 1e-3
"""The same, for one that only guides a heuristic."""
CONTRADICTION = 2e-5
"""A bound that passes a verified point by more than this is wrong."""
AGREEMENT = 1e-3
"""A decomposition whose bound passes its lift's by more than this is wrong."""
RESOLUTION = 1e-8
"""Values closer than this share of the objective's terms are not told apart."""
SQUARES_RESOLUTION = 1e-12
"""The same share of squares that are large only in our units, and not at the point."""

# Floating point, as a share of the terms that were added up.
ROUNDING = 1e-14
"""The error of one sum."""
CANCELLED = 1e-13
"""A sum this small is zero."""
HIDDEN_COST = 1e-3
"""The most of any cost that a slope may be and still count as zero, whatever its terms."""
INHERITED = 1e-9
"""The error of a number that has been through a solver or a factorisation."""
FLAT = 1e-10
"""An eigenvalue of a matrix with unit diagonal that is zero."""
SINGULAR = 1e-11
"""A singular value of a matrix with unit rows that is zero."""
NEGLIGIBLE = 1e-6
"""A term that may be left out, where that only weakens a bound or a guess."""
FAINT = 1e-5
"""A coefficient of a unit row that a solver may not see."""
WHOLE = 1e-9
"""A bound of an integer variable that is this close to a whole number is that number."""

# Lifts.
MOVES = 1e-7
"""A unit direction that changes a unit row by less than this leaves it alone."""
SUBSET_VIOLATION = 1e-5
"""A subset that was left out is added once it is violated by this share."""
PRODUCT_VIOLATION = 1e-7
"""The same for a product of two bounds."""
