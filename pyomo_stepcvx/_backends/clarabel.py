"""Clarabel: every continuous program, lifts included."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._backends.conic.assembly import Terms
from pyomo_stepcvx._backends.conic.certificate import Evidence, examine, proves_infeasible
from pyomo_stepcvx._backends.conic.cones import UPPER_BY_COLUMNS, Kind, triangle_length
from pyomo_stepcvx._backends.conic.expansion import expanded_size
from pyomo_stepcvx._backends.conic.form import StandardForm, standard_form
from pyomo_stepcvx._backends.options import Options
from pyomo_stepcvx._backends.settings import bad_setting
from pyomo_stepcvx._backends.watch import Watch
from pyomo_stepcvx._core.memory import require_memory
from pyomo_stepcvx._core.program import Program
from pyomo_stepcvx._core.solution import Solution, Status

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
    "MaxTime": Status.TIME_LIMIT,
    "CallbackTerminated": Status.TIME_LIMIT,
}

_ROUGH = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-5, "tol_feas": 1e-7}
_SAFER = {
    "max_step_fraction": 0.9,
    "tol_feas": 1e-10,
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_infeas_rel": 1e-14,
    "static_regularization_constant": 1e-10,
}
_BYTES_PER_MATRIX_PAIR, _BYTES_PER_TERM, _BYTES_PER_ROW = 60, 200, 1000


def refusal(program: Program) -> str | None:
    needed = 0
    for lift in program.lifts:
        rows, terms = expanded_size(lift)
        needed += _BYTES_PER_MATRIX_PAIR * triangle_length(lift.size) ** 2
        needed += _BYTES_PER_TERM * terms + _BYTES_PER_ROW * rows
    if needed:
        size = max(lift.size for lift in program.lifts)
        what = f"For Clarabel, the lift with a {size:,} x {size:,} matrix"
        require_memory(needed, what, "Lift fewer variables, or lower the order.")
    return None


def solve(program: Program, options: Options) -> Solution:
    watch = Watch(options)
    form = standard_form(program, TRIANGLE)
    constraints = _constraints(form)
    unit = form.largest_cost or 1.0
    attempts: list[tuple[Evidence, str]] = []
    for tuning in (_ROUGH if options.rough else {}, _SAFER):
        settings = _settings(tuning, options)
        if watch.should_stop:
            break
        result = _attempt(form, constraints, unit, settings, watch)
        said = str(result.status)
        multipliers = np.array(result.z[: len(form.offset)])
        claim = STATUSES.get(said)
        if claim is Status.UNBOUNDED or (
            claim is Status.INFEASIBLE and proves_infeasible(form, multipliers)
        ):
            return Solution(watch.stop_status if watch.interrupted else claim, NAME)
        evidence = examine(form, np.array(result.x), unit * multipliers, options.rough)
        attempts.append((evidence, said))
        if evidence.is_accurate:
            break
        # Clarabel's tolerances are absolute below 1, so make the optimum about that large.
        if evidence.is_feasible:
            unit = float(np.clip(abs(evidence.objective), 1e-6 * unit, 1e6 * unit))
    if not attempts:
        return Solution(watch.stop_status, NAME)
    evidence, said = min(attempts, key=lambda attempt: (attempt[0].gap, -attempt[0].bound))
    stopped = watch.should_stop or STATUSES.get(said) is Status.TIME_LIMIT
    otherwise = watch.stop_status if stopped else Status.FAILED
    solution = evidence.solution(NAME, otherwise, f"Clarabel ended with status {said}")
    return replace(solution, status=Status.INTERRUPTED) if watch.interrupted else solution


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


def _settings(tuning: Mapping[str, Any], options: Options) -> Any:
    settings = clarabel.DefaultSettings()
    ours = {
        "verbose": options.tee,
        "max_threads": options.threads or 0,
        # Every entry of our matrices is in use, so there is nothing to decompose.
        "chordal_decomposition_enable": False,
    }
    for name, value in {**ours, **tuning, **options.settings}.items():
        try:
            setattr(settings, name, value)
        except (AttributeError, TypeError, OverflowError) as error:
            raise bad_setting("Clarabel", name, value, dir(settings), error) from None
    return settings


def _attempt(
    form: StandardForm, constraints: tuple[Any, ...], unit: float, settings: Any, watch: Watch
) -> Any:
    """One run, with the objective measured in `unit`."""
    curvature = form.curvature
    upper = curvature.rows <= curvature.columns
    positions = (curvature.rows[upper], curvature.columns[upper])
    hessian = sp.csc_array((2 / unit * curvature.values[upper], positions), (form.width,) * 2)
    solver = clarabel.DefaultSolver(hessian, form.cost / unit, *constraints, settings)
    solver.set_termination_callback(lambda info: watch.should_stop)
    solver.print_to_buffer()
    with watch.deferring_interrupts():
        result = solver.solve()
    sys.stdout.write(solver.get_print_buffer())
    return result
