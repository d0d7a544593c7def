"""Whether a hull still follows from the rows of its `StepPenalty`, once those are edited.

Each side of a hull forces `±d'x <= 0` where none of its rows is switched off. That is harmless
only while the rows' own constraints force it too, which is a small linear program.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import replace_expressions
from scipy.optimize import linprog

from pyomo_stepcvx._blocks.base import describe
from pyomo_stepcvx._blocks.block_tolerances import IMPLIED
from pyomo_stepcvx._blocks.edits.written_rows import WrittenRow, as_row, constraint_side, sides_of
from pyomo_stepcvx._blocks.step_logic import LOGIC
from pyomo_stepcvx._model.errors import ModelError


def check_hulls(hulls: Sequence[Any], steps: Sequence[Any]) -> None:
    """Raise if a hull cuts off points that its step, one of the active `steps`, now allows."""
    active, edited = set(map(id, steps)), dict[int, set[tuple[int, int]]]()
    for hull in hulls:
        if id(step := hull._step) not in active:
            continue
        if id(step) not in edited:
            edited[id(step)] = {(sign, row) for sign in step._signs() for row in step._edited(sign)}
        for side in ("up", "down") if edited[id(step)] else ():
            rows = hull._rows_behind(side)
            changed = [row for row in rows if row in edited[id(step)]]
            if changed and not _still_follows(hull, side, rows):
                sign, row = changed[0]
                raise ModelError(
                    f"{describe(hull)} is no longer valid: {step._name_row(row)} has had its "
                    f"{LOGIC[sign]} changed or removed, so the hull would cut off points that the "
                    "model allows. Edit the step's x instead, which the hull follows; or delete "
                    "the hull, and write the square itself in place of its t."
                )


def _still_follows(hull: Any, side: str, rows: Sequence[tuple[int, int]]) -> bool:
    step, limit, cone = hull._step, f"{side}_part_limit", f"{side}_cone"
    if not all(hull._holds(name) and hull._parts[name].active for name in (limit, cone)):
        return True
    premises = []
    for sign, row in rows:
        z, holds_at = step._indicator(sign, row)
        if z.fixed and z.value == 1 - holds_at:
            return True
        if source := step._source(sign, row):
            both = (step._cases((source[0], s), sign, row) for s in sides_of(source[0]))
            premises += [found[0] for found in both if found]
    constraint, part = hull._parts[limit], hull._parts[f"{side}_part"]
    claims = (
        as_row(replace_expressions(constraint_side(constraint, s), {id(part): 0}), hull.getname)
        for s in sides_of(constraint)
    )
    return all(claim is not None and implies(premises, claim) for claim in claims)


def implies(premises: Sequence[WrittenRow], claim: WrittenRow) -> bool:
    """Whether `claim <= 0` wherever each premise is, within the variables' bounds."""
    if claim.largest() <= 0:
        return True
    rows, column = [claim, *premises], ComponentMap()
    places = [[column.setdefault(v, len(column)) for v in row.variables] for row in rows]
    matrix = np.zeros((len(rows), len(column) + 1))
    for line, place, row in zip(matrix, places, rows, strict=True):
        line[place], line[-1] = row.slopes, row.constant
    if not claim.variables:
        return False
    # The solver's tolerances are absolute, so every row and column is given a size of 1.
    matrix /= _sizes(matrix[:, :-1], axis=1)
    units = _sizes(matrix, axis=0)
    matrix /= units
    ends = np.array([variable.bounds for variable in column], dtype=float)
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends) * units[:, :-1].T / units[0, -1]
    best = linprog(-matrix[0, :-1], matrix[1:, :-1], -matrix[1:, -1], bounds=ends)
    infeasible = best.status == 2
    return infeasible or (best.status == 0 and matrix[0, -1] - best.fun <= IMPLIED)


def _sizes(matrix: Any, axis: int) -> Any:
    largest = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)
