"""Every tolerance of the reader and of its advice."""

SOLVER_TOLERANCE = 1e-6
"""The violation of a row that solvers accept by default, in the row's own units."""

SMALLEST_EPSILON = 1e-14
"""An offset below this is rounding error, and not an attempt at a strict inequality."""

WRITTEN_ALIKE = 1e-12
"""Numbers that the user computed apart, and that differ by this share, were meant to be equal."""

IMPLIED_M = 1e-9
"""An M within this share of what the bounds allow cuts nothing off."""

BINDING_M = 1e-5
"""A row within this share of its M is at it."""

INSIDE_CONDITION = 1e-12
"""How far inside an `Expr_if` condition a point is put, as a share of the condition's terms."""

ROUNDED_EIGENVALUE = 1e-3
"""At unit diagonal, a negative eigenvalue within this share of the largest is from rounding."""
