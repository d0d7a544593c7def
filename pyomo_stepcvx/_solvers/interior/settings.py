"""The native solver's parameters."""

from __future__ import annotations

import time
from dataclasses import dataclass
from numbers import Integral, Real

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._solvers.interior.cost import SIDES
from pyomo_stepcvx._solvers.options import Options


@dataclass(frozen=True)
class Settings:
    """What the caller decides.

    Attributes:
        tolerance: On the relative gap and the relative residuals.
        side: One of `SIDES`, or None to choose by cost.
        deadline: A time on `time.monotonic`.
    """

    tolerance: float
    max_iterations: int
    side: str | None
    deadline: float
    tee: bool

    @staticmethod
    def of(options: Options) -> Settings:
        given = dict(options.settings)
        tolerance = given.pop("tolerance", 1e-3 if options.rough else 1e-6)
        iterations, side = given.pop("max_iterations", 200), given.pop("side", None)
        if given:
            raise ModelError(
                f"The native solver has no option {next(iter(given))!r}. "
                "Choose from 'tolerance', 'max_iterations' and 'side'."
            )
        if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
            raise _bad_value("tolerance", tolerance, "a number between 0 and 1")
        if not (isinstance(iterations, Integral) and int(iterations) > 0):
            raise _bad_value("max_iterations", iterations, "a positive integer")
        if side not in (None, *SIDES):
            raise _bad_value("side", side, " or ".join(map(repr, SIDES)))
        deadline = time.monotonic() + options.time_limit
        return Settings(float(tolerance), int(iterations), side, deadline, options.tee)


def _bad_value(name: str, value: object, wanted: str) -> ModelError:
    return ModelError(f"The native solver's option {name!r} must be {wanted}, not {value!r}.")
