"""Pyomo expressions for the pieces of a parsed model."""

from typing import Any

import numpy as np
from pyomo.core import quicksum, sqrt
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_stepcvx._blocks.edits.written_rows import constraint_side
from pyomo_stepcvx._blocks.step_logic import Source
from pyomo_stepcvx._model.functions import Ints, Quadratic
from pyomo_stepcvx._read.parsed_model import ParsedModel


def step_source(parsed: ParsedModel, label: int) -> Source:
    """The side of a constraint that states a step."""
    origin, row = parsed.origin(label)
    if origin.rows is None:
        return origin.component, origin.sign
    return origin.component._source(origin.sign, row)


def step_row(parsed: ParsedModel, label: int) -> Any:
    """A step's row in the user's own terms, so that it follows their Params."""
    origin, row = parsed.origin(label)
    if origin.rows is not None:
        return origin.component._row_expression(origin.sign, row)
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
