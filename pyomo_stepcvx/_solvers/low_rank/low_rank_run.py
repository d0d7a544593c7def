"""One run of the low-rank engine, from a priced form to a solution."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import LinAlgError

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.threads import at_most, blas_threads
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx._solvers.low_rank.descent.smoother import FEW_ROWS
from pyomo_stepcvx._solvers.low_rank.first_root import cold_start, from_sample, sampled
from pyomo_stepcvx._solvers.low_rank.multiplier_method import MultiplierMethod
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.pricing import Pricing
from pyomo_stepcvx._solvers.low_rank.verdict import Verdict
from pyomo_stepcvx._solvers.low_rank.waypoints import Waypoint, warm_start
from pyomo_stepcvx._solvers.options import Options

_COLD_STEPS, _WARM_STEPS, _WIDE_STEPS = 50, 20, 150
_SAMPLE_STEPS = 400
_ENTRIES_WORTH_THREADS = 2**19
_ORDER_WORTH_BLAS_THREADS = 400


@dataclass(frozen=True, eq=False)
class LowRankSolution(Solution):
    """As `Options.previous`, it gives the next solve its start."""

    path: tuple[Waypoint, ...] = ()
    steps: int = 0


def has_start(options: Options) -> bool:
    return isinstance(options.previous, LowRankSolution)


def step_seconds(program: Program) -> float:
    """The usual time of a step, with its share of the checks. Only ratios of times matter."""
    lifts = program.lifts
    size, rows = sum(lift.size for lift in lifts), sum(len(lift.factor) for lift in lifts)
    linear = len(program.rows) + sum(len(lift.limits) + 2 * len(lift.products) for lift in lifts)
    by_row = 70 + (1.5 + 0.008 * size) * size
    nanoseconds = 180_000 + (rows + linear) * by_row + (60 + 0.05 * size) * size**2
    # Joint rows, Ms and linear rows each bring more multipliers to settle.
    return nanoseconds / 10**9 * (2 if linear > 1 or program.width - size < rows - 1 else 1)


def expected_seconds(program: Program, is_warm: bool) -> float:
    rows = sum(len(lift.factor) for lift in program.lifts)
    is_wide = rows <= FEW_ROWS * sum(lift.size for lift in program.lifts)
    steps = _WIDE_STEPS if is_wide else _WARM_STEPS if is_warm else _COLD_STEPS
    return steps * step_seconds(program)


def solve_priced(
    pricing: Pricing, options: Options, tolerance: float, most_steps: int, clock: Clock
) -> Solution:
    """If it gives up, the status is `FAILED` and the one note says why."""
    solution, best = solve_form(pricing.form, pricing.lift, options, tolerance, most_steps, clock)
    if best is None:
        return solution
    trial, matrix, share = best.trial, best.matrix, best.share
    multipliers, slopes = trial.estimates.multipliers, trial.estimates.slopes
    caps = 0.0 if trial.cap_prices is None else share * trial.cap_prices
    return replace(
        solution,
        point=pricing.point(matrix, best.y),
        matrices=(matrix,),
        duals=pricing.duals(share * multipliers, share * trial.cone_prices, slopes, caps),
    )


def solve_form(
    form: PricedForm, lift: Lift, options: Options, tolerance: float, most_steps: int, clock: Clock
) -> tuple[Solution, Verdict | None]:
    """A solution that still lacks its point and duals, and at an optimum the verdict with them."""
    method, reason = None, None
    path = options.previous.path if isinstance(options.previous, LowRankSolution) else ()
    if options.tee:
        print(f"Native solver: Y of order {form.size:,}, {form.count:,} rows, low-rank engine")
    # An overflow shows as a NaN, which fails the line search and the checks.
    with clock.until_stopped(), np.errstate(all="ignore"), _pool(form, options.threads) as pool:
        clock.check()
        passes = RowPasses(form.factor, pool)
        method = MultiplierMethod(form, passes, tolerance, clock, options.tee)
        try:
            start = warm_start(path, lift, form) or _start(form, passes, pool, clock)
            reason = method.run(*start, most_steps)
        except LinAlgError as error:
            reason = f"rounding broke it ({str(error).lower()})"
    if method is None:
        return Solution(clock.stop_status, "native"), None
    if method.best and method.best.error <= tolerance * (tolerances.NEAR_ENOUGH if reason else 1):
        return _optimum(form, lift, method.best, method, path), method.best
    status = Status.FAILED if reason else clock.stop_status
    notes = (f"The native solver's low-rank engine stopped: {reason}.",) if reason else ()
    bound = method.bound if math.isfinite(method.bound) else None
    return Solution(status, "native", bound=bound, notes=notes, checked=bound is not None), None


def _start(
    form: PricedForm, passes: RowPasses, pool: Executor | None, clock: Clock
) -> tuple[Floats, Floats]:
    """With many rows, the first steps are as good on a sample of them."""
    if (sample := sampled(form)) is not None:
        fewer = RowPasses(sample.factor, pool)
        method = MultiplierMethod(sample, fewer, tolerances.SAMPLE_ACCURACY, clock, tee=False)
        with suppress(LinAlgError):
            if not method.run(*_start(sample, fewer, pool, clock), _SAMPLE_STEPS) and method.best:
                return from_sample(form, sample, method.best)
    return cold_start(form, passes)


def _optimum(
    form: PricedForm,
    lift: Lift,
    best: Verdict,
    method: MultiplierMethod,
    path: tuple[Waypoint, ...],
) -> Solution:
    return LowRankSolution(
        status=Status.OPTIMAL,
        solver="native",
        objective=best.objective,
        bound=min(method.bound, best.objective),
        checked=True,
        path=Waypoint.of(lift, form, best.root, best.trial.estimates.multipliers).after(path),
        steps=method.steps,
    )


@contextmanager
def _pool(form: PricedForm, threads: int | None) -> Iterator[Executor | None]:
    """Our threads for many rows, BLAS's for many variables, and none for a small problem."""
    if form.size >= _ORDER_WORTH_BLAS_THREADS:
        with at_most(threads):
            yield None
        return
    is_large = form.count * form.size >= _ENTRIES_WORTH_THREADS
    workers = min(threads or blas_threads(), os.cpu_count() or 1) if is_large else 1
    with at_most(1):
        if workers == 1:
            yield None
        else:
            with ThreadPoolExecutor(workers, initializer=np.seterr, initargs=("ignore",)) as pool:
                yield pool
