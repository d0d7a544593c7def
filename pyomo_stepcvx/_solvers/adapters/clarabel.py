"""Clarabel: every continuous program, lifts included."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._presolve.far_sides import FAR_SIDE
from pyomo_stepcvx._solvers.adapters import tuning
from pyomo_stepcvx._solvers.adapters.objective_units import conic_unit
from pyomo_stepcvx._solvers.conic_form.assembly import Terms
from pyomo_stepcvx._solvers.conic_form.attempts import Attempt, infeasible_if_proved
from pyomo_stepcvx._solvers.conic_form.cone_blocks import UPPER_BY_COLUMNS, Kind
from pyomo_stepcvx._solvers.conic_form.evidence import examine
from pyomo_stepcvx._solvers.conic_form.expansion import Size, require_room
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm, standard_form
from pyomo_stepcvx._solvers.conic_form.stretches import stretches
from pyomo_stepcvx._solvers.option_errors import bad_setting
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.quiet import quietly

NAME = "clarabel"
TRIANGLE = UPPER_BY_COLUMNS
CONES = {
    Kind.ZERO: clarabel.ZeroConeT,
    Kind.NONNEGATIVE: clarabel.NonnegativeConeT,
    Kind.SECOND_ORDER: clarabel.SecondOrderConeT,
    Kind.SEMIDEFINITE: clarabel.PSDTriangleConeT,
}
# What a status means unless our own checks prove the point optimal. Any other means FAILED.
STATUSES = {
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.TIME_LIMIT,
    "CallbackTerminated": Status.TIME_LIMIT,
}

_SECONDS_PER_PRODUCT = 1 / 100e9
_FEWEST_ITERATIONS = 5


def refusal(program: Program) -> str | None:
    require_room(program, "Clarabel", _bytes_needed)
    return None


def _bytes_needed(size: Size) -> float:
    """Fitted to measured peaks, with a margin: Clarabel aborts the process if memory runs out."""
    data = 66 * size.entries**2 + 260 * size.terms + 2000 * size.rows
    threads_and_buffers = min(8 * data, 200 * 2**20)
    return data + threads_and_buffers


def solve(program: Program, options: Options) -> Solution:
    clock, form = options.clock(), standard_form(program, TRIANGLE, options.near)
    # It sees the clock only between iterations, each of which factors every lift's dense block.
    iteration = _SECONDS_PER_PRODUCT * sum(len(lift.columns) ** 3 for lift in form.lifts)
    if clock.should_stop or clock.remaining < _FEWEST_ITERATIONS * iteration:
        return Solution(clock.stop_status, NAME)
    return _attempt(form, options, clock).solution(NAME, clock)


def _attempt(form: StandardForm, options: Options, clock: Clock) -> Attempt:
    unit = conic_unit(form, options)
    units = stretches(form, unit, options)
    usual = tuning.CLARABEL_ROUGH if options.rough else {}
    settings = _settings(tuning.CLARABEL_CAREFUL if options.careful else usual, options)
    try:
        with quietly(settings.verbose):
            said, x, multipliers = _optimize(form, unit, units, settings, clock)
    except BaseException as error:
        # Rust's panics are not an `Exception`, and their class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return Attempt(f"'panic: {error}'", Status.FAILED)
    status = STATUSES.get(said, Status.FAILED)
    if status is Status.INFEASIBLE:
        return infeasible_if_proved(said, form, multipliers)
    if status is Status.UNBOUNDED:
        return Attempt(said, status)
    with np.errstate(over="ignore"):  # Multipliers that have diverged are turned down there.
        multipliers = unit * multipliers
    evidence = examine(form, x, multipliers, options.rough)
    return Attempt(said, status, evidence, at_limit=said == "MaxIterations")


def _constraints(form: StandardForm) -> tuple[Any, ...]:
    """Clarabel's `A`, `b` and cones: the form's blocks, then the bounds, then each `Y`."""
    cones = []
    for block in form.blocks:
        sizes = block.sizes.tolist() or [block.rows.stop - block.rows.start]
        cones += [CONES[block.kind](size) for size in sizes]
    fixed = form.lower == form.upper
    parts, offsets, height = [form.terms], [form.offset], len(form.offset)
    extra = [
        (Kind.ZERO, np.flatnonzero(fixed), 1.0, form.lower),
        (Kind.NONNEGATIVE, np.flatnonzero(np.isfinite(form.lower) & ~fixed), 1.0, form.lower),
        (Kind.NONNEGATIVE, np.flatnonzero(np.isfinite(form.upper) & ~fixed), -1.0, form.upper),
    ]
    cones += [CONES[kind](len(columns)) for kind, columns, _, _ in extra if len(columns)]
    cones += [CONES[Kind.SEMIDEFINITE](lift.size) for lift in form.lifts]
    extra += [(Kind.SEMIDEFINITE, lift.columns, 1.0, np.zeros(form.width)) for lift in form.lifts]
    for _, columns, sign, side in extra:
        parts.append(Terms.each(columns, sign).moved(height + np.arange(len(columns))))
        offsets.append(-sign * side[columns])
        height += len(columns)
    terms = Terms.joined(parts)
    matrix = sp.csc_array((-terms.values, (terms.rows, terms.columns)), (height, form.width))
    matrix.eliminate_zeros()
    return matrix, np.concatenate(offsets), cones


def _settings(tuned: Mapping[str, Any], options: Options) -> Any:
    settings = clarabel.DefaultSettings()
    ours = {
        "verbose": options.tee,
        "max_threads": options.threads or 0,
        # Every entry of our matrices is in use, so there is nothing to decompose.
        "chordal_decomposition_enable": False,
    }
    for name, value in {**ours, **tuned, **options.settings}.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError) as error:
            raise bad_setting("Clarabel", name, value, dir(settings), error) from None
    return settings


def _optimize(
    form: StandardForm, unit: float, units: Floats, settings: Any, clock: Clock
) -> tuple[str, Floats, Floats]:
    """One run, in these units of the objective and the variables: status, point, multipliers."""
    curvature = form.curvature
    upper = curvature.rows <= curvature.columns
    positions = (curvature.rows[upper], curvature.columns[upper])
    values = 2 / unit * curvature.values[upper] * units[positions[0]] * units[positions[1]]
    hessian = sp.csc_array((values, positions), (form.width,) * 2)
    matrix, sides, cones = _constraints(form)
    sizes = np.ones(len(sides))
    if (units > 1).any() or np.abs(sides).max(initial=0.0) > FAR_SIDE:
        matrix = matrix @ sp.diags_array(units)
        sizes = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), np.abs(sides) / FAR_SIDE)
        sizes = _shared_by_cones(sizes.clip(1), form)
        matrix = sp.csc_array(sp.diags_array(1 / sizes) @ matrix)
    cost = form.cost * units / unit
    try:
        solver = clarabel.DefaultSolver(hessian, cost, matrix, sides / sizes, cones, settings)
    except Exception as error:  # Clarabel has no exception class of its own.
        raise SolverError(f"Solver 'clarabel' rejected its input: {error}.") from error
    solver.set_termination_callback(lambda info: clock.should_stop)
    solver.print_to_buffer()
    with clock.deferring_interrupts():
        result = solver.solve()
    print(solver.get_print_buffer(), end="")
    multipliers = (np.array(result.z) / sizes)[: len(form.offset)]
    return str(result.status), units * np.array(result.x), multipliers


def _shared_by_cones(sizes: Floats, form: StandardForm) -> Floats:
    """The rows of a cone can only be divided by one number, so they are left as they are."""
    for block in form.blocks:
        if block.kind in (Kind.SECOND_ORDER, Kind.SEMIDEFINITE):
            sizes[block.rows] = 1
    return sizes
