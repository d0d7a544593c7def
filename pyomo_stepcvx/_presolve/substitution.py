"""A program in new variables `y`, where the old ones are `v = expand(y)`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Quadratic
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps

_CANCELLED = 1e-13
_ROUNDING = 1e-9


def fixing(values: Floats, fixed: Bools) -> Affine:
    """The map that keeps the other variables and gives the `fixed` ones their `values`."""
    selection = Affine.variables(np.flatnonzero(~fixed), len(fixed)).matrix
    return Affine(selection.T.tocsr(), np.where(fixed, values, 0.0))


def substitute(program: Program, expand: Affine, kept: Bools) -> Program:
    """`y` are the `kept` variables. The bounds of the others become rows.

    An indicator that goes must become 0, 1, another binary, or one minus another.
    """
    gone = np.flatnonzero(~kept)
    bounds = LinearRows.between(program.lower[gone], expand[gone], program.upper[gone])
    rows = _substitute_rows(program.rows, expand)
    steps, decided = _substitute_steps(program.steps, expand)
    return Program(
        lower=program.lower[kept],
        upper=program.upper[kept],
        integer=program.integer[kept],
        objective=program.objective.after(expand),
        rows=LinearRows.stack([rows, bounds, decided]),
        quadratics=tuple(_substitute_quadratic(q, expand) for q in program.quadratics),
        cones=Cones(program.cones.entries.after(expand), program.cones.sizes),
        steps=steps,
    )


def _substitute_rows(rows: LinearRows, expand: Affine) -> LinearRows:
    """Terms that cancel to within rounding go, so a solved equality leaves no trace."""
    body = rows.body.after(expand)
    size = abs(rows.matrix) @ abs(expand.matrix)
    matrix = sp.csr_array(body.matrix.multiply(abs(body.matrix) > _CANCELLED * size))
    matrix.eliminate_zeros()
    moved = LinearRows.between(rows.lower, Affine(matrix, body.offset), rows.upper)
    noise = _CANCELLED * rows.body.magnitude(expand.offset)
    lower, upper = (np.where(np.abs(s) <= noise, 0.0, s) for s in (moved.lower, moved.upper))
    return LinearRows(matrix, lower, upper)


def _substitute_quadratic(quadratic: Quadratic, expand: Affine) -> Quadratic:
    """A constraint that holds with equality must not be left violated by rounding."""
    result = quadratic.after(expand)
    size = abs(quadratic.curved_part()(expand.offset)) + abs(quadratic.constant)
    return replace(result, constant=0.0) if 0 < result.constant <= _ROUNDING * size else result


def _substitute_steps(steps: Steps, expand: Affine) -> tuple[Steps, LinearRows]:
    """The steps that still have an indicator, and the plain rows that the others have become."""
    x, literals = steps.x.after(expand), steps.literals.after(expand)
    cancelled = np.abs(x.offset) <= _CANCELLED * steps.x.magnitude(expand.offset)
    x = Affine(x.matrix, np.where(cancelled, 0.0, x.offset))
    is_open = np.diff(literals.matrix.indptr) > 0
    limit = np.where(literals.offset > 0.5, steps.big_m, 0.0)
    binds = ~is_open & np.isfinite(limit)
    remaining = replace(
        steps,
        x=x[is_open],
        indicator=literals.matrix.indices.astype(np.intp),
        negated=literals.matrix.data < 0,
        big_m=steps.big_m[is_open],
        label=steps.label[is_open],
    )
    return remaining, LinearRows.between(-np.inf, x[binds], limit[binds])
