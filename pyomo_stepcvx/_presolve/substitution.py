"""A program in new variables `y`, where the old ones are `v = expand(y)`."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED


@dataclass(frozen=True, eq=False)
class Substitution(Transformation):
    """The old variables are `expand(y)`, and `kept` is the old column of each `y`."""

    expand: Affine
    kept: Ints

    @staticmethod
    def of(original: Program, expand: Affine, kept: Bools) -> "Substitution":
        """`y` are the `kept` variables. The bounds of the others become rows.

        An indicator that goes must become 0, 1, another binary, or one minus another.
        """
        return Substitution(
            original, _substituted(original, expand, kept), expand, np.flatnonzero(kept)
        )

    def apply(self, point: Floats) -> Floats:
        return point[self.kept]

    def restore(self, point: Floats) -> Floats:
        return self.expand(point)


def fixing(values: Floats, fixed: Bools) -> Affine:
    """The map that keeps the other variables and gives the `fixed` ones their `values`."""
    selection = Affine.variables(np.flatnonzero(~fixed), len(fixed)).matrix
    return Affine(selection.T.tocsr(), np.where(fixed, values, 0.0))


def _substituted(program: Program, expand: Affine, kept: Bools) -> Program:
    gone = np.flatnonzero(~kept)
    bounds = _with_sides(
        program.lower[gone], expand[gone], program.upper[gone], np.abs(expand.offset[gone])
    )
    rows = substituted_rows(program.rows, expand)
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


def substituted_rows(rows: LinearRows, expand: Affine) -> LinearRows:
    """Terms that cancel to within rounding go, so a solved equality leaves no trace."""
    body = rows.body.after(expand)
    size = abs(rows.matrix) @ abs(expand.matrix)
    matrix = sp.csr_array(body.matrix.multiply(abs(body.matrix) > CANCELLED * size))
    matrix.eliminate_zeros()
    return _with_sides(
        rows.lower, Affine(matrix, body.offset), rows.upper, rows.body.magnitude(expand.offset)
    )


def _with_sides(lower: Floats | float, rows: Affine, upper: Floats, terms: Floats) -> LinearRows:
    """`terms` is the size of those that became each row's offset.

    A row with no variables left holds if it does as closely as a point must.
    """
    moved = LinearRows.between(lower, rows, upper)
    noise = np.where(np.diff(rows.matrix.indptr) > 0, CANCELLED, INHERITED) * terms
    sides = (np.where(np.abs(side) <= noise, 0.0, side) for side in (moved.lower, moved.upper))
    return LinearRows(rows.matrix, *sides)


def _substitute_quadratic(quadratic: Quadratic, expand: Affine) -> Quadratic:
    """A constraint that holds with equality must not be left violated by rounding."""
    result = quadratic.after(expand)
    size = quadratic.magnitude(expand.offset)
    noise = (CANCELLED if len(result.values) + len(result.linear_values) else INHERITED) * size
    return replace(result, constant=0.0) if 0 < result.constant <= noise else result


def _substitute_steps(steps: Steps, expand: Affine) -> tuple[Steps, LinearRows]:
    """The steps that still have an indicator, and the plain rows that the others have become."""
    x, literals = steps.x.after(expand), steps.literals.after(expand)
    terms = steps.x.magnitude(expand.offset)
    x = Affine(x.matrix, -_with_sides(-np.inf, x, np.zeros(len(x)), terms).upper)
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
    return remaining, _with_sides(-np.inf, x[binds], limit[binds], terms[binds])
