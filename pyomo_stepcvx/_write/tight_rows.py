"""The block that `convexify` adds with `tighten=True`."""

from itertools import pairwise
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Binary, Block, ConstraintList, Var, quicksum, sqrt

from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._write.guard import add_guard


def add_tight_rows(model: Any, parsed: ParsedModel, rows: LinearRows) -> None:
    """They hold the model's numbers, so the first has a term that raises once those change."""
    if not len(rows):
        return
    block, matrix, width = Block(concrete=True), rows.matrix, parsed.program.width
    block.rung, block.rows = Var(range(matrix.shape[1] - width), domain=Binary), ConstraintList()
    guard = add_guard(block, model, ())

    def variable(column: int) -> Any:
        if column >= width:
            return block.rung[column - width]
        return sqrt(parsed.norms[column]) if column in parsed.norms else parsed.variables[column]

    for (first, end), side in zip(pairwise(matrix.indptr), rows.upper.tolist(), strict=True):
        terms = zip(
            matrix.data[first:end].tolist(), matrix.indices[first:end].tolist(), strict=True
        )
        if first < end:
            block.rows.add(quicksum(a * variable(column) for a, column in terms) <= side + guard)
            guard = 0
    model.add_component(unique_component_name(model, "stepcvx_tight"), block)
