"""Which programs the interior-point method takes, and one call of it."""

from __future__ import annotations

import time

import numpy as np

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._presolve.tightening import Infeasible
from pyomo_stepcvx._solvers.interior.cost import Shape, clarabel_seconds
from pyomo_stepcvx._solvers.interior.method import InteriorPoint
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate
from pyomo_stepcvx._solvers.interior.settings import REPORTED_ACCURACIES, SIDES, Settings
from pyomo_stepcvx._solvers.interior.translation.merging import MergedLifts
from pyomo_stepcvx._solvers.interior.translation.recovery import solution_of
from pyomo_stepcvx._solvers.interior.translation.to_factored import Translation
from pyomo_stepcvx._solvers.interior.warm_start import Resumable, Trail
from pyomo_stepcvx._solvers.options import Options

_SECONDS_WORTH_THREADS = 0.1
"""On a shorter iteration, waking the BLAS threads costs more than they save."""
_WARM_SHARE = 0.7
"""Of the iterations of a whole solve, those of a round that starts warm and ends early."""


def refusal(program: Program) -> str | None:
    """Why `program` is outside the native solver's scope, or None if it is inside."""
    if not program.lifts:
        return "the model has no lift"
    if program.integer.any():
        return "the model has integer variables"
    if len(program.cones):
        return "the model has second-order cones"
    if not all(function.is_linear for function in program.functions.values()):
        return "a quadratic term is outside the lift"
    uses = np.bincount(
        np.concatenate([lift.columns for lift in program.lifts]), None, program.width
    )
    if uses.max(initial=0) > 1:
        return "two lifts share a variable"
    for lift in program.lifts:
        if uses[lift.indicator].any():
            return "an indicator is itself a lifted variable"
        singles = lift.subsets[0] if lift.subsets else np.zeros((0, 1))
        if not np.array_equal(singles, np.arange(len(lift.factor))[:, None]):
            return "a lifted row has no cone of its own"
    return None


def preferred(program: Program) -> bool:
    """Whether the native solver takes `program`, and is expected to be faster than Clarabel."""
    if refusal(program):
        return False
    shape = Shape.of(program)
    iteration = shape.common_seconds + min(map(shape.seconds, SIDES))
    # So many pairs come from the rounds over lazy subsets.
    share = _WARM_SHARE if shape.pairs > 150 else 1.0
    return share * iteration < clarabel_seconds(program, shape)


def solve(program: Program, options: Options) -> Solution:
    """Solve a lifted program. Raises `SolverError` for one that `refusal` turns down."""
    began, settings, clock = time.monotonic(), Settings.of(options), options.clock()
    if reason := refusal(program):
        raise SolverError(f"The native solver cannot take this model: {reason}. Choose 'auto'.")
    shape, solution = Shape.of(program), None
    is_large = shape.seconds(shape.sides(settings.side)[0]) > _SECONDS_WORTH_THREADS
    with clock.until_stopped(), at_most(options.threads if is_large else 1):
        try:
            solution = _solve(MergedLifts.of(program), shape, settings, options, clock)
        except Infeasible:
            solution = Solution(Status.INFEASIBLE, "native", checked=True)
    solution = solution or Solution(clock.stop_status, "native")
    if options.tee:
        print(f"Native solver: {solution.status} after {time.monotonic() - began:.3f} s")
    return solution


def _solve(
    merged: MergedLifts, shape: Shape, settings: Settings, options: Options, clock: Clock
) -> Solution:
    """From the path of `options.previous` if it fits, and from a cold start if that stalls."""
    translation, previous = Translation(merged.program), options.previous
    form, on_iterate = translation.form, options.on_iterate
    earlier = previous.trail if isinstance(previous, Resumable) else None
    warm = earlier.start_for(form) if earlier else None
    accuracies = [a for a in REPORTED_ACCURACIES if on_iterate and a > settings.tolerance]

    def follow(start: Iterate | None) -> Solution:
        trail = Trail(form, []) if shape.pairs else None
        method = InteriorPoint(form, shape, settings, clock, start, trail)

        def outcome(status: Status) -> Solution:
            solution = merged.restore_solution(solution_of(translation, method, status))
            return Resumable(**vars(solution), trail=trail) if trail else solution

        for accuracy in accuracies:
            if (status := method.run(accuracy)) is not Status.OPTIMAL:
                return outcome(status)
            if on_iterate and on_iterate(outcome(status), accuracy):
                return outcome(Status.TIME_LIMIT)
        return outcome(method.run(settings.tolerance))

    solution = follow(warm)
    return follow(None) if warm and solution.status is Status.FAILED else solution
