"""Cones that are something simpler in disguise, and whose curvature or rows a lift could use."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Bools, Quadratic, entry_rows, no_ints
from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from pyomo_stepcvx._presolve.linking.case_rows import Relinking, holds_any
from pyomo_stepcvx._presolve.linking.uses import count_locks


def simplify_cones(program: Program) -> Relinking | None:
    """`|w|² <= t r` with a constant `r` is a quadratic constraint, and `|w| <= t` may be two rows.

    A side counts as constant if nothing keeps its variable from its upper bound.
    """
    cones, entries = program.cones, program.cones.entries
    if not len(cones):
        return None
    in_steps = np.bincount(program.steps.x.matrix.indices, minlength=program.width) > 0
    cone = np.repeat(np.arange(len(cones)), cones.sizes)
    is_side = np.arange(len(entries)) - cones.starts[cone] < 2
    t, r = entries[cones.starts], entries[cones.starts + 1]
    lower = np.where(_rising(program, is_side), program.upper, program.lower)
    t_value, r_value = (side.smallest(lower, program.upper) for side in (t, r))
    t_fixed, r_fixed = (~holds_any(side.matrix, lower < program.upper) for side in (t, r))
    is_quadratic = (t_fixed & (t_value > 0)) | (r_fixed & (r_value > 0))
    is_quadratic &= np.bincount(cone, holds_any(entries.matrix, in_steps) & ~is_side) > 0
    is_absolute = (cones.sizes == 3) & holds_any(t.matrix, in_steps) & ~is_quadratic
    is_absolute &= (np.diff((t + -r).matrix.indptr) == 0) & (t.offset == r.offset)
    if not (is_quadratic | is_absolute).any():
        return None

    quadratics = []
    for k in np.flatnonzero(is_quadratic).tolist():
        w = entries[cones.starts[k] + np.arange(2, cones.sizes[k])]
        constant, other = (
            (r_value[k], t[np.array([k])]) if r_fixed[k] else (t_value[k], r[np.array([k])])
        )
        above = Quadratic.of_affine(other.matrix.indices, other.matrix.data, other.offset[0])
        quadratics.append(Quadratic.total([_sum_of_squares(w), above * -constant]))
    w, limit = entries[cones.starts[is_absolute] + 2], t[is_absolute]
    rows = LinearRows.nonpositive(Affine.stack([w + -limit, -w + -limit]))
    sides = entries[is_side & is_quadratic[cone]].matrix.indices
    raised = np.where(np.isin(np.arange(program.width), sides), lower, program.lower)
    kept = ~is_quadratic & ~is_absolute
    changed = replace(
        program,
        lower=raised,
        rows=LinearRows.stack([program.rows, rows]),
        quadratics=(*program.quadratics, *quadratics),
        cones=Cones(entries[kept[cone]], cones.sizes[kept]),
    )
    used = entries[~kept[cone] & ~is_side].matrix.indices
    none = no_ints()
    return Relinking(
        program, changed, "cones and absolute values", np.unique(used), none, none, none
    )


def _rising(program: Program, is_side: Bools) -> Bools:
    """The variables that lose nothing at their upper bounds."""
    matrix = program.cones.entries.matrix
    rising = (count_locks(program)[1] == 0) & np.isfinite(program.upper) & ~program.integer
    rising[matrix.indices[~is_side[entry_rows(matrix)] | (matrix.data < 0)]] = False
    rising[program.steps.indicator] = False
    return rising


def _sum_of_squares(rows: Affine) -> Quadratic:
    every = np.arange(len(rows))
    return Quadratic(every, every, np.ones(len(rows))).after(rows)
