"""The numbering of a model's variables, and rows in that numbering."""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData

from pyomo_stepcvx._blocks.base import describe
from pyomo_stepcvx._blocks.copositive_lift import CopositiveLiftData
from pyomo_stepcvx._blocks.deferred import DeferredSum, DeferredVar
from pyomo_stepcvx._blocks.step_rows import current_values
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic


@dataclass(frozen=True, eq=False)
class ColumnRun(ABC):
    """Consecutive columns for a variable of a block, which had no entries when it was read."""

    block: Any
    start: int
    stop: int

    limits: ClassVar[tuple[float, float, bool]]
    names: ClassVar[tuple[str, str]]
    """Those of the block's variable, and of its sum over that variable."""

    @property
    def variable(self) -> DeferredVar:
        return self.block._parts[self.names[0]]

    @abstractmethod
    def entries(self) -> list[Any]:
        """The variable of each column. This builds them."""

    @abstractmethod
    def total(self) -> Quadratic:
        """The block's sum."""

    def held(self) -> Any:
        """The values that the model holds for the columns."""
        return self.variable.held()


class BinaryRun(ColumnRun):
    """The binaries of a `StepPenalty`."""

    limits, names = (0.0, 1.0, True), ("z", "penalty")

    def entries(self) -> list[Any]:
        return self.block._binaries()

    def total(self) -> Quadratic:
        weights = current_values(self.block._weight, f"{describe(self.block)}: weight")
        return Quadratic.of_affine(self.start + np.flatnonzero(weights), weights[weights != 0])


class ResidualRun(ColumnRun):
    """The residuals of a `SumOfSquares`."""

    limits, names = (-np.inf, np.inf, False), ("residual", "total")

    def entries(self) -> list[Any]:
        return self.block._residuals()

    def total(self) -> Quadratic:
        columns = np.arange(self.start, self.stop)
        return Quadratic(columns, columns, np.ones(len(columns)))

    def held(self) -> Any:
        return self.block._implied_residuals()


class ColumnVariables(Sequence[Any]):
    """The Pyomo variable of each column. Asking for one in a run builds that run's variables."""

    def __init__(self) -> None:
        self.entries: list[Any] = []
        self.runs: list[ColumnRun] = []

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, column: Any) -> Any:
        if isinstance(column, slice):
            return [self[each] for each in range(len(self))[column]]
        if isinstance(run := self.entries[column], ColumnRun):
            return run.entries()[column % len(self) - run.start]
        return run

    def outside_runs(self) -> Iterator[tuple[int, Any]]:
        """Each other column, with its variable."""
        starts = [0, *(run.stop for run in self.runs)]
        for start, stop in zip(starts, [*(run.start for run in self.runs), None], strict=True):
            yield from enumerate(self.entries[start:stop], start)


class Columns:
    """Numbers the variables in the order in which they are met.

    Attributes:
        variables: Those met so far.
        stand_in_of_sum: By the id of each run's sum, a variable to parse in its place.
        run_of_stand_in: By the id of that variable, the run.
    """

    def __init__(self) -> None:
        self.variables: Any = ColumnVariables()
        self.stand_in_of_sum: dict[int, Any] = {}
        self.run_of_stand_in: dict[int, ColumnRun] = {}
        self._column: dict[int, int] = {}
        self._auxiliary: dict[int, tuple[float, float, bool]] = {}
        self._unnumbered: dict[int, ColumnRun] = {}

    def __len__(self) -> int:
        return len(self.variables.entries)

    def __call__(self, variables: Iterable[Any]) -> list[int]:
        columns = []
        for variable in variables:
            column = self._column.get(id(variable))
            if column is None and (column := self.find(variable)) is None:
                column = self._column[id(variable)] = len(self)
                self.variables.entries.append(variable)
            columns.append(column)
        return columns

    def of_binaries(self, block: Any) -> Ints:
        """The columns of a `StepPenalty`'s binaries. This does not build them."""
        return self._of_run(BinaryRun(block, len(self), len(self) + len(block._rows.keys)))

    def of_residuals(self, block: Any) -> Ints:
        """The same for the residuals of a `SumOfSquares`."""
        count = len(block._given_rows.offset)
        return self._of_run(ResidualRun(block, len(self), len(self) + count))

    def _of_run(self, run: ColumnRun) -> Ints:
        variable, total = map(run.block._parts.get, run.names)
        if not (isinstance(variable, DeferredVar) and variable.is_pending):
            return np.array(self(run.entries()), dtype=np.intp)
        self.variables.entries += [run] * (run.stop - run.start)
        self.variables.runs.append(run)
        self._unnumbered[id(variable)] = run
        if isinstance(total, DeferredSum):
            stand_in = self.stand_in_of_sum[id(total)] = VarData()
            self.run_of_stand_in[id(stand_in)] = run
        return np.arange(run.start, run.stop)

    def find(self, variable: Any) -> int | None:
        """The column of a variable that has been met."""
        # Reading some other expression may have built a run's variables.
        may_be_in_run = self._unnumbered and isinstance(variable, VarData)
        if may_be_in_run and (run := self._unnumbered.pop(id(variable.parent_component()), None)):
            self._column |= {id(v): c for c, v in enumerate(run.entries(), run.start)}
        return self._column.get(id(variable))

    def add_auxiliary(
        self, lower: float = 0.0, upper: float = np.inf, integer: bool = False
    ) -> int:
        """A variable that is not the user's."""
        self._auxiliary[len(self.variables)] = (lower, upper, integer)
        self.variables.entries.append(None)
        return len(self.variables) - 1

    def relax_auxiliary(self, column: int) -> None:
        """Let it take fractional values."""
        self._auxiliary[column] = (*self._auxiliary[column][:2], False)

    def limits(self, columns: Iterable[int]) -> tuple[Floats, Floats, Bools]:
        """Lower bounds, upper bounds and integrality."""
        if not (isinstance(columns, range) and columns == range(len(self))):
            return self._limits_of((c, self.variables.entries[c]) for c in columns)
        lower, upper, integer = np.zeros(len(self)), np.ones(len(self)), np.ones(len(self), bool)
        for run in self.variables.runs:
            span = slice(run.start, run.stop)
            lower[span], upper[span], integer[span] = run.limits
        others = list(self.variables.outside_runs())
        places = np.array([column for column, _ in others], dtype=np.intp)
        lower[places], upper[places], integer[places] = self._limits_of(others)
        return lower, upper, integer

    def _limits_of(self, columns: Iterable[tuple[int, Any]]) -> tuple[Floats, Floats, Bools]:
        known: dict[int, tuple[float, float, bool]] = {}
        found = []
        for column, variable in columns:
            if variable is None:
                found.append(self._auxiliary[column])
            elif isinstance(variable, ColumnRun):
                found.append(variable.limits)
            elif not isinstance(variable, VarData) or _has_own_limits(variable):
                found.append(_limits(variable))
            else:
                # Asking a domain for its bounds is slow, and most variables share one.
                domain = id(variable.domain)
                found.append(known.get(domain) or known.setdefault(domain, _limits(variable)))
        lower, upper, integer = np.array(found, dtype=float).reshape(-1, 3).T
        return lower.copy(), upper.copy(), integer > 0

    def check_no_stray_lift(self) -> None:
        others = self.variables.outside_runs()
        components = (v.parent_component() for _, v in others if isinstance(v, VarData))
        for component in {id(c): c for c in components if c is not None}.values():
            block = component.parent_block()
            if isinstance(block, CopositiveLiftData) and component is block._parts["lifted"]:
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
        # Unlike lists, these hold no object for each entry.
        self._columns, self._values = array("q"), array("d")
        self._starts, self._offsets = [0], list[float]()

    def add(self, columns: Iterable[int], values: Iterable[float], offset: float) -> None:
        self._columns.extend(columns)
        self._values.extend(values)
        self._starts.append(len(self._values))
        self._offsets.append(offset)

    def add_function(self, affine: Quadratic) -> None:
        self._columns.frombytes(affine.linear_columns.astype(np.int64).tobytes())
        self._values.frombytes(affine.linear_values.astype(float).tobytes())
        self.add((), (), affine.constant)

    def finish(self, width: int) -> Affine:
        index = np.int32 if max(width, len(self._values)) < 2**31 else np.int64
        places = (np.array(self._columns, index), np.array(self._starts, index))
        matrix = sp.csr_array((np.array(self._values), *places), (len(self._offsets), width))
        matrix.eliminate_zeros()
        return Affine(matrix, np.array(self._offsets, dtype=float))
