"""Recognise a quadratic that is one square of its rows, or a sum of squares of separate rows."""

import numpy as np

from pyomo_stepcvx._formulate.groups import Group
from pyomo_stepcvx._formulate.hulls import Hull
from pyomo_stepcvx._formulate.lift_coordinates import local_slopes
from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.graph import component_labels, positions_by_label

_EXACT = 1e-10
_MOST_ROWS = 4000


def hulls_for(program: Program, group: Group) -> list[Hull] | None:
    """Hulls whose squares add up to the group's curvature, or `None` if it needs a lift.

    With independent rows `x = A w + b`, `w'Qw` is `x'Gx` up to affine terms for at most one `G`.
    Hulls are the whole convex hull when `G` falls into blocks of rank one.
    """
    if list(group.forms) != [OBJECTIVE] or len(group.steps) > _MOST_ROWS:
        return None
    form = group.forms[OBJECTIVE]
    matrix, first = program.steps.x.matrix, group.steps[0]
    start, end = matrix.indptr[first : first + 2]
    if len(group.steps) == len(form.values) == end - start == 1:
        # One row on one variable: the perspective. Separable models have many thousands.
        return [Hull(group.steps, np.sqrt(form.values) / abs(matrix.data[start]))]
    columns = form.curved_columns
    # Most models fail here, cheaply: they have too many rows to be independent.
    if len(np.unique(program.steps.indicator[group.steps])) > len(columns):
        return None
    # Or too few for the rank of a sum of separate squares.
    if len(form.values) == len(columns) > len(group.steps):
        return None
    steps = program.steps[group.steps]
    columns = np.union1d(columns, steps.x.matrix.indices)
    slopes = local_slopes(steps.x, columns)
    length = np.linalg.norm(slopes, axis=1)
    unit = np.c_[steps.x.offset, slopes] / length[:, None]
    distinct, mirror = _distinct_rows(unit, steps.indicator, steps.negated)
    directions = unit[distinct, 1:]
    if len(distinct) > len(columns) or np.linalg.svd(directions, compute_uv=False)[-1] < 1e-6:
        return None
    inverse, curvature = np.linalg.pinv(directions), form.dense(columns)
    in_rows = inverse.T @ curvature @ inverse
    noise = _EXACT * np.abs(curvature).max()
    if np.abs(directions.T @ in_rows @ directions - curvature).max() > noise:
        return None

    hulls = []
    for block in _blocks(np.abs(in_rows) > noise):
        square = in_rows[np.ix_(block, block)]
        pivot = square.diagonal().argmax()
        d = square[pivot] / np.sqrt(square[pivot, pivot])
        chosen = _positive_rows(d, distinct[block], mirror[block])
        if chosen is None or np.abs(np.outer(d, d) - square).max() > noise:
            return None
        two_sided = bool((mirror[block] >= 0).all())
        hulls.append(Hull(group.steps[chosen], np.abs(d) / length[chosen], two_sided))
    return hulls


def _distinct_rows(unit: Floats, indicator: Ints, negated: Bools) -> tuple[Ints, Ints]:
    """The rows that neither repeat nor mirror an earlier one, and each one's mirror (or -1)."""
    distinct: dict[int, int] = {}
    for members in positions_by_label(indicator).values():
        seen: list[int] = []
        for row in members.tolist():
            for earlier in seen:
                opposite = negated[row] != negated[earlier]
                image = -unit[earlier] if opposite else unit[earlier]
                if np.allclose(unit[row], image, rtol=1e-13, atol=1e-14):
                    distinct[earlier] = row if opposite else distinct[earlier]
                    break
            else:
                distinct[row] = -1
                seen.append(row)
            if len(seen) > unit.shape[1]:
                break
    return np.array(list(distinct)), np.array(list(distinct.values()))


def _blocks(nonzero: Bools) -> list[Ints]:
    if len(nonzero) == 1:
        return [np.arange(1)]
    blocks = positions_by_label(component_labels(len(nonzero), *np.nonzero(nonzero))).values()
    return [block for block in blocks if nonzero[block[0], block[0]]]


def _positive_rows(d: Floats, rows: Ints, mirror: Ints) -> Ints | None:
    """Rows or their mirrors that give `d'x`, or its negative, with positive weights."""
    for sign in (1, -1):
        chosen = np.where(sign * d > 0, rows, mirror)
        if (chosen >= 0).all():
            return chosen
    return None
