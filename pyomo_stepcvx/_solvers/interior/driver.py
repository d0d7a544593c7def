"""One call of the native solver, from options to solution."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._solvers.interior.cost import Shape
from pyomo_stepcvx._solvers.interior.method import InteriorPoint
from pyomo_stepcvx._solvers.interior.scope import refusal
from pyomo_stepcvx._solvers.interior.settings import Settings
from pyomo_stepcvx._solvers.interior.translation.linear_rows import Infeasible
from pyomo_stepcvx._solvers.interior.translation.merging import merged, separated
from pyomo_stepcvx._solvers.interior.translation.recovery import solution_of
from pyomo_stepcvx._solvers.interior.translation.to_factored import Translation
from pyomo_stepcvx._solvers.interior.working_set import WorkingSet
from pyomo_stepcvx._solvers.options import Options

_SECONDS_WORTH_THREADS = 0.1
"""On a shorter iteration, waking the BLAS threads costs more than they save."""


def solve(program: Program, options: Options) -> Solution:
    """Solve a lifted program. Raises `SolverError` for one that `refusal` turns down."""
    began, settings = time.monotonic(), Settings.of(options)
    if reason := refusal(program):
        raise SolverError(f"The native solver cannot take this model: {reason}. Choose 'auto'.")
    shape = Shape.of(program).with_working_set()
    side = shape.sides(settings.side)[0]
    try:
        with _at_most(options.threads if shape.seconds(side) > _SECONDS_WORTH_THREADS else 1):
            if len(program.lifts) == 1:
                solution = _solve_one_lift(program, shape, settings, options.previous)
            else:
                whole = replace(program, lifts=(merged(program.lifts),))
                solution = separated(_solve_one_lift(whole, shape, settings, None), program.lifts)
    except Infeasible:
        solution = Solution(Status.INFEASIBLE, "native")
    except KeyboardInterrupt:
        solution = Solution(Status.INTERRUPTED, "native")
    if options.tee:
        print(f"Native solver: {solution.status} after {time.monotonic() - began:.3f} s")
    return solution


def _solve_one_lift(
    program: Program, shape: Shape, settings: Settings, previous: Solution | None
) -> Solution:
    if shape.pairs:
        return WorkingSet(program, settings).solve(previous)
    translation = Translation(program)
    method = InteriorPoint(translation.form, shape, settings)
    return solution_of(translation, method, method.run(settings.tolerance))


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
