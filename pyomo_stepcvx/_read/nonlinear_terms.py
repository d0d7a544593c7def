"""A Pyomo expression as a quadratic, with a variable of our own for each further kind of term."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.visitor import identify_variables

from pyomo_stepcvx._blocks.base import describe
from pyomo_stepcvx._blocks.terms import Name, parse, shorten, to_quadratic
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._numerics.convexity import as_squares, is_convex, is_nonnegative
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, affine
from pyomo_stepcvx._read.declared import stand_ins, stands_for
from pyomo_stepcvx._read.spellings.binary_products import BinaryProducts
from pyomo_stepcvx._read.spellings.conditionals import Conditionals
from pyomo_stepcvx._read.spellings.switched_costs import SwitchedCosts
from pyomo_stepcvx._read.spellings.switched_squares import SwitchedSquares

Lifted = list[tuple[Any, Quadratic]]
"""The curved parts of one function that came through `linearize`, each with its lift."""

Monomials = dict[frozenset[int], float]


class TermReader:
    """Turns parsed expressions into functions of the builder's columns.

    Attributes:
        norms: For each column that a cone keeps at or above a square root, the expression under
            the root and its function.
        linearized: Each variable that `linearize` made, with the function that it stands for.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        lifts: list[Any],
        products: BinaryProducts,
        conditionals: Conditionals,
        squares: SwitchedSquares,
    ) -> None:
        self._squares, self.costs = squares, SwitchedCosts(builder)
        self.norms: dict[int, tuple[Any, Quadratic]] = {}
        self.linearized: dict[int, tuple[Any, Quadratic]] = {}
        self._builder, self._products, self._conditionals = builder, products, conditionals
        self._stand_ins = {id(variable) for lift in lifts for variable in stand_ins(lift)}

    def is_plainly_linear(self, repn: Any) -> bool:
        if repn.quadratic_vars or repn.nonlinear_expr is not None:
            return False
        return not self._stand_ins or self._stand_ins.isdisjoint(map(id, repn.linear_vars))

    def function(
        self, repn: Any, priced: Quadratic | None, name: Name, source: Any, sense: int = 0
    ) -> tuple[Quadratic, Lifted]:
        """`repn + priced`, with each variable from `linearize` put back as its quadratic.

        An objective has a `sense`, and may then have variables of ours that it is optimised over.
        """
        terms, lifted = [] if priced is None else [priced], Lifted()
        if self._stand_ins:
            if any(id(v) in self._stand_ins for pair in repn.quadratic_vars for v in pair):
                raise ModelError(
                    f"{name()} multiplies linearize(...) by a variable. Add it instead."
                )
            own = []
            for variable, slope in zip(repn.linear_vars, repn.linear_coefs, strict=True):
                if id(variable) not in self._stand_ins:
                    own.append((variable, slope))
                    continue
                terms.append(self._linearized(variable) * slope)
                if not terms[-1].is_linear:
                    lifted.append((variable.parent_block(), terms[-1].curved_part()))
            repn.linear_vars, repn.linear_coefs = [v for v, _ in own], [c for _, c in own]
        terms.append(to_quadratic(repn, self._builder.columns))
        if repn.nonlinear_expr is not None:
            for c, node in _summands(repn.nonlinear_expr):
                if c and (square := self._switched_square(node, c, sense, name, source)):
                    terms.append(square)
                elif c:
                    terms.append(self._term(node, name, source) * c)
        return Quadratic.total(terms) if len(terms) > 1 else terms[0], lifted

    def _linearized(self, variable: Any) -> Quadratic:
        if id(variable) not in self.linearized:
            block = variable.parent_block()
            name = f"{describe(block)}: the argument of linearize".__str__
            repn = parse(stands_for(variable), name)
            if repn.nonlinear_expr is not None:
                raise ModelError(f"{name()} is not quadratic. Add the other part outside the call.")
            self.linearized[id(variable)] = (variable, self.function(repn, None, name, block)[0])
        return self.linearized[id(variable)][1]

    def _term(self, node: Any, name: Name, source: Any) -> Quadratic:
        if is_fixed(node):
            return Quadratic(constant=float(value(node)))
        if isinstance(node, nodes.Expr_ifExpression):
            return self._conditionals.function(node, source)
        if isinstance(node, nodes.AbsExpression):
            return self._norm(node.arg(0) ** 2, node, name)
        if _is_square_root(node):
            return self._norm(node.arg(0), node, name)
        if (monomials := self._monomials(node)) is None:
            raise _not_conic(name, node)
        self._builder.saw("products with a binary", source)
        constant = monomials.pop(frozenset(), 0.0)
        return affine({self._products.product(k): c for k, c in monomials.items() if c}, constant)

    def _switched_square(
        self, node: Any, c: float, sense: int, name: Name, source: Any
    ) -> Quadratic | None:
        """`c * node`, if that is a quadratic times factors that have only one binary."""
        if not isinstance(node, nodes.ProductExpression | nodes.PowExpression):
            return None
        ends, rest, binaries, columns = (
            np.full(2, c),
            list[Any](),
            set[int](),
            self._builder.columns,
        )
        for factor in _factors(node):
            variables = list(islice(identify_variables(factor, include_fixed=False), 2))
            if len(variables) > 1 or not all(variable.is_binary() for variable in variables):
                rest.append(factor)
            elif (repn := parse(factor, name)).nonlinear_expr is None:
                ends *= repn.constant + np.array(
                    [0, sum((*repn.linear_coefs, *repn.quadratic_coefs))]
                )
                binaries.update(columns(variables))
            else:
                return None
        if len(binaries) != 1 or (repn := parse(math.prod(rest), name)).nonlinear_expr is not None:
            return None
        square = to_quadratic(repn, columns)
        if square.is_linear or columns.limits(square.curved_columns.tolist())[2].any():
            return None
        if (square.values[square.rows == square.columns] < 0).any():
            ends, square = -ends, square * -1
        binary = binaries.pop()
        if sense and (
            own := self._squares.product(square, binary, (ends * sense).tolist(), source)
        ):
            return own * sense
        if not is_convex(square):
            return None
        steady, switched = sorted(ends.tolist(), key=abs)
        product = self.costs.product(square, Literal(binary, bool(ends[0] == switched)), source)
        return Quadratic.total([square * steady, product * (switched - steady)])

    def _norm(self, squared: Any, node: Any, name: Name) -> Quadratic:
        """A new variable that is at least the square root."""
        columns, repn = self._builder.columns, parse(squared, name)
        inside = to_quadratic(repn, columns)
        if repn.nonlinear_expr is not None or not is_nonnegative(inside):
            raise _not_conic(name, node)
        if inside.is_linear:
            return Quadratic(constant=math.sqrt(inside.constant))
        column = columns.add_auxiliary()
        heads = Affine.variables(np.array([column, column]), len(columns))
        self.norms[column] = (squared, inside)
        self._builder.cones.append(Affine.stack([heads, as_squares(inside, len(columns))]))
        self._builder.cone_sources.append(None)
        return affine({column: 1.0})

    def _monomials(self, node: Any) -> Monomials | None:
        """A polynomial in binaries, multiplied out. `None` for anything else."""
        total: Monomials = {}
        for factor, term in _summands(node):
            if is_fixed(term):
                part: Monomials | None = {frozenset(): float(value(term))}
            elif term.is_variable_type() and term.is_binary():
                part = {frozenset(self._builder.columns([term])): 1.0}
            elif isinstance(term, nodes.ProductExpression):
                part = _multiplied(list(map(self._monomials, term.args)))
            elif isinstance(term, nodes.PowExpression) and _is_natural(term.arg(1)):
                part = _multiplied([self._monomials(term.arg(0))] * int(value(term.arg(1))))
            else:
                part = None
            if part is None:
                return None
            for factors, coefficient in part.items():
                total[factors] = total.get(factors, 0.0) + factor * coefficient
        return total


def magnitude(expression: Any) -> float:
    """The size of the terms of an expression whose variables are fixed, or else cancel."""
    return sum(abs(c * value(term)) for c, term in _summands(expression) if is_fixed(term))


def _summands(node: Any, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
    """Pairs `(c, term)` such that `node` is the sum of `c * term`."""
    if not hasattr(node, "args"):
        yield factor, node
    elif node.is_named_expression_type():
        yield from _summands(node.expr, factor)
    elif isinstance(node, nodes.SumExpression):
        for term in node.args:
            yield from _summands(term, factor)
    elif isinstance(node, nodes.NegationExpression):
        yield from _summands(node.arg(0), -factor)
    elif isinstance(node, nodes.ProductExpression) and any(map(is_fixed, node.args)):
        multiplier, term = node.args if is_fixed(node.arg(0)) else node.args[::-1]
        yield from _summands(term, factor * value(multiplier))
    elif isinstance(node, nodes.DivisionExpression) and is_fixed(node.arg(1)):
        yield from _summands(node.arg(0), factor / value(node.arg(1)))
    else:
        yield factor, node


def _factors(node: Any) -> Iterator[Any]:
    """Expressions whose product is `node`."""
    if hasattr(node, "args") and node.is_named_expression_type():
        yield from _factors(node.expr)
    elif isinstance(node, nodes.ProductExpression):
        for factor in node.args:
            yield from _factors(factor)
    elif (
        isinstance(node, nodes.PowExpression) and is_fixed(node.arg(1)) and value(node.arg(1)) == 2
    ):
        yield from 2 * list(_factors(node.arg(0)))
    else:
        yield node


def _multiplied(polynomials: list[Monomials | None]) -> Monomials | None:
    product: Monomials = {frozenset(): 1.0}
    for polynomial in polynomials:
        if polynomial is None:
            return None
        earlier, product = product, {}
        for first, a in earlier.items():
            for second, b in polynomial.items():
                product[first | second] = product.get(first | second, 0.0) + a * b
    return product


def _is_natural(exponent: Any) -> bool:
    return is_fixed(exponent) and value(exponent) >= 0 and value(exponent) % 1 == 0


def _is_square_root(node: Any) -> bool:
    if isinstance(node, nodes.PowExpression):
        return is_fixed(node.arg(1)) and value(node.arg(1)) == 0.5
    return isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt"


def _not_conic(name: Name, term: Any) -> ModelError:
    fix = "Rewrite it with those, or approximate it with Piecewise."
    if "_pyomo_gdp_hull" in name():
        fix = "gdp.hull wrote it: pass the model as it was before that transformation."
    return ModelError(
        f"{name()} has the term {shorten(term)}, which is not linear, convex quadratic, the "
        f"square root of a sum of squares, an absolute value or a product of binaries. {fix}"
    )
