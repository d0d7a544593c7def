"""What the entry points share: checking arguments, reading the model, and reporting."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_stepcvx._api.result import Result, termination
from pyomo_stepcvx._model.errors import ModelError, ModelWarning
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._read.advice import on_epsilons
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._solvers.registry import Solver


def check_whole(name: str, number: Any, least: int = 0) -> None:
    if not isinstance(number, Integral) or isinstance(number, bool) or number < least:
        raise ModelError(f"{name} must be a whole number from {least} up, not {number!r}.")


def check_nonnegative(name: str, number: Any, finite: bool = False) -> None:
    if not isinstance(number, Real) or not float(number) >= 0 or (finite and math.isinf(number)):
        raise ModelError(f"{name} must be a finite number from 0 up, not {number!r}.")


class Call:
    """One call of `relax` or `solve`, from its arguments to its result."""

    def __init__(
        self,
        solver: str,
        time_limit: float | None,
        threads: int | None,
        options: Mapping[str, Any] | None,
    ) -> None:
        self._started = time.monotonic()
        check_nonnegative("time_limit", math.inf if time_limit is None else time_limit)
        check_whole("threads", 1 if threads is None else threads, least=1)
        if not isinstance(options, Mapping | None):
            raise ModelError(f"options must be a dict of the solver's options, not {options!r}.")
        self.clock = Clock(math.inf if time_limit is None else time_limit)
        self.solver = Solver.named(solver, threads, options)
        self.parsed: ParsedModel
        self.warnings: list[str] = []

    def read(self, model: Any) -> ParsedModel:
        """Raises `TimeoutError` if the time runs out."""
        self.parsed = read_with_indicators(model, self.clock)
        self.warn(on_epsilons(self.parsed))
        return self.parsed

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def warn(self, messages: Iterable[str]) -> None:
        self.warnings += messages

    def issue_warnings(self, stacklevel: int) -> None:
        """`stacklevel` counts from the caller, as for `warnings.warn`."""
        for message in self.warnings:
            warnings.warn(message, ModelWarning, stacklevel=stacklevel + 1)

    def warn_if_order_is_ignored(self, order: int) -> None:
        declared = self.parsed.declared
        if declared is not None and order > max([1, *(request.order for request in declared)]):
            self.warn(
                [
                    f"order={order} has no effect, because the model's own lifts and hulls are "
                    "used as they stand. Set the order on the CopositiveLift, or deactivate it."
                ]
            )

    def reported(self, value: float | None, unit: float) -> float | None:
        """A value of the scaled program, whose objective is in `unit`, as the user's."""
        if value is None or math.isinf(value):
            return None
        return float(self.parsed.reported(unit * value)) + 0.0

    def result(
        self,
        solution: Solution,
        unit: float = 1.0,
        resolution: float = 0.0,
        stopped_by: Status | None = None,
    ) -> Result:
        """The outcome of the scaled program, in the user's terms. Issues the warnings."""
        self.issue_warnings(stacklevel=3)
        objective = self.reported(solution.objective, unit)
        if solution.objective is not None and objective is not None:
            ends = (
                self.parsed.reported(unit * (solution.objective + d))
                for d in (-resolution, resolution)
            )
            resolution = max(abs(float(end) - objective) for end in ends)
        repairs = self.parsed.repairs if hasattr(self, "parsed") else []
        return Result(
            status=solution.status,
            objective=objective,
            bound=self.reported(solution.bound, unit),
            solver=solution.solver,
            time=self.elapsed,
            notes=(*solution.notes, *(repair.sentence for repair in repairs), *self.warnings),
            checked=solution.checked and all(repair.is_charged for repair in repairs),
            nodes=solution.nodes,
            resolution=0.0 if objective is None else resolution,
            termination_condition=termination(solution, stopped_by),
        )

    def out_of_time(self) -> Solution:
        note = "Time ran out before any solver began, so no feasible point was found."
        return Solution(Status.TIME_LIMIT, self.solver.name, notes=(note,))


CONTRADICTORY = Solution(
    Status.INFEASIBLE,
    "presolve",
    notes=("The linear constraints and bounds contradict each other; no solver was needed.",),
    checked=True,
)


def with_binary_indicators(program: Program) -> Program:
    """An indicator stands for a binary even where it is declared continuous."""
    integer = program.integer.copy()
    indicators = program.steps.indicator
    integer[indicators] |= program.lower[indicators] < program.upper[indicators]
    return (
        program if np.array_equal(integer, program.integer) else replace(program, integer=integer)
    )
