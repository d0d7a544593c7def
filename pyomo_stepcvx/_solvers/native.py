"""The native solver: the low-rank engine where that should be quicker, else interior point."""

from __future__ import annotations

import time
from dataclasses import replace

from pyomo_stepcvx._model.errors import ModelError, SolverError, TooLargeError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._solvers import interior
from pyomo_stepcvx._solvers.interior.cost import Shape
from pyomo_stepcvx._solvers.interior.settings import SIDES, Settings
from pyomo_stepcvx._solvers.interior.translation.merging import MergedLifts
from pyomo_stepcvx._solvers.low_rank.low_rank_run import (
    expected_seconds,
    has_start,
    solve_priced,
    step_seconds,
)
from pyomo_stepcvx._solvers.low_rank.pricing import OutOfScope, Pricing
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.row_span import RowSpan

_ENGINES = ("low_rank", "interior")
_INTERIOR_ITERATIONS = 16
_LEAST_STEPS, _MOST_STEPS = 300, 3000


def refusal(program: Program) -> str | None:
    """Why `program` is outside the native solver's scope, or None if it is inside."""
    return interior.refusal(program)


def preferred(program: Program) -> bool:
    """Whether it is expected to be faster than Clarabel. The low-rank engine only adds to that."""
    return interior.preferred(program)


def solve(program: Program, options: Options) -> Solution:
    """Solve a lifted program. Raises `SolverError` for one that `refusal` turns down."""
    given = dict(options.settings)
    if (engine := given.pop("engine", None)) not in (None, *_ENGINES):
        choices = " or ".join(map(repr, _ENGINES))
        raise ModelError(f"The native solver's option 'engine' must be {choices}, not {engine!r}.")
    if engine is None and given.keys() & {"side", "max_iterations"}:
        engine = "interior"
    options, clock = replace(options, settings=given), options.clock()
    span = RowSpan.of(program)
    if span.program is not program and (watch := options.on_iterate):
        options = replace(options, on_iterate=lambda s, a: watch(span.restore_solution(s), a))
    options = replace(options, time_limit=clock.remaining)
    return span.restore_solution(_solve(span.program, options, engine))


def _solve(program: Program, options: Options, engine: str | None) -> Solution:
    began, settings, clock = time.monotonic(), Settings.of(options), options.clock()
    if engine == "interior" or refusal(program):
        return interior.solve(program, options)
    shape = Shape.of(program)
    rival = _INTERIOR_ITERATIONS * (shape.common_seconds + min(map(shape.seconds, SIDES)))
    if engine is None and (shape.pairs or rival < expected_seconds(program, has_start(options))):
        return interior.solve(program, options)
    merged = MergedLifts.of(program)
    try:
        pricing = Pricing(merged.program)
    except OutOfScope as reason:
        if engine:
            raise SolverError(
                f"The low-rank engine cannot take this model: {reason}. Leave out 'engine'."
            ) from None
        if options.tee:
            print(f"Native solver: not the low-rank engine, because {reason}")
        return interior.solve(program, options)

    # It may use up about the time that the other engine would need.
    steps = _MOST_STEPS if engine else max(rival / step_seconds(program), _LEAST_STEPS)
    first = solve_priced(pricing, options, settings.tolerance, int(min(steps, _MOST_STEPS)), clock)
    if options.tee:
        print(f"Native solver: {first.status} after {time.monotonic() - began:.3f} s")
    if first.status is not Status.FAILED or engine:
        return merged.restore_solution(first)
    try:
        second = interior.solve(program, replace(options, time_limit=clock.remaining))
    except TooLargeError as error:
        return replace(first, notes=(*first.notes, str(error)))
    return _handed_over(first, second)


def _handed_over(first: Solution, second: Solution) -> Solution:
    notes = (*first.notes, "The interior-point method took over.", *second.notes)
    if second.status in (Status.OPTIMAL, Status.INFEASIBLE) or first.bound is None:
        return replace(second, notes=notes)
    best = first if second.bound is None or second.bound < first.bound else second
    return replace(second, bound=best.bound, checked=best.checked, notes=notes)
