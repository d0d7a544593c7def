"""The one check of a point against a program, which trusts no solver.

A constraint's violation is measured against its size: how much it changes when each variable
moves by its own size. That depends neither on units nor on where the origin is, and no M is part
of it, so nothing can leak through a small `z`.
"""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic
from pyomo_stepcvx._model.program import Cones, Program
from pyomo_stepcvx._numerics.tolerances import FEASIBLE, FEASIBLE_AT_ZERO, INHERITED, ROUNDING


def is_feasible(program: Program, v: Floats, sizes: Floats | None = None) -> bool:
    """Whether bounds hold and integers are whole, both exactly, and all else holds closely."""
    sizes = 1 + np.abs(v) if sizes is None else sizes
    # A whole number is exact, so only its coefficients carry any error.
    sizes = np.where(program.integer, INHERITED / FEASIBLE * np.abs(v), sizes)
    # A unit is only our estimate, so a row is also held to the terms that its author can see.
    in_rows = np.abs(v).clip(FEASIBLE_AT_ZERO / FEASIBLE * sizes, sizes)
    return bool(
        ((program.lower <= v) & (v <= program.upper)).all()
        and (v[program.integer] % 1 == 0).all()
        and np.isfinite(v).all()
        and max(_of_linear(program, v, in_rows), _of_curved(program, v, sizes)) <= FEASIBLE
    )


def violation(program: Program, v: Floats, sizes: Floats | None = None) -> float:
    """The worst violation of a row, step, quadratic or cone, as a share of its size.

    The default `sizes` are those of a scaled program's variables.
    """
    if not np.isfinite(v).all():
        return math.inf
    sizes = 1 + np.abs(v) if sizes is None else sizes
    return max(_of_linear(program, v, sizes), _of_curved(program, v, sizes))


def _of_linear(program: Program, v: Floats, sizes: Floats) -> float:
    rows, steps = program.rows, program.steps
    literals, has_m = steps.literals(v), np.isfinite(steps.big_m)
    enforced = program.integer[steps.indicator] & (literals < 0.5)
    limit = np.where(enforced, 0.0, np.inf)
    limit[has_m] = steps.big_m[has_m] * literals[has_m]
    return max(
        _of_rows(rows.lower, rows.body, rows.upper, v, sizes),
        _of_rows(-np.inf, steps.x, limit, v, sizes),
    )


def _of_curved(program: Program, v: Floats, sizes: Floats) -> float:
    of_quadratics = (_of_quadratic(quadratic, v, sizes) for quadratic in program.quadratics)
    return max([_of_cones(program.cones, v, sizes), *of_quadratics])


def _worst(excess: Floats, terms: Floats, size: Floats) -> float:
    """The largest `excess` that the rounding of its `terms` does not explain, over its `size`."""
    excess = excess - ROUNDING * terms
    with np.errstate(divide="ignore"):
        return float((excess[excess > 0] / size[excess > 0]).max(initial=0.0))


def _of_rows(lower: Floats | float, rows: Affine, upper: Floats, v: Floats, sizes: Floats) -> float:
    values = rows(v)
    excess = np.maximum(lower - values, values - upper)
    if not (violated := excess > 0).any():
        return 0.0
    rows = rows[violated]
    return _worst(excess[violated], rows.magnitude(v), abs(rows.matrix) @ sizes)


def _of_quadratic(quadratic: Quadratic, v: Floats, sizes: Floats) -> float:
    if (excess := quadratic(v)) <= 0:
        return 0.0
    gradient = quadratic.linear(len(v))
    np.add.at(gradient, quadratic.rows, 2 * quadratic.values * v[quadratic.columns])
    size = np.abs(gradient) @ sizes + quadratic.curved_part().magnitude(sizes)
    return _worst(*map(np.atleast_1d, (excess, quadratic.magnitude(v), size)))


def _of_cones(cones: Cones, v: Floats, sizes: Floats) -> float:
    """`t r >= |w|²`, with `t` and `r` in their own sizes, as a distance from a plain cone."""
    if not len(cones):
        return 0.0
    entries, t, r = cones.entries(v), cones.starts, cones.starts + 1
    units = abs(cones.entries.matrix) @ sizes + np.abs(entries)
    units += ROUNDING / FEASIBLE * cones.entries.magnitude(v)
    squares, squared_units = entries**2, units**2
    squares[t] = squares[r] = squared_units[t] = squared_units[r] = 0
    length, unit = (np.sqrt(np.add.reduceat(s, t)) for s in (squares, squared_units))
    first, second = (entries[at] / np.where(units[at] > 0, units[at], 1.0) for at in (t, r))
    mean = np.sqrt(units[t] * units[r])
    excess = np.hypot(length, mean * (first - second) / 2) - mean * (first + second) / 2
    outside = _worst(excess, np.zeros(len(t)), mean + unit)
    return max(outside, float(-np.minimum(first, second).min()))
