"""The arrays of the blocks that a model declares."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._blocks.base import describe
from pyomo_stepcvx._blocks.copositive_lift import CopositiveLiftData
from pyomo_stepcvx._blocks.deferred import DeferredConstraint
from pyomo_stepcvx._blocks.step_rows import name_row
from pyomo_stepcvx._blocks.terms import Name, check_indicator, current_value, parse, parse_affine
from pyomo_stepcvx._formulate.formulation import LiftRequest
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic, no_ints
from pyomo_stepcvx._model.program import Steps
from pyomo_stepcvx._read.columns import Columns, RowList
from pyomo_stepcvx._read.parsed_model import Origin


def is_read_with_its_block(component: Any) -> bool:
    """Whether `read_blocks` answers for this component, so that a walk must leave it alone."""
    block = component.parent_block()
    if isinstance(block, CopositiveLiftData):
        return component is block.semidefinite
    return isinstance(component, DeferredConstraint)


def read_blocks(
    steps: Iterable[Any], lifts: Sequence[Any], hulls: Sequence[Any], columns: Columns
) -> tuple[list[tuple[Steps, Origin]], list[Any]]:
    """The steps of our blocks, and those of their constraints that must be read as any other."""
    return [run for block in steps for run in read_steps(block, columns)], []


def stand_ins(lift: Any) -> list[Any]:
    """The variables that `linearize` made."""
    return list(lift.lifted.values())


def stands_for(variable: Any) -> Any:
    """The expression behind one of `stand_ins`."""
    return variable.parent_block().quadratic[variable.index()]


def parse_with_penalties(
    expression: Any, name: Name, columns: Columns
) -> tuple[Any, Quadratic | None]:
    """`parse`, with the penalties on binaries that are not built yet set apart, as arrays."""
    return parse(expression, name), None


def read_steps(block: Any, columns: Columns) -> list[tuple[Steps, Origin]]:
    """The rows of a `StepPenalty`, one run for each side. M is the user's own, if any."""
    rows, owner = block._rows, describe(block)
    x = _read_expressions(block, columns) if rows.matrix is None else _read_matrix(block, columns)
    if not block._owns_z:
        for variable in block._indicators:
            check_indicator(variable, lambda: f"{owner}: z")
    indicator = np.array(columns(block._indicators), dtype=np.intp)[rows.owner]
    negated = np.array(block._negated, dtype=bool)[rows.owner]
    big_m = np.full(len(x), np.inf)
    if block._big_m is not None:
        big_m = _current_values(block._big_m, f"{owner}: big_m")[rows.owner]
        if (big_m < 0).any():
            raise ModelError(f"{owner}: big_m is negative. It must bound the row's size.")

    runs = []
    for side, sign in block._sides().items():
        active = _active_rows(block, block.component(side))
        steps = Steps(x if sign > 0 else -x, indicator, negated ^ (sign < 0), big_m, rows.owner)
        if len(active) < len(steps):
            steps = steps[active]
        runs.append((steps, Origin("StepPenalty", block, sign, active)))
    return runs


def request_lift(
    block: Any, origins: Sequence[Origin], forms: Mapping[int, Quadratic]
) -> LiftRequest:
    """What a `CopositiveLift` asks for. Rows of a deactivated step are not in the model."""
    place_of = {id(step): place for place, step in enumerate(block._steps)}
    labels: dict[tuple[int, int], Ints] = {}
    start = 0
    for origin in origins:
        if origin.rows is not None and id(origin.component) in place_of:
            by_row = np.full(len(origin.component._rows.owner), -1)
            by_row[origin.rows] = start + np.arange(len(origin))
            labels[place_of[id(origin.component)], origin.sign] = by_row
        start += len(origin)

    subsets = []
    for members in block._subsets:
        signs = [(sign,) * len(members) for sign in (1, -1)]
        for pattern in (
            itertools.product((1, -1), repeat=len(members)) if block._mixed_signs else signs
        ):
            rows = zip(members, pattern, strict=True)
            found = [
                labels[step, sign][row] for (step, row), sign in rows if (step, sign) in labels
            ]
            subsets.append(np.array(found, dtype=np.intp))
    everything = np.concatenate([no_ints(), *labels.values()])
    return LiftRequest(
        everything[everything >= 0], forms, block._order, block._mixed_signs, subsets
    )


def _active_rows(block: Any, logic: Any) -> Ints:
    rows = np.arange(len(block._rows.owner))
    if logic is None or (logic.is_pending and logic.active):
        return rows
    return rows[np.array([logic[block._logic_key(row)].active for row in rows], dtype=bool)]


def _read_expressions(block: Any, columns: Columns) -> Affine:
    rows, owner = RowList(), f"{describe(block)}: expr"
    for key in block._rows.row_keys:
        repn = parse_affine(block.x[key].expr, partial(name_row, owner, key))
        rows.add(columns(repn.linear_vars), repn.linear_coefs, repn.constant)
    return rows.finish(len(columns))


def _read_matrix(block: Any, columns: Columns) -> Affine:
    given, owner = block._rows.matrix, describe(block)
    matrix, variables = given.matrix, given.variables
    offset = _current_values(given.offset, f"{owner}: offset")
    fixed = np.array([variable.fixed for variable in variables], dtype=bool)
    if fixed.any():
        values = _current_values(list(itertools.compress(variables, fixed)), f"{owner}: variables")
        offset = offset + matrix[:, np.flatnonzero(fixed)] @ values
        matrix = matrix[:, np.flatnonzero(~fixed)]
        variables = list(itertools.compress(variables, ~fixed))
    place = np.array(columns(variables), dtype=matrix.indices.dtype)
    entries = (matrix.data.copy(), place[matrix.indices], matrix.indptr.copy())
    matrix = sp.csr_array(entries, (len(offset), len(columns)))
    if len(set(place.tolist())) < len(place):
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return Affine(matrix, offset)


def _current_values(numbers: list[Any], name: str) -> Floats:
    return np.array([n if type(n) is float else current_value(n, name.__str__) for n in numbers])
