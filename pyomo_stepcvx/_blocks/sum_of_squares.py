"""`SumOfSquares`: the squared norm of `matrix @ variables + offset`, from arrays."""

from typing import Any

import numpy as np
from pyomo.core import RangeSet, quicksum
from pyomo.core.base.component import ModelComponentFactory

from pyomo_stepcvx._blocks.arguments import Arguments
from pyomo_stepcvx._blocks.base import KeywordBlock, PartsData, describe
from pyomo_stepcvx._blocks.deferred import DeferredConstraint, DeferredSum, DeferredVar
from pyomo_stepcvx._blocks.step_rows import (
    MatrixRows,
    current_values,
    matrix_rows,
    matrix_variables,
)
from pyomo_stepcvx._model.functions import Floats


class SumOfSquaresData(PartsData):
    """One member of a `SumOfSquares`."""

    _given_rows: MatrixRows
    _residual_entries: list[Any]

    def _build(self, arguments: Arguments) -> None:
        if not arguments.has("matrix"):
            raise arguments.error("give matrix=, with variables= for its columns.")
        # A Series is in the order of the matrix's rows, whatever its labels.
        arguments.by_position("offset")
        variables = matrix_variables(arguments)
        self._given_rows = matrix_rows(arguments, arguments.whole("matrix"), variables)
        self._residual_entries = []
        rows = self._add_part("rows", RangeSet(0, len(self._given_rows.offset) - 1))
        self._add_part("residual", DeferredVar(rows, dense=False)).defer("_fill_residual")
        self._add_part("definition", DeferredConstraint(rows)).defer("_fill_definition")
        self._add_part("total", DeferredSum(expr=0)).defer("_squares")

    def _residuals(self) -> list[Any]:
        """The variable of each row. This builds them."""
        self._parts["residual"].build()
        return self._residual_entries

    def _implied_residuals(self) -> Floats:
        """At the variables' current values; NaN where one that a row needs has none."""
        given = self._given_rows
        point = np.array([variable.value for variable in given.variables], dtype=float)
        return given.matrix @ point + current_values(given.offset, f"{describe(self)}: offset")

    def _fill_residual(self, residual: DeferredVar) -> None:
        self._residual_entries = residual.make_entries()

    def _fill_definition(self, definition: DeferredConstraint) -> None:
        for row, residual in enumerate(self._residuals()):
            definition[row] = residual == self._given_rows.expression(row)

    def _squares(self) -> Any:
        return quicksum(residual**2 for residual in self._residuals())


@ModelComponentFactory.register("The squared norm of matrix @ variables + offset.")
class SumOfSquares(KeywordBlock):
    """The squared norm of `matrix @ variables + offset`, as in least squares or a factor model.

    It is an exact model for any solver that takes a convex quadratic:

        residual == matrix @ variables + offset        total = sum(residual²)

    `solve` and `relax` read the arrays themselves. Pyomo's expressions are made only when
    something else asks for them.

    In an indexed block, each argument may be a rule `f(parent_block, *index)` or a mapping.

    Args:
        *index_sets: Make one block for each index, as everywhere in Pyomo.
        matrix: A table of numbers, dense or sparse. It is copied.
        variables: An indexed `Var` or a list of variables, one for each column of `matrix`.
        offset: The constant of each row, in order, or one for all; 0 by default. It may hold
            mutable Params.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.

    Attributes:
        total: The expression `sum(residual²)`, for an objective or a constraint.
        residual: A variable for each row, indexed from 0.
    """

    _kind = "SumOfSquares"
    _member_attributes = ("total", "residual")
    _ComponentDataClass = SumOfSquaresData

    def __init__(
        self,
        *index_sets: Any,
        matrix: Any = None,
        variables: Any = None,
        offset: Any = None,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        self._declare(index_sets, name, doc, matrix=matrix, variables=variables, offset=offset)


class ScalarSumOfSquares(SumOfSquaresData, SumOfSquares):
    __init__ = SumOfSquares.__init__
    display = SumOfSquares.display


class IndexedSumOfSquares(SumOfSquares):
    pass


SumOfSquares._scalar, SumOfSquares._indexed = ScalarSumOfSquares, IndexedSumOfSquares
