"""The interior-point method's options, and every one of its tolerances."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._solvers.options import Options

SIDES = ("row", "variable")
"""The two Newton systems, by what indexes their matrix: the rows, or the entries of `Y`."""

# When a solve ends.
TOLERANCE, ROUGH_TOLERANCE = 1e-6, 1e-3
"""The default limit on the relative gap and residuals, and the one for `Options.rough`."""
NEAR_ENOUGH = 5
"""After a stall, the best iterate still counts if it is within this multiple of the tolerance."""
REPORTED_ACCURACIES = (3e-2, 3e-3, 3e-4, 3e-5)
"""Those at which `Options.on_iterate` is called."""
GAP_TO_TERMS, GAP_TO_COSTS = 1e-3, 1e-4
"""An objective counts as at least these shares of its own terms and of its least cost."""
SMALLEST_ROW = 1e-6
"""A residual is relative to its row's terms, plus this share of the row's natural size."""
LEAST_RESIDUAL = 1e-16
"""Shrinking the first residuals below this share is no longer progress."""

# Bounds and proofs.
SHRINKAGES = (0.0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 0.9, 1.0)
"""The shares by which multipliers are shrunk, in turn, to make the dual slack definite."""
DUAL_FEASIBLE = 1e-8
"""The share of the first dual residual below which the dual value serves as an estimate."""
RUNAWAY = 1e16
"""An iterate whose `Y` has grown this large is that of an infeasible problem, and no estimate."""
PROOF_TO_TERMS = 1e-9
"""A proof of infeasibility must exceed this share of the terms that cancel in it."""

# Linear rows in a lift's coordinates.
ELIMINATED = 1e-11
"""A row that shrinks to this share of its length is an equality that the basis has solved."""
ROUNDING_IN_BASIS = 1e-4
"""This share of a row's length counts among its constants, as the basis is not exact."""

# The start.
CONDITION = 1e-10
"""The least eigenvalue, at a unit diagonal, of an objective that can shape the first `Y`."""
FLAT_CURVATURE, NO_COST = 1e-14, 1e-15
"""Curvatures and costs below these shares of the largest say nothing about scale."""
ROW_RIDGE, METRIC_RIDGE = 1e-4, 1e-8
"""What makes the rows' Gram matrix, and then the stand-in for the objective, definite."""

# Newton steps.
RIDGES = (2e-15, 1e-13, 1e-11, 1e-8)
"""The shares by which a diagonal is raised, in turn, until Cholesky's method goes through."""
CONE_RIDGE = 1e-14
"""The same for the Hessian of the small cones, where it is always added."""
STEP_ACCURACY = 1e-6
"""That of the eigenvalue which decides how far a step may go."""
REFINE_FROM_GAP, REFINE_OUTSIDE = 1e-3, (1e-6, 1e2)
"""Directions are refined below this relative gap, or outside these multiples of the first gap."""
REFINED, WORST_DIRECTION = 1e-3, 0.1
"""As shares of the gap: the error at which refinement ends, and at which the system is changed."""
SINGLE_PRECISION_UNTIL = 1e-5
"""The relative gap below which single precision will not do."""
LAGGING_RESIDUAL = 1e-3
"""Short steps suggest infeasibility while the residuals shrink less than this times the gap."""


@dataclass(frozen=True)
class Settings:
    """What the caller decides.

    Attributes:
        tolerance: On the relative gap and the relative residuals.
        side: One of `SIDES`, or None to choose by cost.
    """

    tolerance: float
    max_iterations: int
    side: str | None
    tee: bool

    @staticmethod
    def of(options: Options) -> Settings:
        given = dict(options.settings)
        tolerance = given.pop("tolerance", ROUGH_TOLERANCE if options.rough else TOLERANCE)
        iterations, side = given.pop("max_iterations", 200), given.pop("side", None)
        if given:
            raise ModelError(
                f"The native solver has no option {next(iter(given))!r}. "
                "Choose from 'engine', 'tolerance', 'max_iterations' and 'side'."
            )
        if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
            raise _bad_value("tolerance", tolerance, "a number between 0 and 1")
        if not (isinstance(iterations, Integral) and int(iterations) > 0):
            raise _bad_value("max_iterations", iterations, "a positive integer")
        if side not in (None, *SIDES):
            raise _bad_value("side", side, " or ".join(map(repr, SIDES)))
        return Settings(float(tolerance), int(iterations), side, options.tee)


def _bad_value(name: str, value: object, wanted: str) -> ModelError:
    return ModelError(f"The native solver's option {name!r} must be {wanted}, not {value!r}.")
