"""Programs whose binaries each switch one variable off: supports, buy-ins, outliers' shifts."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._numerics.tolerances import INHERITED
from pyomo_stepcvx._search.points.inequalities_by_state import shape_refusal, switched
from pyomo_stepcvx._search.structure import Structure


@dataclass(frozen=True, eq=False)
class Pins:
    """While binary `j` is at `off[j]`, the continuous variable `variables[j]` is at `values[j]`.

    Binaries and continuous variables are each numbered from 0.

    Attributes:
        lower: For every continuous variable, its bound while it is not switched off.
        upper: Likewise.
        rows: The other rows on the continuous variables.
        budgets: The rows on the binaries.
    """

    variables: Ints
    off: Ints
    values: Floats
    lower: Floats
    upper: Floats
    rows: LinearRows
    budgets: LinearRows


_FOUND: WeakKeyDictionary[Structure, Pins | None] = WeakKeyDictionary()


def pins_of(structure: Structure) -> Pins | None:
    """`None` unless that is all that the binaries do. Several finders ask, so it is kept."""
    if structure not in _FOUND:
        program = structure.program
        is_short = (np.diff(program.steps.x.matrix.indptr) == 1).all()
        _FOUND[structure] = _find(structure) if is_short and not shape_refusal(program) else None
    return _FOUND[structure]


def _find(structure: Structure) -> Pins | None:
    program, count, free = structure.program, structure.integers, structure.continuous
    matrix, limits, owner, ties, budgets = switched(program)
    is_short, is_owned = np.diff(matrix.indptr) == 1, owner < count
    column, slope = matrix[is_short].indices, matrix[is_short].data
    variables = np.full(count, -1)
    variables[owner[is_short & is_owned]] = column[is_owned[is_short]]
    if (is_owned & ~is_short).any() or variables.min() < 0 or len(np.unique(variables)) < count:
        return None
    if (variables[owner[is_owned]] != column[is_owned[is_short]]).any():
        return None
    lower, upper = np.full((2, len(free)), -np.inf), np.full((2, len(free)), np.inf)
    for value, ends in enumerate(limits[:, is_short] / slope):
        np.maximum.at(lower[value], column[slope < 0], ends[slope < 0])
        np.minimum.at(upper[value], column[slope > 0], ends[slope > 0])
    widths = (upper - lower)[:, variables]
    off, on = np.abs(widths).argmin(axis=0), np.zeros(len(free), dtype=np.intp)
    if np.abs(widths).min(axis=0).max() > INHERITED or widths.min() < -INHERITED:
        return None
    on[variables], every = 1 - off, np.arange(len(free))
    longer = LinearRows(
        matrix[~is_short], np.full((~is_short).sum(), -np.inf), limits[0, ~is_short]
    )
    return Pins(
        variables,
        off,
        lower[off, variables],
        lower[on, every],
        np.maximum(lower, upper)[on, every],
        LinearRows.stack([LinearRows(ties.matrix[:, free], ties.lower, ties.upper), longer]),
        LinearRows(
            budgets.matrix[:, np.flatnonzero(program.integer)], budgets.lower, budgets.upper
        ),
    )
