"""The numbering of a model's variables, and rows in that numbering."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData

from pyomo_stepcvx._blocks.copositive_lift import CopositiveLiftData
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Quadratic


class Columns:
    """Numbers the variables in the order in which they are met."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._column: dict[int, int] = {}
        self._auxiliary: dict[int, tuple[float, float, bool]] = {}

    def __len__(self) -> int:
        return len(self.variables)

    def __call__(self, variables: Iterable[Any]) -> list[int]:
        columns = []
        for variable in variables:
            column = self._column.setdefault(id(variable), len(self.variables))
            if column == len(self.variables):
                self.variables.append(variable)
            columns.append(column)
        return columns

    def find(self, variable: Any) -> int | None:
        """The column of a variable that has been met."""
        return self._column.get(id(variable))

    def add_auxiliary(
        self, lower: float = 0.0, upper: float = np.inf, integer: bool = False
    ) -> int:
        """A variable that is not the user's."""
        self._auxiliary[len(self.variables)] = (lower, upper, integer)
        self.variables.append(None)
        return len(self.variables) - 1

    def relax_auxiliary(self, column: int) -> None:
        """Let it take fractional values."""
        self._auxiliary[column] = (*self._auxiliary[column][:2], False)

    def limits(self, columns: Iterable[int]) -> tuple[Floats, Floats, Bools]:
        """Lower bounds, upper bounds and integrality."""
        known: dict[int, tuple[float, float, bool]] = {}
        found = []
        for column in columns:
            variable = self.variables[column]
            if variable is None:
                found.append(self._auxiliary[column])
            elif not isinstance(variable, VarData) or _has_own_limits(variable):
                found.append(_limits(variable))
            else:
                # Asking a domain for its bounds is slow, and most variables share one.
                domain = id(variable.domain)
                found.append(known.get(domain) or known.setdefault(domain, _limits(variable)))
        lower, upper, integer = np.array(found, dtype=float).reshape(-1, 3).T
        return lower.copy(), upper.copy(), integer > 0

    def check_no_stray_lift(self) -> None:
        components = (v.parent_component() for v in self.variables if isinstance(v, VarData))
        for component in {id(c): c for c in components}.values():
            block = component.parent_block()
            if isinstance(block, CopositiveLiftData) and component is block.lifted:
                raise ModelError(
                    f"The model uses {block.name}.linearize(...), but that lift is inside a "
                    "deactivated block, or outside the model. Deactivate the lift itself."
                )


def _has_own_limits(variable: VarData) -> bool:
    return variable.fixed or variable._lb is not None or variable._ub is not None


def _limits(variable: Any) -> tuple[float, float, bool]:
    if variable.fixed:
        if variable.value is None or not np.isfinite(variable.value):
            raise ModelError(
                f"Variable '{variable.name}' is fixed without a finite value. Set one."
            )
        return variable.value, variable.value, False
    integer = variable.is_integer()
    if not integer and not variable.is_continuous():
        raise ModelError(
            f"Variable '{variable.name}' has the domain {variable.domain}, which is neither an "
            "interval nor consecutive integers. Model its choices with binaries."
        )
    try:
        lower, upper = variable.bounds
    except ValueError as error:
        raise ModelError(f"Variable '{variable.name}' has a bad bound: {error}") from error
    return -np.inf if lower is None else lower, np.inf if upper is None else upper, integer


class RowList:
    """Affine rows, collected one at a time before the number of variables is known."""

    def __init__(self) -> None:
        self._starts, self._columns = [0], list[int]()
        self._values, self._offsets = list[float](), list[float]()

    def add(self, columns: Iterable[int], values: Iterable[float], offset: float) -> None:
        self._columns.extend(columns)
        self._values.extend(values)
        self._starts.append(len(self._values))
        self._offsets.append(offset)

    def add_function(self, affine: Quadratic) -> None:
        self.add(affine.linear_columns.tolist(), affine.linear_values.tolist(), affine.constant)

    def finish(self, width: int) -> Affine:
        entries = (np.array(self._values, float), np.array(self._columns, np.intp), self._starts)
        matrix = sp.csr_array(entries, (len(self._offsets), width))
        matrix.eliminate_zeros()
        return Affine(matrix, np.array(self._offsets, dtype=float))
