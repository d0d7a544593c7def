"""What blocks that were pickled by version 0.1.0 need in order to work today.

The rest is in `PartsData.__setstate__`. Such a block has no record of the expressions that it
made, so whichever of them exist are read as edited ones are.
"""

import math
from typing import Any

from pyomo.core import Constraint
from pyomo.core.expr.visitor import identify_variables

from pyomo_stepcvx._blocks.block_tolerances import IMPLIED
from pyomo_stepcvx._blocks.edits.written_rows import WrittenRow, as_row, sides_of
from pyomo_stepcvx._blocks.step_logic import Source, _least_m


def big_m_from_bounds(x: Any, sign: int) -> float:
    block = x.parent_block()
    return _least_m(block, sign, block._rows.position(x.index()))


def find_sources(block: Any) -> list[Source | None]:
    """For a block without logic of its own, the model's constraint that states each row."""
    using: dict[int, list[Source]] = {id(z): [] for z in block._binaries()}
    for constraint in block.model().component_data_objects(Constraint, active=True):
        for variable in identify_variables(constraint.expr):
            using.get(id(variable), []).extend((constraint, s) for s in sides_of(constraint))

    def find(row: int) -> Source | None:
        x = as_row(block._row_entries()[row], lambda: block._name_row(row))
        for source in using[id(block._indicator(1, row)[0])]:
            if x and (both := block._cases(source, 1, row)) and _is_same(x, both[0]):
                return source
        return None

    return list(map(find, range(len(block._rows.owner))))


def _is_same(first: WrittenRow, second: WrittenRow) -> bool:
    one, other = (
        dict(zip(map(id, row.variables), row.slopes, strict=True)) | {0: row.constant}
        for row in (first, second)
    )
    slack = IMPLIED * max(map(abs, one.values()))
    return all(math.isclose(one.get(k, 0), other.get(k, 0), abs_tol=slack) for k in one | other)
