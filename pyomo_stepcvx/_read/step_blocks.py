"""The steps of a `StepPenalty`, as its components stand.

Rows that nobody has touched come from the block's arrays. A constraint that was rewritten is still
that row's step if it still has the form of one. Otherwise it is read as any other constraint is.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import Binary

from pyomo_stepcvx._blocks.base import describe
from pyomo_stepcvx._blocks.edits.old_state import find_sources
from pyomo_stepcvx._blocks.edits.written_rows import WrittenRow, sides_of
from pyomo_stepcvx._blocks.step_logic import LOGIC
from pyomo_stepcvx._blocks.step_rows import MatrixRows, current_values, name_row
from pyomo_stepcvx._blocks.terms import is_within_unit_interval, parse_affine
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Floats, Ints
from pyomo_stepcvx._model.program import Steps
from pyomo_stepcvx._read.columns import Columns, RowList
from pyomo_stepcvx._read.parsed_model import Origin

Rewritten = dict[int, tuple[WrittenRow, float]]
"""For some rows of a block, the row and the M that their constraints now have."""

Paced = Callable[[Iterable[Any]], Iterable[Any]]
"""Gives back the items of a long loop, and may raise when time is up."""


def read_steps(
    block: Any, columns: Columns, paced: Paced
) -> tuple[list[tuple[Steps, Origin]], list[Any]]:
    """One run of steps for each side, and the constraints that are not steps.

    M is the user's own, if any.
    """
    count = len(block._rows.owner)
    unedited, rewritten, others = {}, {}, list[Any]()
    without_indicator = _rows_without_indicator(block)
    for sign in block._signs():
        edited = sorted({*block._edited(sign), *without_indicator})
        unedited[sign] = np.delete(np.arange(count), edited)
        rewritten[sign] = _read_rewritten(block, sign, paced(edited), others)
        others += _added_entries(block, sign)
    x = _read_x(block, columns, paced) if any(map(len, unedited.values())) else None
    indicator, negated = columns.of_binaries(block), np.asarray(block._negated, dtype=bool)
    if block._rows.row_keys is not block._rows.keys:
        indicator, negated = indicator[block._rows.owner], negated[block._rows.owner]
    big_m = _given_m(block)

    runs = []
    for sign, rows in unedited.items():
        known = Affine.constants(np.zeros(count), 0) if x is None else x if sign > 0 else -x
        steps = Steps(known, indicator, negated ^ (sign < 0), big_m, block._rows.owner)
        if len(rows) < count:
            steps, rows = _with_rewritten(steps, rows, rewritten[sign], columns)
        runs.append((steps, Origin("StepPenalty", block, sign, rows)))
    return runs, others


def _read_rewritten(block: Any, sign: int, edited: Iterable[int], others: list[Any]) -> Rewritten:
    """The edited rows that are still steps. The constraints of the rest go to `others`."""
    if not block._has_logic and block._sources is None:
        block._sources = find_sources(block)
    rewritten: Rewritten = {}
    for row in edited:
        if (source := block._source(sign, row)) is None:
            continue
        z, _ = block._indicator(sign, row)
        both = block._cases(source, sign, row) if _is_indicator(z) else None
        if not block._has_logic:
            # Its source is read too, so this only gives the row to a lift.
            rewritten |= {row: (both[0], math.inf)} if both else {}
        elif both and sides_of(source[0]) == [1] and (big_m := _written_m(*both)) is not None:
            rewritten[row] = (both[0], big_m)
        else:
            others.append(source[0])
    return rewritten


def _is_indicator(z: Any) -> bool:
    """A continuous variable passes only with its bounds at 0 and 1: others may be scaled ones."""
    if z.fixed:
        return z.value in (0, 1)
    return z.bounds == (0, 1) or (z.is_integer() and z.bounds in ((0, 0), (1, 1)))


def _written_m(holding: WrittenRow, released: WrittenRow) -> float | None:
    """The M of a constraint with these two cases, infinite for a product; `None` for no step."""
    same_variables = list(map(id, holding.variables)) == list(map(id, released.variables))
    if same_variables and holding.slopes == released.slopes:
        big_m = holding.constant - released.constant
        return big_m if big_m >= 0 else None
    return math.inf if released.largest() <= 0 else None


def _added_entries(block: Any, sign: int) -> list[Any]:
    if not block._holds(LOGIC[sign]) or (logic := block._parts[LOGIC[sign]]).is_pending:
        return []
    own = set(map(block._logic_key, range(len(block._rows.owner))))
    return [entry for key, entry in logic.items() if key not in own and entry.active]


def _with_rewritten(
    steps: Steps, unedited: Ints, rewritten: Rewritten, columns: Columns
) -> tuple[Steps, Ints]:
    """Those two kinds of rows of `steps`, in order, and their positions."""
    listed = RowList()
    for x, _ in rewritten.values():
        listed.add(columns(x.variables), x.slopes, x.constant)
    rows = np.array(list(rewritten), dtype=np.intp)
    big_m = np.array([big_m for _, big_m in rewritten.values()], dtype=float)
    changed = replace(steps[rows], x=listed.finish(len(columns)), big_m=big_m)
    rows = np.concatenate([unedited, rows])
    order = rows.argsort()
    return Steps.stack([steps[unedited], changed])[order], rows[order]


def _rows_without_indicator(block: Any) -> list[int]:
    """Those whose `z` has since been allowed out of [0, 1]."""
    suspects = (
        (k, z) for k, z in enumerate(block._indicators) if z.fixed or z.domain is not Binary
    )
    owners = [owner for owner, z in suspects if not is_within_unit_interval(z)]
    return np.flatnonzero(np.isin(block._rows.owner, owners)).tolist() if owners else []


def _given_m(block: Any) -> Floats:
    if block._big_m is None:
        return np.full(len(block._rows.owner), np.inf)
    big_m = current_values(block._big_m, f"{describe(block)}: big_m")[block._rows.owner]
    if (big_m < 0).any():
        raise ModelError(f"{describe(block)}: big_m is negative. It must bound the row's size.")
    return big_m


def _read_x(block: Any, columns: Columns, paced: Paced) -> Affine:
    count, edited = len(block._rows.owner), block._edited_in_x()
    if len(edited) == count:
        return _read_expressions(block, paced(edited), columns)
    x = read_matrix(block._rows.matrix, describe(block), columns)
    if not edited:
        return x
    place = np.arange(count)
    place[edited] = count + np.arange(len(edited))
    return Affine.stack([x, _read_expressions(block, paced(edited), columns)])[place]


def _read_expressions(block: Any, rows: Iterable[int], columns: Columns) -> Affine:
    listed, owner = RowList(), f"{describe(block)}: expr"
    entries, keys = block._row_entries(), block._rows.row_keys
    for row in rows:
        repn = parse_affine(entries[row].expr, partial(name_row, owner, keys[row]))
        listed.add(columns(repn.linear_vars), repn.linear_coefs, repn.constant)
    return listed.finish(len(columns))


def read_matrix(given: MatrixRows, owner: str, columns: Columns) -> Affine:
    """It shares the block's arrays wherever it can."""
    matrix, variables = given.in_full(), given.variables
    offset = current_values(given.offset, f"{owner}: offset").copy()
    fixed = np.array([variable.fixed for variable in variables], dtype=bool)
    if fixed.any():
        values = current_values(list(itertools.compress(variables, fixed)), f"{owner}: variables")
        offset += matrix[:, np.flatnonzero(fixed)] @ values
        matrix = matrix[:, np.flatnonzero(~fixed)]
        variables = list(itertools.compress(variables, ~fixed))
    place = np.array(columns(variables), dtype=matrix.indices.dtype)
    same = np.array_equal(place, np.arange(len(place)))
    entries = (matrix.data, matrix.indices if same else place[matrix.indices], matrix.indptr)
    # SciPy sorts a matrix's columns in place, so only a sorted one may share its arrays.
    is_sorted = bool((np.diff(place) > 0).all())
    matrix = sp.csr_array(entries, (len(offset), len(columns)), copy=not is_sorted)
    if not is_sorted:
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return Affine(matrix, offset)
