"""A zero that raises once a model has changed, for expressions that hold its data as numbers."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Param, Var, value
from pyomo.core.expr.relational_expr import EqualityExpression

from pyomo_stepcvx._blocks.deferred import ComputedParam
from pyomo_stepcvx._blocks.edits.hull_validity import implies
from pyomo_stepcvx._blocks.edits.written_rows import (
    WrittenRow,
    as_row,
    is_in_force,
    scaling_factors,
)
from pyomo_stepcvx._model.errors import ModelError


def add_guard(block: Any, model: Any, replaced: Iterable[Any]) -> Any:
    """Fixing more variables, tightening bounds and rows, and adding constraints all pass it."""
    gone = set(map(id, replaced))

    def entries(kind: Any) -> list[Any]:
        found = model.component_data_objects(kind, active=True)
        return [entry for entry in found if id(entry.parent_block()) not in gone]

    numbers = [
        (entry, entry(exception=False))
        for param in model.component_objects(Param)
        if param.mutable and not isinstance(param, ComputedParam)
        for entry in param.values()
    ]
    ranges = [(v, *_range(v)) for v in model.component_data_objects(Var)]
    constraints = entries(Constraint)
    written = [(entry, _contents(entry)) for entry in constraints + entries(Expression)]
    block.unchanged = ComputedParam([0], mutable=True)
    then = (block, written, scaling_factors(model))
    return block.unchanged.compute(0, _zero_if_unchanged, numbers, ranges, constraints, then)


def _zero_if_unchanged(
    numbers: list[Any], ranges: list[Any], constraints: list[Any], then: Any = None
) -> float:
    """Version 0.1.0 did not record `then`."""
    changed = [param for param, number in numbers if param(exception=False) != number]
    changed += [constraint for constraint in constraints if not constraint.active]
    factors: Any = {}
    if then is not None:
        block, written, earlier = then
        changed += [c for c in constraints if not is_in_force(c, block)]
        if (latest := scaling_factors(block)) is earlier:
            changed += [entry for entry, contents in written if not _still_says(entry, contents)]
        else:
            # core.scale_model has rewritten the hulls along with all else.
            factors = latest
    for variable, *before in ranges:
        factor = factors.get(variable, 1) if factors else 1
        (lower, upper), now = sorted(end * factor for end in before), _range(variable)
        changed += [variable] if now[0] < lower or now[1] > upper else []
    if changed:
        raise ModelError(
            f"'{changed[0].name}' has changed since stepcvx.convexify built rows from the model's "
            "numbers, so they may no longer be valid. Keep the original model, and transform a "
            "copy with create_using after each change."
        )
    return 0.0


def _range(variable: Any) -> tuple[float, float]:
    lower, upper = (value(variable, exception=False),) * 2 if variable.fixed else variable.bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _contents(entry: Any) -> Any:
    return entry.expr if entry.ctype is Constraint else entry.args[0]


def _still_says(entry: Any, contents: Any) -> bool:
    """Whether it is the same, or a linear constraint that is at least as tight."""
    if entry.parent_component() is None:
        return True
    now = _contents(entry)
    if now is contents or (isinstance(now, int | float) and isinstance(contents, int | float)):
        return now is contents or now == contents
    if entry.ctype is not Constraint:
        return False
    before, after = _inequalities(contents, entry), _inequalities(now, entry)
    premises = [row for row in after if row is not None]
    return all(row is not None and implies(premises, row) for row in before)


def _inequalities(relation: Any, entry: Any) -> Sequence[WrittenRow | None]:
    """The rows that a relation keeps at or below zero; `None` for one that is not affine."""
    pairs = list(pairwise(relation.args))
    if isinstance(relation, EqualityExpression):
        pairs.append(pairs[0][::-1])
    present = (pair for pair in pairs if all(map(_is_finite, pair)))
    return [as_row(smaller - larger, entry.getname) for smaller, larger in present]


def _is_finite(term: Any) -> bool:
    return term is not None and not (isinstance(term, float) and np.isinf(term))
