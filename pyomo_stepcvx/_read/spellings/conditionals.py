"""`Expr_if` with constant branches, as a binary and the steps of its condition."""

from typing import Any

from pyomo.core.expr.numeric_expr import AbsExpression
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    NotEqualExpression,
    RangedExpression,
    RelationalExpression,
)
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_stepcvx._blocks.terms import current_value, parse, shorten, to_quadratic
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, weighted
from pyomo_stepcvx._read.spellings.definitions import Definitions
from pyomo_stepcvx._read.spellings.logic import LogicReader, Truth

_USE_A_DISJUNCTION = "Give its value a variable, and set that in each term of a Disjunction."


class Conditionals:
    def __init__(self, builder: ProgramBuilder, definitions: Definitions, logic: LogicReader):
        self._builder, self._definitions, self._logic = builder, definitions, logic

    def function(self, node: Any, source: Any) -> Quadratic:
        """The value of the `Expr_if`, which is affine in one binary."""
        condition, *branches = node.args
        if not all(map(is_fixed, branches)):
            raise ModelError(
                f"'{source.name}' has an Expr_if with variables in THEN or ELSE: {shorten(node)}. "
                f"Only constant branches are a step. {_USE_A_DISJUNCTION}"
            )
        then, otherwise = (current_value(b, lambda: f"'{source.name}'") for b in branches)
        self._builder.saw("Expr_if", source)
        truth = True if then == otherwise else self._truth(condition, source)
        if isinstance(truth, bool):
            return Quadratic(constant=then if truth else otherwise)
        return weighted([(then - otherwise, truth)], otherwise)

    def _truth(self, condition: Any, source: Any) -> Truth:
        if not (isinstance(condition, RelationalExpression) or condition.is_numeric_type()):
            return self._logic.truth(condition, source)
        variables = list(identify_variables(condition, include_fixed=False))
        if len(variables) == 1 and variables[0].is_binary():
            at_zero, at_one = (
                bool(value(replace_expressions(condition, {id(variables[0]): z}))) for z in (0, 1)
            )
            column = self._builder.columns(variables)[0]
            return at_one if at_zero == at_one else Literal(column, negated=at_zero)
        is_closed, pairs = _closed_form(condition, source)
        rows = []
        for small, large in pairs:
            inner = [small.arg(0), -small.arg(0)] if isinstance(small, AbsExpression) else [small]
            for side in inner:
                repn = parse(side - large, lambda: f"'{source.name}'")
                if repn.quadratic_vars or repn.nonlinear_expr is not None:
                    raise _not_linear(condition, source)
                rows.append(to_quadratic(repn, self._builder.columns))
        fails = self._definitions.add_condition(rows, condition, source)
        return ~fails if is_closed else fails


def _closed_form(condition: Any, source: Any) -> tuple[bool, list[tuple[Any, Any]]]:
    """`True` and pairs `a <= b` that say that it holds, or `False` and pairs that it fails."""
    if isinstance(condition, InequalityExpression):
        small, large = condition.args
        return not condition.strict, [(large, small) if condition.strict else (small, large)]
    if isinstance(condition, EqualityExpression | NotEqualExpression):
        first, second = condition.args
        return isinstance(condition, EqualityExpression), [(first, second), (second, first)]
    if isinstance(condition, RangedExpression) and not any(condition.strict):
        low, body, high = condition.args
        return True, [(low, body), (body, high)]
    raise _not_linear(condition, source)


def _not_linear(condition: Any, source: Any) -> ModelError:
    return ModelError(
        f"'{source.name}' has an Expr_if on {shorten(str(condition))}, which is not a linear "
        f"comparison, a closed range or a limit on an absolute value. {_USE_A_DISJUNCTION}"
    )
