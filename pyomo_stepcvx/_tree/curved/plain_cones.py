"""The program as the tree takes it: each cone or quadratic in its simplest form."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine
from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.convexity import completed_square
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED
from pyomo_stepcvx._presolve.elimination import EpigraphsInObjective
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._presolve.substitution import Substitution, fixing
from pyomo_stepcvx._tree.curved.cone_helpers import WithoutConeHelpers


def with_plain_cones(program: Program) -> Reduction:
    """It keeps the binaries, in their order. A cone that is a convex quadratic has become one."""
    reduction = Reduction.identity(program)
    if program.quadratics:
        reduction = reduction.then(_without_empty_interiors(program))
        reduction = reduction.then(_single_squares_as_cones(reduction.program))
    if not len(reduction.program.cones):
        return reduction
    reduction = reduction.then(WithoutConeHelpers.of(reduction.program))
    if epigraphs := EpigraphsInObjective.of(reduction.program):
        reduction = reduction.then(epigraphs)
    plain = reduction.program
    gone = (plain.lower == plain.upper) & ~plain.integer
    smaller = Substitution.of(plain, fixing(plain.lower, gone), ~gone)
    rows = smaller.program.rows
    says_something = (np.diff(rows.matrix.indptr) > 0) | (rows.lower > 0) | (rows.upper < 0)
    return reduction.then(
        replace(smaller, program=replace(smaller.program, rows=rows[says_something]))
    )


def _without_empty_interiors(program: Program) -> Transformation:
    """`|y|² <= 0` has no multiplier. It becomes `y = 0`, as nearly as rounding lets one tell."""
    rows, kept = [program.rows], []
    for quadratic in program.quadratics:
        is_square = np.isin(quadratic.linear_columns, quadratic.rows).all()
        if is_square and not quadratic.is_linear and quadratic.constant >= 0:
            y, rest = completed_square(quadratic, program.width)
            size = quadratic.constant
            if not len(rest.linear_columns) and abs(rest.constant) <= INHERITED * size:
                radius = np.sqrt(max(-rest.constant, 0.0) + CANCELLED * size)
                rows.append(LinearRows.between(-radius, y, radius))
                continue
        kept.append(quadratic)
    changed = replace(program, rows=LinearRows.stack(rows), quadratics=tuple(kept))
    return Transformation(program, changed)


def _single_squares_as_cones(program: Program) -> Transformation:
    """The side of a hull whose share is 1 is read as `part² <= t`, and must meet its twin."""
    cones, kept, width = [program.cones], [], program.width
    for quadratic in program.quadratics:
        if len(quadratic.values) != 1 or quadratic.values[0] <= 0:
            kept.append(quadratic)
            continue
        column, root, rest = (
            quadratic.rows[0],
            np.sqrt(quadratic.values[0]),
            quadratic.linear(width),
        )
        shift, rest[column] = rest[column] / (2 * root), 0.0
        room = beyond_rounding(np.array(shift**2 - quadratic.constant), shift**2)
        matrix = sp.csr_array(np.r_[[-rest, 0 * rest], root * np.eye(1, width, column)])
        cones.append(Cones(Affine(matrix, np.r_[room, 1.0, shift]), np.array([3])))
    changed = replace(program, cones=Cones.stack(cones), quadratics=tuple(kept))
    return Transformation(program, changed)
