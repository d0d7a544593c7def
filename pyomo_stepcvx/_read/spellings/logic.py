"""A `LogicalConstraint` as linear rows on binaries."""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from pyomo.core.expr import logical_expr as nodes
from pyomo.core.expr.numvalue import is_fixed, native_types, value
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_stepcvx._blocks.terms import shorten
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, weighted

Truth = Literal | bool
AddComparison = Callable[[Any, Any, Literal | None], None]
"""Takes a comparison, the component that holds it, and the literal under which it is required."""


class _Count(NamedTuple):
    """From `least` to `most` of the literals are true. Every operator is one of these."""

    literals: list[Literal]
    least: int
    most: int


def binary_of(boolean: Any) -> Any:
    """The binary that goes with a Boolean variable. Pyomo's own getter may create one."""
    link = boolean._associated_binary
    binary = link() if isinstance(link, weakref.ref) else None
    # Models often give a Disjunct's Boolean `indicator_var` in place of its binary.
    return binary_of(binary) if binary is not None and binary.is_logical_type() else binary


class LogicReader:
    """Adds a binary only for a Boolean variable, or for an operator inside another.

    Attributes:
        booleans: The Boolean variable behind each added column that has one.
    """

    def __init__(self, builder: ProgramBuilder, add_comparison: AddComparison) -> None:
        self.booleans: dict[int, Any] = {}
        self._builder, self._add_comparison = builder, add_comparison
        self._literals: dict[int, Literal] = {}

    def add(self, constraint: Any, when: Literal | None) -> None:
        """The constraint, required wherever `when` is 1; everywhere if there is none."""
        self._builder.saw("LogicalConstraint", constraint)
        self._require(constraint.expr, when, constraint)

    def truth(self, node: Any, source: Any) -> Truth:
        """A literal that is 1 exactly where `node` is true, or its constant value."""
        if type(node) in native_types:
            return bool(node)
        if isinstance(node, nodes.NotExpression):
            return _negation(self.truth(node.arg(0), source))
        if node.is_named_expression_type():
            return self.truth(node.expr, source)
        if isinstance(node, nodes.BooleanExpression):
            literals, least, most = self._count(node, source)
            above, beyond = (self._at_least(literals, k) for k in (least, most + 1))
            literals, least, _ = _counted([above, _negation(beyond)], 2, 2)
            return self._at_least(literals, least)
        if is_fixed(node):
            if (known := value(node, exception=False)) is None:
                raise ModelError(f"'{node}' in '{source.name}' is fixed without a value. Set one.")
            if node.is_variable_type() and node.is_logical_type() and binary_of(node) is not None:
                self._builder.add_row(known, weighted([(1.0, self._variable(node))]), known)
            return bool(known)
        if node.is_variable_type() and node.is_logical_type():
            return self._variable(node)
        raise ModelError(
            f"'{source.name}' uses {shorten(str(node))} as a truth value. A comparison can only be "
            "required, as in Y.implies(x <= 1). To reason about it, put it in a Disjunct and use "
            "that one's indicator_var."
        )

    def _variable(self, boolean: Any) -> Literal:
        if (binary := binary_of(boolean)) is not None:
            return Literal(self._builder.columns([binary])[0])
        if id(boolean) not in self._literals:
            literal = self._literals[id(boolean)] = self._builder.add_binary()
            self.booleans[literal.column] = boolean
        return self._literals[id(boolean)]

    def _require(self, node: Any, when: Literal | None, source: Any) -> None:
        if isinstance(node, nodes.AndExpression):
            for part in node.args:
                self._require(part, when, source)
        elif isinstance(node, RelationalExpression):
            self._add_comparison(node, source, when)
        elif isinstance(node, nodes.ImplicationExpression):
            premises = [self.truth(node.arg(0), source), True if when is None else when]
            literals, least, _ = _counted(premises, 2, 2)
            if (premise := self._at_least(literals, least)) is not False:
                self._require(node.arg(1), None if premise is True else premise, source)
        elif isinstance(node, nodes.BooleanExpression):
            self._add_count(self._count(node, source), when)
        else:
            self._add_count(_counted([self.truth(node, source)], 1, 1), when)

    def _add_count(self, count: _Count, when: Literal | None) -> None:
        literals, least, most = count
        total = [(1.0, literal) for literal in literals]
        if when is None:
            if least > most:
                self._builder.add_nonpositive(weighted([], 1.0))
            elif least == most:
                self._builder.add_row(least, weighted(total), most)
            elif least > 0 or most < len(literals):
                upper = most if most < len(literals) else math.inf
                self._builder.add_row(least if least > 0 else -math.inf, weighted(total), upper)
            return
        if least > 0:
            self._builder.add_row(0.0, weighted([*total, (-least, when)]), math.inf)
        if most < len(literals):
            self._builder.add_nonpositive(weighted([*total, (most - len(literals), ~when)], -most))

    def _at_least(self, literals: list[Literal], least: int) -> Truth:
        if not 0 < least <= len(literals):
            return least <= 0
        if len(literals) == 1:
            return literals[0]
        enough = self._builder.add_binary()
        self._add_count(_Count(literals, least, len(literals)), enough)
        self._add_count(_Count(literals, 0, least - 1), ~enough)
        return enough

    def _count(self, node: Any, source: Any) -> _Count:
        least: float
        most: float
        counting = (nodes.AtLeastExpression, nodes.AtMostExpression, nodes.ExactlyExpression)
        arguments = node.args[1:] if isinstance(node, counting) else node.args
        if isinstance(node, nodes.AllDifferentExpression):
            raise ModelError(
                f"'{source.name}' uses all_different. Give each variable a binary for each of its "
                "values, and let each value be taken at most once."
            )
        terms = [self.truth(argument, source) for argument in arguments]
        if isinstance(node, counting):
            if not is_fixed(node.arg(0)):
                raise ModelError(
                    f"'{source.name}' counts up to a variable. Use binary variables, and write "
                    "the count as a linear Constraint on their sum."
                )
            number = value(node.arg(0))
            least = 0 if isinstance(node, nodes.AtMostExpression) else number
            most = len(terms) if isinstance(node, nodes.AtLeastExpression) else number
            return _counted(terms, math.ceil(least), math.floor(most))
        negates_first = (
            nodes.NotExpression,
            nodes.ImplicationExpression,
            nodes.EquivalenceExpression,
        )
        if isinstance(node, negates_first):
            terms[0] = _negation(terms[0])
        least = len(terms) if isinstance(node, nodes.AndExpression) else 1
        is_exclusive = isinstance(node, nodes.XorExpression | nodes.EquivalenceExpression)
        return _counted(terms, least, 1 if is_exclusive else len(terms))


def _negation(truth: Truth) -> Truth:
    return not truth if isinstance(truth, bool) else ~truth


def _counted(terms: list[Truth], least: int, most: int) -> _Count:
    true = sum(term is True for term in terms)
    return _Count([term for term in terms if isinstance(term, Literal)], least - true, most - true)
