"""One call of the native solver, from options to solution."""

from __future__ import annotations

import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from numbers import Integral, Real
from typing import Any

from threadpoolctl import ThreadpoolController

from pyomo_stepcvx._backends.native.linear_rows import Infeasible
from pyomo_stepcvx._backends.native.merging import merged, separated
from pyomo_stepcvx._backends.native.method import InteriorPoint, Settings
from pyomo_stepcvx._backends.native.recovery import optimal_solution
from pyomo_stepcvx._backends.native.scope import SIDES, Shape, refusal
from pyomo_stepcvx._backends.native.translation import Translation
from pyomo_stepcvx._backends.options import Options
from pyomo_stepcvx._core.errors import ModelError, SolverError
from pyomo_stepcvx._core.memory import require_memory
from pyomo_stepcvx._core.program import Program
from pyomo_stepcvx._core.solution import Solution, Status

P = dict(cor=0)
_SECONDS_WORTH_THREADS = 0.05


def solve(program: Program, options: Options) -> Solution:
    """Solve a lifted program. Raises `SolverError` for one that `refusal` turns down."""
    began = time.monotonic()
    if reason := refusal(program):
        raise SolverError(f'The native solver cannot be used: {reason}. Use solver="auto".')
    shape = Shape.of(program)
    settings = _settings(options, shape, began)
    side = settings.sides[0]
    require_memory(
        shape.memory(side),
        f"The native solver's system for {shape.rows:,} rows and a matrix of order {shape.size:,}",
        "Lift fewer rows or variables, or lower the order.",
    )
    if options.tee:
        print(f"Native solver: Y of order {shape.size}, {shape.rows} rows, {side} side")
    worth_threads = shape.seconds(side) > _SECONDS_WORTH_THREADS
    try:
        with _at_most(options.threads if worth_threads else 1):
            if len(program.lifts) == 1:
                solution = _solve_one_lift(program, settings)
            else:
                whole = replace(program, lifts=(merged(program.lifts),))
                solution = separated(_solve_one_lift(whole, settings), program.lifts)
    except KeyboardInterrupt:
        solution = Solution(Status.INTERRUPTED, "native")
    if options.tee:
        print(f"Native solver: {solution.status} after {time.monotonic() - began:.3f} s")
    return solution


def _solve_one_lift(program: Program, settings: Settings) -> Solution:
    try:
        translation = Translation(program)
    except Infeasible:
        return Solution(Status.INFEASIBLE, "native")
    method = InteriorPoint(translation.form, settings)
    status = method.run()
    if status == Status.OPTIMAL and method.best:
        return optimal_solution(translation, method.best)
    if status == Status.INFEASIBLE:
        return Solution(status, "native")
    notes = (f"The native solver stopped: {method.reason}.",) if status == Status.FAILED else ()
    bound = method.bound if math.isfinite(method.bound) else None
    return Solution(status, "native", bound=bound, notes=notes)


def _settings(options: Options, shape: Shape, began: float) -> Settings:
    defaults: dict[str, Any] = {
        "tolerance": 1e-3 if options.rough else 1e-6,
        "max_iterations": 200,
        "side": shape.cheaper_side,
    }
    if unknown := [name for name in options.settings if name not in defaults]:
        raise ModelError(
            f"The native solver has no setting {unknown[0]!r}. Use {', '.join(defaults)}."
        )
    chosen = {**defaults, **options.settings}
    tolerance, iterations, side = chosen.values()
    for name, valid, wanted in (
        ("tolerance", isinstance(tolerance, Real) and 0 < float(tolerance) < 1, "between 0 and 1"),
        ("max_iterations", isinstance(iterations, Integral) and int(iterations) > 0, "1 or more"),
        ("side", side in SIDES, " or ".join(map(repr, SIDES))),
    ):
        if not valid:
            raise ModelError(f"The native solver's {name} must be {wanted}, not {chosen[name]!r}.")
    sides = (side,) if "side" in options.settings else shape.affordable_sides
    deadline = began + options.time_limit
    return Settings(
        tolerance, iterations, sides, P["cor"] or shape.correctors(side), deadline, options.tee
    )


@cache
def _blas() -> ThreadpoolController:
    """Made once, because finding the libraries takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")


def _at_most(threads: int | None) -> AbstractContextManager[Any]:
    """Lower the number of BLAS threads for a while. It is never raised."""
    current = [library.num_threads for library in _blas().lib_controllers]
    if threads is None or max(current, default=1) <= threads:
        return nullcontext()
    return _blas().limit(limits=min(threads, *current))
