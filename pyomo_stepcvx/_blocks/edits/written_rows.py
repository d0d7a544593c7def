"""What a constraint says as it stands, at each value of a binary variable."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo_stepcvx._blocks.terms import Name, parse, unfixed
from pyomo_stepcvx._numerics.tolerances import CANCELLED


@dataclass(frozen=True, eq=False)
class WrittenRow:
    """`slopes' variables + constant`, with today's values of Params and fixed variables."""

    variables: list[Any]
    slopes: list[float]
    constant: float

    def largest(self) -> float:
        """Its largest value within the variables' bounds."""
        largest = self.constant
        for slope, variable in zip(self.slopes, self.variables, strict=True):
            bound = variable.ub if slope > 0 else variable.lb
            largest += math.inf if bound is None else slope * bound
        return largest

    def __call__(self) -> float:
        terms = zip(self.slopes, self.variables, strict=True)
        return self.constant + sum(slope * variable.value for slope, variable in terms)


def constraint_side(constraint: Any, sign: int) -> Any:
    """The expression that one side of a constraint keeps at or below zero."""
    lower, body, upper = constraint.to_bounded_expression()
    return body - upper if sign > 0 else lower - body


def sides_of(constraint: Any) -> list[int]:
    """1 if it has an upper side, and -1 if it has a lower one."""
    return [sign for sign, has in ((1, constraint.has_ub()), (-1, constraint.has_lb())) if has]


def is_in_force(constraint: Any, block: Any) -> bool:
    """Whether it is active, and can be reached from a block around `block` through active ones."""
    if constraint.parent_component() is None or not constraint.active:
        return False
    shared = set(map(id, _outwards(block)))
    for around in _outwards(constraint.parent_block()):
        if id(around) in shared or not around.active:
            return id(around) in shared
    return False


def scaling_factors(block: Any) -> Any:
    """What `core.scale_model` last multiplied each component by; `None` if it was never applied."""
    found = (getattr(around, "component_scaling_factor_map", None) for around in _outwards(block))
    return next((factors for factors in found if factors is not None), None)


def _outwards(block: Any) -> Iterator[Any]:
    while block is not None:
        yield block
        block = block.parent_block()


def as_row(expression: Any, name: Name) -> WrittenRow | None:
    """`None` if it is not affine."""
    repn = parse(expression, name)
    if repn.quadratic_vars or repn.nonlinear_expr is not None:
        return None
    return WrittenRow(list(repn.linear_vars), list(repn.linear_coefs), repn.constant)


def cases(expression: Any, z: Any, name: Name) -> tuple[WrittenRow, WrittenRow] | None:
    """`expression` at `z = 0` and at `z = 1`; `None` unless both are affine."""
    with unfixed(z):
        repn = parse(expression, name)
    if repn.nonlinear_expr is not None:
        return None
    linear = zip(repn.linear_vars, repn.linear_coefs, strict=True)
    at_zero = {id(variable): (variable, slope) for variable, slope in linear}
    _, jump = at_zero.pop(id(z), (z, 0.0))
    at_one = dict(at_zero)
    for (first, second), slope in zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True):
        if (first is z) == (second is z):
            return None
        other = second if first is z else first
        at_one[id(other)] = (other, _sum(at_one.get(id(other), (other, 0.0))[1], slope))
    return _row(at_zero, repn.constant), _row(at_one, _sum(repn.constant, jump))


def _sum(first: float, second: float) -> float:
    return 0.0 if abs(first + second) <= CANCELLED * abs(first) else first + second


def _row(terms: dict[int, tuple[Any, float]], constant: float) -> WrittenRow:
    used = [term for term in terms.values() if term[1]]
    return WrittenRow([variable for variable, _ in used], [slope for _, slope in used], constant)
