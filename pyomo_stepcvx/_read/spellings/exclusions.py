"""Special ordered sets and complementarity conditions, as steps with no M."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)
from pyomo.core.kernel.sos import ISOS

from pyomo_stepcvx._blocks.terms import parse, to_quadratic
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, shifted, weighted
from pyomo_stepcvx._read.parsed_model import Origin

Rows = Sequence[Quadratic]
"""Affine functions that are all to be at most 0."""


def add_sos(builder: ProgramBuilder, sos: Any, when: Literal | None) -> None:
    """At most `level` members are nonzero, and those are neighbours in the order of the weights."""
    builder.saw("SOSConstraint", sos)
    steps, level = _Alternatives(builder, Origin("SOS", sos, 1), when), sos.level
    items = sos.items() if isinstance(sos, ISOS) else sos.get_items()
    ordered = sorted(items, key=lambda member: value(member[1]))
    members = [_affine(builder, variable, sos) for variable, _ in ordered]
    zero = [(member, member * -1) for member in members]
    if len(zero) <= level:
        return
    if len(zero) == 2:
        steps.add_either(*zero)
    elif level == 1:
        chosen = [builder.add_binary() for _ in zero]
        builder.add_nonpositive(weighted(((1.0, literal) for literal in chosen), -1.0))
        for rows, literal in zip(zero, chosen, strict=True):
            steps.add(rows, ~literal)
    else:
        # `beyond[j]` says that the run of nonzero members starts after member j.
        beyond = [builder.add_binary() for _ in zero[level:]]
        for earlier, later in itertools.pairwise(beyond):
            builder.add_nonpositive(weighted([(1.0, later), (-1.0, earlier)]))
        for j, literal in enumerate(beyond):
            steps.add(zero[j], literal)
            steps.add(zero[j + level], ~literal)


def add_complementarity(builder: ProgramBuilder, condition: Any, when: Literal | None) -> None:
    """Two inequalities of which one is tight, or a range that goes with a free function."""
    builder.saw("Complementarity", condition)
    steps = _Alternatives(builder, Origin("complementarity", condition, 1), when)
    sides = (_bounded(builder, side, condition) for side in condition._args)
    (lower, body, upper), (floor, other, ceiling) = sorted(sides, key=_finite_ends, reverse=True)
    if _finite_ends((lower, body, upper)) + _finite_ends((floor, other, ceiling)) != 2:
        raise ModelError(
            f"Complementarity '{condition.name}' does not have exactly two finite bounds. Pair two "
            "inequalities, or a range or an equality with a plain expression."
        )
    steps.require(lower, body, upper)
    if math.isfinite(floor):
        steps.require(floor, other, ceiling)
        steps.add_either([body], [other])
    elif lower < upper:
        steps.add_either([other], [shifted(body, -lower)])
        steps.add_either([other * -1], [shifted(body * -1, upper)])


@dataclass(frozen=True)
class _Alternatives:
    """Adds the steps of one component, all of which bind only where `within` is 1, if it is set."""

    builder: ProgramBuilder
    origin: Origin
    within: Literal | None

    def require(self, lower: float, body: Quadratic, upper: float) -> None:
        if self.within is None:
            self.builder.add_row(lower, body, upper)
            return
        for sign, end in ((1, upper), (-1, lower)):
            if math.isfinite(end):
                self.builder.add_step(shifted(body, -end) * sign, self.within, self.origin)

    def add_either(self, first: Rows, second: Rows) -> None:
        """Where one alternative only tests a binary, that binary is the other's indicator."""
        for tested, other in ((first, second), (second, first)):
            columns = {column for row in tested for column in row.linear_columns.tolist()}
            if len(columns) == 1 and self.builder.is_binary(column := columns.pop()):
                for z in (0, 1):
                    if any(row.constant + z * row.linear_values.sum() > 0 for row in tested):
                        self.add(other, Literal(column, negated=not z))
                return
        choice = self.builder.add_binary()
        self.add(first, ~choice)
        self.add(second, choice)

    def add(self, rows: Rows, when: Literal) -> None:
        if self.within is not None:
            both = self.builder.add_binary()
            terms = [(1.0, when), (1.0, self.within), (-1.0, both)]
            self.builder.add_nonpositive(weighted(terms, -1.0))
            when = both
        for row in rows:
            lower, upper, _ = self.builder.columns.limits(row.linear_columns.tolist())
            ends = np.where(row.linear_values > 0, upper, lower)
            if row.linear_values @ ends + row.constant > 0:
                self.builder.add_step(row, when, self.origin)


def _bounded(builder: ProgramBuilder, side: Any, source: Any) -> tuple[float, Quadratic, float]:
    """`lower <= body <= upper`, where a side with one finite end is always `0 <= body`."""
    if isinstance(side, InequalityExpression | EqualityExpression):
        upper = 0.0 if isinstance(side, EqualityExpression) else math.inf
        return 0.0, _affine(builder, side.arg(1) - side.arg(0), source), upper
    if not isinstance(side, RangedExpression):
        return -math.inf, _affine(builder, side, source), math.inf
    low, body, high = side.args
    if not all(end is None or is_fixed(end) for end in (low, high)):
        raise ModelError(
            f"Complementarity '{source.name}' has a range with a variable end. Subtract it from "
            "all three parts."
        )
    lower = -math.inf if low is None else value(low)
    upper = math.inf if high is None else value(high)
    function = _affine(builder, body, source)
    if math.isfinite(lower) == math.isfinite(upper):
        return lower, function, upper
    slack = shifted(function, -lower) if math.isfinite(lower) else shifted(function * -1, upper)
    return 0.0, slack, math.inf


def _finite_ends(side: tuple[float, Quadratic, float]) -> int:
    return math.isfinite(side[0]) + math.isfinite(side[2])


def _affine(builder: ProgramBuilder, expression: Any, source: Any) -> Quadratic:
    repn = parse(expression, lambda: f"'{source.name}'")
    if not repn.is_linear() and not repn.is_constant():
        raise ModelError(
            f"Complementarity '{source.name}' is nonlinear, and so not convex even once its tight "
            "side is chosen. Both sides must be linear."
        )
    return to_quadratic(repn, builder.columns)
