"""The expressions that stand for a lift's semidefinite constraints.

Pyomo has no such constraint, and many solver interfaces silently skip a component type that they
do not know. All of them raise on an expression node that they do not know, most with its class
name, which is therefore the message.
"""

from typing import Any

from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_stepcvx._model.errors import SolverError


class CopositiveLift_is_semidefinite__solve_it_with_pyomo_stepcvx_relax(NumericExpression):
    """The least eigenvalue of `W - w w'`, up to 0. Its argument holds the last solve's value."""

    # Pyomo 6.10 has this slot in the base class, and 6.11 does not.
    __slots__ = () if hasattr(NumericExpression, "_args_") else ("_args_",)

    def __init__(self, args: Any) -> None:
        self._args_ = args

    @property
    def args(self) -> Any:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def getname(self, *args: Any, **keywords: Any) -> str:
        return type(self).__name__

    def _compute_polynomial_degree(self, result: Any) -> None:
        return None

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _apply_operation(self, result: Any) -> Any:
        return result[0]

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        # File writers pass a symbol map; pprint does not.
        if smap is not None:
            raise SolverError(
                "A CopositiveLift is semidefinite, which this solver cannot take. Use "
                "pyomo_stepcvx.relax or pyomo_stepcvx.solve, or deactivate the lift."
            )
        return values[0]


LeastEigenvalue = CopositiveLift_is_semidefinite__solve_it_with_pyomo_stepcvx_relax


class CopositiveLift_has_a_matrix__solve_it_with_pyomo_stepcvx_relax(LeastEigenvalue):
    """Zero, where the first argument is the lifted value of the second, a quadratic."""

    __slots__ = ()

    def _apply_operation(self, result: Any) -> float:
        return 0.0

    def _to_string(self, values: Any, verbose: bool, smap: Any) -> str:
        return f"{super()._to_string(values, verbose, smap)} - lifted({values[1]})"


LiftedValue = CopositiveLift_has_a_matrix__solve_it_with_pyomo_stepcvx_relax
