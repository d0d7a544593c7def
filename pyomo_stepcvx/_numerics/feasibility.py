"""Check a point against a program, trusting no solver."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic
from pyomo_stepcvx._model.program import Cones, Program

_ABSOLUTE = 1e-6
_RELATIVE = 1e-9


def is_feasible(program: Program, v: Floats) -> bool:
    """Whether integers are exactly whole, and all else holds to 1e-6 plus rounding error."""
    steps, rows = program.steps, program.rows
    # No M multiplies a literal here, so nothing can leak through a small one.
    limit = np.where(steps.literals(v) == 1, steps.big_m, 0.0)
    return bool(
        np.isfinite(v).all()
        and ((program.lower <= v) & (v <= program.upper)).all()
        and (v[program.integer] % 1 == 0).all()
        and _within(rows.lower, rows.body, rows.upper, v)
        and _within(-np.inf, steps.x, limit, v)
        and all(q(v) <= _ABSOLUTE + 10 * _RELATIVE * _magnitude(q, v) for q in program.quadratics)
        and _in_cones(program.cones, v)
    )


def _within(lower: Floats | float, rows: Affine, upper: Floats, v: Floats) -> bool:
    level, slack = rows(v), _ABSOLUTE + _RELATIVE * rows.magnitude(v)
    return bool(((lower - slack <= level) & (level <= upper + slack)).all())


def _magnitude(q: Quadratic, v: Floats) -> float:
    absolute = replace(
        q, values=np.abs(q.values), linear_values=np.abs(q.linear_values), constant=abs(q.constant)
    )
    return absolute(np.abs(v))


def _in_cones(cones: Cones, v: Floats) -> bool:
    if not len(cones):
        return True
    entries = cones.entries(v)
    t, r = entries[cones.starts], entries[cones.starts + 1]
    entries[cones.starts] = entries[cones.starts + 1] = 0
    length = np.sqrt(np.add.reduceat(entries**2, cones.starts) + ((t - r) / 2) ** 2)
    return bool((length - (t + r) / 2 <= _ABSOLUTE + 10 * _RELATIVE * length).all())
