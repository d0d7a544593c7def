"""What the entry points share: checking arguments, reading the model, and reporting."""

import math
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._model.errors import ModelError, ModelWarning
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._read.advice import on_epsilons
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._solvers.registry import require


def check_whole(name: str, number: Any, least: int = 0) -> None:
    if not isinstance(number, Integral) or isinstance(number, bool) or number < least:
        raise ModelError(f"{name} must be a whole number from {least} up, not {number!r}.")


def check_nonnegative(name: str, number: Any, finite: bool = False) -> None:
    if not isinstance(number, Real) or not float(number) >= 0 or (finite and math.isinf(number)):
        raise ModelError(f"{name} must be a finite number from 0 up, not {number!r}.")


class Call:
    """One call of `relax` or `solve`, from its arguments to its result."""

    def __init__(self, model: Any, solver: str, time_limit: float | None) -> None:
        self._started = time.monotonic()
        self._time_limit = math.inf if time_limit is None else time_limit
        check_nonnegative("time_limit", self._time_limit)
        require(solver)
        self.parsed = read_with_indicators(model)
        self._warnings = on_epsilons(self.parsed)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return max(self._time_limit - self.elapsed, 0.0)

    def warn(self, messages: Iterable[str]) -> None:
        self._warnings += messages

    def warn_if_order_is_ignored(self, order: int) -> None:
        declared = self.parsed.declared
        if declared is not None and order > max([1, *(request.order for request in declared)]):
            self.warn(
                [
                    f"order={order} has no effect, because the model's own lifts and hulls are "
                    "used as they stand. Set the order on the CopositiveLift, or deactivate it."
                ]
            )

    def result(
        self,
        status: Status,
        solver: str,
        objective: float | None = None,
        bound: float | None = None,
        notes: Iterable[str] = (),
    ) -> Result:
        """`objective` and `bound` are those of the minimisation. Issues the warnings."""
        for message in self._warnings:
            warnings.warn(message, ModelWarning, stacklevel=3)

        def signed(number: float | None) -> float | None:
            if number is None or math.isinf(number):
                return None
            return float(self.parsed.sense * number) + 0.0

        return Result(
            status=status,
            objective=signed(objective),
            bound=signed(bound),
            solver=solver,
            time=self.elapsed,
            notes=(*notes, *self._warnings),
        )

    def contradiction(self) -> Result:
        note = "The linear constraints and bounds contradict each other; no solver was needed."
        return self.result(Status.INFEASIBLE, "presolve", notes=[note])


def with_binary_indicators(program: Program) -> Program:
    """An indicator stands for a binary even where it is declared continuous."""
    integer = program.integer.copy()
    indicators = program.steps.indicator
    integer[indicators] |= program.lower[indicators] < program.upper[indicators]
    return (
        program if np.array_equal(integer, program.integer) else replace(program, integer=integer)
    )
