"""The terms of Pyomo expressions, with errors that say which component is at fault."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_potentially_variable, value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Ints, Quadratic

Name = Callable[[], str]
"""Pyomo builds names slowly, so they are asked for only when something is wrong."""


def parse(expression: Any, name: Name) -> Any:
    """Pyomo's standard form, with today's values of Params and fixed variables."""
    try:
        repn = generate_standard_repn(expression, quadratic=True)
        numbers = (repn.constant, *repn.linear_coefs, *repn.quadratic_coefs)
        finite = all(map(math.isfinite, numbers))
    except (ValueError, TypeError, ArithmeticError) as error:
        cause = " ".join(str(error).split())
        raise ModelError(
            f"{name()} cannot be evaluated ({cause}). Give every Param and every fixed variable "
            "in it a value."
        ) from error
    if not finite:
        raise ModelError(f"{name()} has NaN or infinite data. Remove or fill in those values.")
    return repn


def parse_affine(expression: Any, name: Name) -> Any:
    repn = parse(expression, name)
    if repn.quadratic_vars or repn.nonlinear_expr is not None:
        raise ModelError(
            f"{name()} is not affine: {shorten(expression)}. A row must be linear in the "
            "variables; give a nonlinear part a variable of its own."
        )
    return repn


def check_row(expression: Any, name: Name) -> None:
    """Refuse what is not an affine expression. Params may still be without values."""
    check_numeric(expression, name)
    if has_values(expression):
        parse_affine(expression, name)


def check_numeric(expression: Any, name: Name) -> None:
    is_logical = getattr(expression, "is_logical_type", None)
    if isinstance(expression, bool | np.bool_) or (is_logical and is_logical()):
        raise ModelError(
            f"{name()} is a comparison, {shorten(expression)}. Give the expression that should "
            "stay at or below zero: `a - b` for `a <= b`."
        )
    is_numeric = getattr(expression, "is_numeric_type", None)
    if not (isinstance(expression, Real) or (is_numeric and is_numeric())):
        raise ModelError(
            f"{name()} is {shorten(repr(expression))}, not a number or one Pyomo expression. "
            "Check that the rule returns a value, and that every component has its index."
        )


def has_values(expression: Any) -> bool:
    """Whether its Params and fixed variables can be evaluated yet."""
    return all(
        p(exception=False) is not None for p in identify_mutable_parameters(expression)
    ) and (all(v.value is not None for v in identify_variables(expression) if v.fixed))


def check_number(number: Any, name: Name) -> Any:
    """A finite float, or a Pyomo expression that is free of variables."""
    if not isinstance(number, Real):
        check_numeric(number, name)
        if is_potentially_variable(number) and not number.is_fixed():
            raise ModelError(f"{name()} depends on variables. Give a number or a Param.")
        if not number.is_constant():
            return number
    return current_value(number, name)


def current_value(number: Any, name: Name) -> float:
    result = float(number if isinstance(number, Real) else parse(number, name).constant)
    if not math.isfinite(result):
        raise ModelError(f"{name()} is NaN or infinite. Give a finite number.")
    return result


def split_literal(literal: Any, name: Name) -> tuple[VarData, bool]:
    """The variable in `z` or `1 - z`, and whether it is the second."""
    variable, negated = literal, False
    if not isinstance(literal, VarData):
        found = list(identify_variables(literal)) if hasattr(literal, "is_expression_type") else []
        slope = offset = None
        if len(found) == 1:
            variable = found[0]
            with unfixed(variable):
                repn = parse(literal, name)
            if repn.is_linear():
                slope, offset = repn.linear_coefs[0], repn.constant
        if (slope, offset) not in ((1, 0), (-1, 1)):
            raise ModelError(
                f"{name()} is {shorten(literal)}. Give a binary variable, or one minus one."
            )
        negated = slope == -1
    check_indicator(variable, name)
    return variable, negated


@contextmanager
def unfixed(variable: Any) -> Iterator[None]:
    """So that `parse` keeps it as a variable."""
    was_fixed, variable.fixed = variable.fixed, False
    try:
        yield
    finally:
        variable.fixed = was_fixed


def is_within_unit_interval(variable: VarData) -> bool:
    lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
    return lower is not None and upper is not None and lower >= 0 and upper <= 1


def check_indicator(variable: VarData, name: Name) -> None:
    if not is_within_unit_interval(variable):
        raise ModelError(
            f"{name()} is '{variable.name}', which is neither binary nor within [0, 1]. "
            "Declare it with domain=Binary."
        )


def to_quadratic(repn: Any, columns: Callable[[Any], list[int]]) -> Quadratic:
    """The quadratic and affine terms of `repn`; `columns` numbers a list of variables."""

    def numbered(variables: Any) -> Ints:
        return np.array(columns(variables), dtype=np.intp)

    if not repn.quadratic_vars and not repn.linear_vars:
        return Quadratic(constant=float(value(repn.constant)))
    first = numbered([pair[0] for pair in repn.quadratic_vars])
    second = numbered([pair[1] for pair in repn.quadratic_vars])
    halves = np.array(repn.quadratic_coefs, dtype=float) / 2
    terms = Quadratic(
        np.concatenate([first, second]),
        np.concatenate([second, first]),
        np.concatenate([halves, halves]),
        numbered(repn.linear_vars),
        np.array(repn.linear_coefs, dtype=float),
        float(value(repn.constant)),
    )
    return Quadratic.total([terms])


def shorten(item: Any) -> str:
    text = str(getattr(item, "expr", item))
    return text if len(text) <= 80 else f"{text[:77]}..."
