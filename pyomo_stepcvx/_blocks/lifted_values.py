"""The variables that `linearize` puts in the place of quadratics, and what each stands for.

Transformations rewrite constraints and leave named expressions alone, so it is a constraint,
`definition`, that ties each variable to its quadratic.
"""

from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Constraint, Expression, Objective, Var
from pyomo.core.expr.visitor import replace_expressions

from pyomo_stepcvx._blocks.base import PartsData, describe
from pyomo_stepcvx._blocks.deferred import DeferredConstraint
from pyomo_stepcvx._blocks.edits.written_rows import as_row, scaling_factors
from pyomo_stepcvx._blocks.semidefinite import LeastEigenvalue, LiftedValue
from pyomo_stepcvx._model.errors import ModelError

_EARLIER = "Deactivate the lift before that edit or transformation; relax and solve make their own."


class LiftedValuesData(PartsData):
    """The Pyomo components of a lift."""

    _part_names = ("quadratic", "lifted", "linearized", "least_eigenvalue", "semidefinite")

    def activate(self) -> None:
        super().activate()
        for key, expression in self._entries("linearized"):
            expression.set_value(self._parts["lifted"][key])

    def deactivate(self) -> None:
        if self.active and self._entries("lifted"):
            self._take_back_variables()
        super().deactivate()
        for key, expression in self._entries("linearized"):
            expression.set_value(self._parts["quadratic"][key])

    def _declare_parts(self) -> None:
        self._add_part("quadratic", Expression(AnyIndex))
        self._add_part("lifted", Var(AnyIndex, dense=False))
        self._add_part("linearized", Expression(AnyIndex))
        least = self._add_part("least_eigenvalue", Var())
        self._add_part("semidefinite", Constraint(expr=LeastEigenvalue((least,)) >= 0))
        self._add_part("definition", Constraint(AnyIndex))

    def _entries(self, name: str) -> list[tuple[Any, Any]]:
        return list(getattr(self, "_parts", {}).get(name, {}).items())

    def _stand_in_for(self, quadratic: Any) -> Any:
        key = len(self._parts["quadratic"])
        named, variable = self._parts["quadratic"].add(key, quadratic), self._parts["lifted"][key]
        if "definition" in self._parts:
            self._parts["definition"][key] = LiftedValue((variable, named)) == 0
        return self._parts["linearized"].add(key, variable if self.active else named)

    def _check_is_whole(self) -> None:
        """Refuse edits after which the lift has no meaning."""
        for name, count in (("semidefinite", 1), ("definition", len(self._parts["lifted"]))):
            if name in self._parts and not (
                self._holds(name) and sum(c.active for c in self._parts[name].values()) >= count
            ):
                raise ModelError(
                    f"{describe(self)} has had its constraint '{name}' deactivated or deleted, "
                    "which leaves linearize(...) free. Deactivate the lift itself instead."
                )
        for _, variable in self._entries("lifted"):
            self._stands_for(variable)

    def _stands_for(self, variable: Any) -> Any:
        """The quadratic behind one of `lifted`, in the variables as the model now has them."""
        if variable.fixed or variable.bounds != (None, None) or not variable.is_continuous():
            raise ModelError(
                f"{describe(self)}: '{variable.name}' stands for a quadratic, so it cannot be "
                f"fixed, bounded or integer. {_EARLIER}"
            )
        definition = self._parts.get("definition")
        if definition is None and variable in (scaling_factors(self) or ()):
            raise ModelError(
                f"{describe(self)} was saved by version 0.1.0, and cannot follow "
                f"core.scale_model. {_EARLIER}"
            )
        if definition is None or variable.index() not in definition:
            return self._parts["quadratic"][variable.index()]
        node = _find_lifted_value(definition[variable.index()].expr)
        if node is not None and node.args[0] is variable:
            return node.args[1]
        scaled = None if node is None else as_row(node.args[0], variable.getname)
        if not scaled or len(scaled.variables) != 1 or scaled.variables[0] is not variable:
            raise ModelError(
                f"{describe(self)}: its definition no longer ties '{variable.name}' to a "
                f"quadratic. {_EARLIER}"
            )
        return (node.args[1] - scaled.constant) / scaled.slopes[0]

    def _take_back_variables(self) -> None:
        """Put the named `linearized` back wherever a transformation has left the bare variable."""
        quadratics = {key: self._stands_for(variable) for key, variable in self._entries("lifted")}
        named = {id(v): self._parts["linearized"][key] for key, v in self._entries("lifted")}
        for key, quadratic in quadratics.items():
            if quadratic is not (own := self._parts["quadratic"][key]):
                own.set_value(replace_expressions(quadratic, {}, remove_named_expressions=True))
                self._parts["definition"][key] = LiftedValue((self._parts["lifted"][key], own)) == 0
        for component in self.model().component_objects((Constraint, Objective)):
            pending = isinstance(component, DeferredConstraint) and component.is_pending
            for entry in () if pending or component.parent_block() is self else component.values():
                rewritten = replace_expressions(
                    entry.expr,
                    named,
                    descend_into_named_expressions=False,
                    remove_named_expressions=False,
                )
                if rewritten is not entry.expr:
                    entry.set_value(rewritten)


def _find_lifted_value(expression: Any) -> Any:
    if isinstance(expression, LiftedValue):
        return expression
    found = map(_find_lifted_value, getattr(expression, "args", ()))
    return next((node for node in found if node is not None), None)
