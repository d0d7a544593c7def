"""Pyomo expressions for the pieces of a parsed model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Constraint, Param, Var, quicksum, sqrt, value
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_stepcvx._blocks.deferred import ComputedParam
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Ints, Quadratic
from pyomo_stepcvx._read.parsed_model import ParsedModel


def step_row(parsed: ParsedModel, label: int) -> Any:
    """A step's row in the user's own terms, so that it follows their Params."""
    origin, row = parsed.origin(label)
    if origin.rows is not None:
        return origin.sign * origin.component.x[origin.component._rows.row_keys[row]]
    side = constraint_side(origin.component, origin.sign)
    if origin.kind == "disjunction":
        return side
    steps = parsed.program.steps
    indicator = parsed.variables[steps.indicator[label]]
    return replace_expressions(side, {id(indicator): int(steps.negated[label])})


def step_literal(parsed: ParsedModel, label: int) -> Any:
    steps = parsed.program.steps
    indicator = parsed.variables[steps.indicator[label]]
    return 1 - indicator if steps.negated[label] else indicator


def constraint_side(constraint: Any, sign: int) -> Any:
    """The expression that one side of a constraint keeps at or below zero."""
    lower, body, upper = constraint.to_bounded_expression()
    return body - upper if sign > 0 else lower - body


def split_curvature(expression: Any) -> tuple[list[tuple[Any, Any, Any]], Any]:
    """The terms `(c, v, w)` of degree two, and the rest, both with Params left as they are."""
    repn = generate_standard_repn(expression, quadratic=True, compute_values=False)
    curved = [(c, *pair) for c, pair in zip(repn.quadratic_coefs, repn.quadratic_vars, strict=True)]
    linear = quicksum(c * v for c, v in zip(repn.linear_coefs, repn.linear_vars, strict=True))
    return curved, repn.constant + linear + (
        0 if repn.nonlinear_expr is None else repn.nonlinear_expr
    )


def to_expression(parsed: ParsedModel, kept: Ints, function: Quadratic) -> Any:
    """`function` of a reduced program, whose variables are the parsed model's columns `kept`."""

    def variables(columns: Ints) -> list[Any]:
        originals = kept[columns].tolist()
        return [
            sqrt(parsed.norms[c]) if c in parsed.norms else parsed.variables[c] for c in originals
        ]

    upper = function.curved_part(function.rows <= function.columns)
    doubled = np.where(upper.rows == upper.columns, 1, 2) * upper.values
    curved = zip(doubled.tolist(), variables(upper.rows), variables(upper.columns), strict=True)
    linear = zip(function.linear_values.tolist(), variables(function.linear_columns), strict=True)
    return (
        quicksum(c * (v * w) for c, v, w in curved)
        + quicksum(c * v for c, v in linear)
        + float(function.constant)
    )


def add_guard(block: Any, model: Any, replaced: Iterable[Any]) -> Any:
    """A zero that raises once `model` has changed, for expressions that hold its data as numbers.

    Fixing more variables, tightening bounds and adding constraints all leave them valid.
    """
    numbers = [
        (entry, entry(exception=False))
        for param in model.component_objects(Param)
        if param.mutable and not isinstance(param, ComputedParam)
        for entry in param.values()
    ]
    ranges = [(v, *_range(v)) for v in model.component_data_objects(Var)]
    gone = set(map(id, replaced))
    constraints = [
        entry
        for constraint in model.component_objects(Constraint, active=True)
        if not getattr(constraint, "is_pending", False)
        and id(constraint.parent_block()) not in gone
        for entry in constraint.values()
        if entry.active
    ]
    block.unchanged = ComputedParam([0], mutable=True)
    return block.unchanged.compute(0, _zero_if_unchanged, numbers, ranges, constraints)


def _range(variable: Any) -> tuple[float, float]:
    lower, upper = (value(variable, exception=False),) * 2 if variable.fixed else variable.bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _zero_if_unchanged(numbers: list[Any], ranges: list[Any], constraints: list[Any]) -> float:
    changed = [param for param, number in numbers if param(exception=False) != number]
    for variable, lower, upper in ranges:
        now = _range(variable)
        changed += [variable] if now[0] < lower or now[1] > upper else []
    changed += [constraint for constraint in constraints if not constraint.active]
    if changed:
        raise ModelError(
            f"'{changed[0].name}' has changed since stepcvx.convexify built hulls from the model's "
            "numbers, so they may no longer be valid. Keep the original model, and transform a "
            "copy with create_using after each change."
        )
    return 0.0
