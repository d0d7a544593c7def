"""A program's inequalities on continuous variables, with a limit for each value of a binary."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import LinearRows, Program

# More rows than this on the binaries alone are logic.
_MOST_BUDGETS = 20


class Switched(NamedTuple):
    """Row `i` is `matrix[i] @ continuous <= limits[value of binary owner[i], i]`.

    Binaries are numbered from 0, and a row that has none is owned by the one after the last. The
    `ties` are the equalities on continuous variables, and the `budgets` the rows on binaries alone.
    """

    matrix: sp.csr_array
    limits: Floats
    owner: Ints
    ties: LinearRows
    budgets: LinearRows


def shape_refusal(program: Program) -> str | None:
    """Why `switched` cannot describe the program, as a clause."""
    integer, steps = program.integer, program.steps
    if not len(steps) or integer.all() or not integer[steps.indicator].all():
        return "it has no indicators on continuous variables"
    if program.quadratics or len(program.cones):
        return "it has quadratic or conic constraints"
    if (integer & ~(program.binary & (program.lower < program.upper))).any():
        return "it has integer variables that are not binary"
    on_integers, on_others = _counts(program)
    in_terms = integer[program.objective.rows].any() or integer[steps.x.matrix.indices].any()
    if in_terms or ((on_integers > 1) & (on_others > 0)).any():
        return "its binaries do more than switch rows"
    if (on_others == 0).sum() > _MOST_BUDGETS:
        return "its binaries are bound by logic, which single flips seldom keep"
    return None


def switched(program: Program) -> Switched:
    """The steps come first, then the rows and the bounds."""
    steps, (on_integers, on_others) = program.steps, _counts(program)
    free, binaries = np.flatnonzero(~program.integer), np.flatnonzero(program.integer)
    is_tie = (program.rows.lower == program.rows.upper) & (on_integers == 0)
    box = Affine.variables(free, program.width)
    bounds = LinearRows.between(program.lower[free], box, program.upper[free])
    rows = LinearRows.stack([program.rows[(on_others > 0) & ~is_tie], bounds])
    sides = Affine.stack([Affine(rows.matrix, -rows.upper), Affine(-rows.matrix, rows.lower)])
    sides = sides[np.isfinite(sides.offset)]
    own, owner = sides.matrix[:, binaries], np.full(len(sides), len(binaries))
    owner[entry_rows(own)] = own.indices
    held, loose = -steps.x.offset, steps.big_m - steps.x.offset
    of_steps = np.where(steps.negated, [loose, held], [held, loose])
    return Switched(
        Affine.stack([steps.x, sides]).matrix[:, free],
        np.c_[of_steps, [-sides.offset, -sides.offset - own.sum(axis=1)]],
        np.r_[binaries.searchsorted(steps.indicator), owner],
        program.rows[is_tie],
        program.rows[on_others == 0],
    )


def _counts(program: Program) -> tuple[Ints, Ints]:
    """How many integer and continuous variables each row has."""
    matrix = program.rows.matrix
    integers = np.bincount(entry_rows(matrix), program.integer[matrix.indices], matrix.shape[0])
    return integers, np.diff(matrix.indptr) - integers
