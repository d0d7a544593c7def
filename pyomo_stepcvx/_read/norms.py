"""The nonlinear terms that a conic program can hold: Euclidean norms and absolute values."""

from collections.abc import Iterator
from typing import Any

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed, value

from pyomo_stepcvx._blocks.terms import Name, shorten
from pyomo_stepcvx._model.errors import ModelError


def norm_terms(node: Any, name: Name, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
    """Pairs `(c, q)` such that `node` is the sum of `c * sqrt(q)`."""
    if is_fixed(node):
        if (constant := value(node)) != 0:
            yield factor * constant, 1.0
    elif node.is_named_expression_type():
        yield from norm_terms(node.expr, name, factor)
    elif isinstance(node, nodes.SumExpression):
        for term in node.args:
            yield from norm_terms(term, name, factor)
    elif isinstance(node, nodes.NegationExpression):
        yield from norm_terms(node.arg(0), name, -factor)
    elif isinstance(node, nodes.ProductExpression) and any(map(is_fixed, node.args)):
        multiplier, term = node.args if is_fixed(node.arg(0)) else node.args[::-1]
        yield from norm_terms(term, name, factor * value(multiplier))
    elif isinstance(node, nodes.DivisionExpression) and is_fixed(node.arg(1)):
        yield from norm_terms(node.arg(0), name, factor / value(node.arg(1)))
    elif isinstance(node, nodes.AbsExpression):
        yield factor, node.arg(0) ** 2
    elif _is_square_root(node):
        yield factor, node.arg(0)
    else:
        raise not_conic(name, node)


def not_conic(name: Name, term: Any) -> ModelError:
    return ModelError(
        f"{name()} has the term {shorten(term)}, which is not linear, convex quadratic, the "
        "square root of a sum of squares or an absolute value. Rewrite it with those."
    )


def _is_square_root(node: Any) -> bool:
    if isinstance(node, nodes.PowExpression):
        return is_fixed(node.arg(1)) and value(node.arg(1)) == 0.5
    return isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt"
