"""A norm that is the whole objective has the minimisers of its square, which has curvature."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Quadratic, entry_rows
from pyomo_stepcvx._model.program import Cones, Program
from pyomo_stepcvx._read.parsed_model import ParsedModel, Root


def with_squared_norm(parsed: ParsedModel) -> ParsedModel:
    """The model with `|w|²` as its objective, if it minimises `c |w| + offset`."""
    program, objective = parsed.program, parsed.program.objective
    if not (len(program.cones) and objective.is_linear and len(objective.linear_columns) == 1):
        return parsed
    column, cost = int(objective.linear_columns[0]), float(objective.linear_values[0])
    # A negative offset would let the gap of the norm exceed that of its square.
    if cost < 0 or objective.constant < 0 or (chain := _chain(program, column)) is None:
        return parsed
    multiples, plain = chain
    head = list(multiples)[-1]
    cones, entries = program.cones, program.cones.entries
    at = np.flatnonzero(entries.matrix.indices == head)
    heads, slopes = entry_rows(entries.matrix)[at], entries.matrix.data[at]
    own = cones.starts == heads.min(initial=len(entries))
    if len(at) != 2 or not own.any() or heads[1] != heads[0] + 1 or (slopes < 0).any():
        return parsed
    if entries[heads].matrix.nnz > 2 or entries.offset[heads].any():
        return parsed

    in_own = np.repeat(own, cones.sizes)
    w = entries[np.flatnonzero(in_own)[2:]]
    square = Quadratic.of(
        w.matrix.T @ w.matrix, 2 * w.matrix.T @ w.offset, float(w.offset @ w.offset)
    )
    unused = np.isin(np.arange(program.width), list(multiples))
    squared = replace(
        program,
        lower=np.where(unused, 0.0, program.lower),
        upper=np.where(unused, 0.0, program.upper),
        objective=square * (1 / slopes.prod()),
        rows=program.rows[plain],
        cones=Cones(entries[~in_own], cones.sizes[~own]),
    )
    return replace(
        parsed,
        program=squared,
        row_sources=[parsed.row_sources[row] for row in np.flatnonzero(plain)],
        cone_sources=[parsed.cone_sources[cone] for cone in np.flatnonzero(~own)],
        root=Root(cost * multiples[column], objective.constant, multiples),
        spellings={**parsed.spellings, "a norm as the objective": [parsed.objective]},
    )


def _chain(program: Program, column: int) -> tuple[dict[int, float], Bools] | None:
    """`column`, and `s` if it only serves `column >= k s`: each as a multiple of the last.

    Also which rows are left. `None` if either variable has another use, a cone apart.
    """
    rows, plain = program.rows, np.ones(len(program.rows), dtype=bool)
    multiples = {column: 1.0}
    uses = entry_rows(rows.matrix)[rows.matrix.indices == column]
    if len(uses):
        link = rows[uses]
        if link.matrix.nnz != 2 or len(uses) > 1 or column in program.cones.entries.matrix.indices:
            return None
        own = link.matrix.indices == column
        slope, other = link.matrix.data[own][0], link.matrix.data[~own][0]
        near = link.lower[0] if slope > 0 else link.upper[0]
        if near != 0 or slope * other > 0:
            return None
        multiples = {column: -other / slope, int(link.matrix.indices[~own][0]): 1.0}
        plain[uses] = False
    columns = list(multiples)
    elsewhere = (
        rows.matrix[plain].indices,
        program.steps.x.matrix.indices,
        program.steps.indicator,
        *(np.r_[q.rows, q.linear_columns] for q in program.quadratics),
    )
    is_free = (program.lower <= 0) & np.isinf(program.upper) & ~program.integer
    if not is_free[columns].all() or any(np.isin(used, columns).any() for used in elsewhere):
        return None
    return multiples, plain
