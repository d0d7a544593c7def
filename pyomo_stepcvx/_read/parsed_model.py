"""A model as arrays, with the component behind each variable, row and step."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stepcvx._formulate.formulation import LiftRequest
from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic
from pyomo_stepcvx._model.program import Program


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a run of steps came from.

    Attributes:
        kind: "StepPenalty", "big-M", "product" or "disjunction".
        component: The block or the constraint.
        sign: 1 for the rows as written (a constraint's upper side), -1 for their negatives.
        rows: For a block, which of its rows; a constraint gives one step.
    """

    kind: str
    component: Any
    sign: int
    rows: Ints | None = None

    def __len__(self) -> int:
        return 1 if self.rows is None else len(self.rows)


@dataclass(frozen=True, eq=False)
class ParsedModel:
    """A model, read.

    Attributes:
        program: Its exact form, as a minimisation. Each step's label is its position.
        variables: The Pyomo variable of each column; `None` for one that we added.
        objective: The active objective, if there is one.
        sense: 1 to minimise, -1 to maximise.
        row_sources: The constraint or disjunction behind each linear row.
        quadratic_sources: The same for each quadratic, with the sign of the side it states.
        cone_sources: The same for each cone; `None` for the cone of a norm.
        origins: The sources of the steps, in order.
        lifts: The declared lifts, with what each asks for.
        linearized: For each variable that `linearize` made, the function it stands for.
        hulls: The declared hulls.
        norms: For each column that we added, the expression whose square root it stands for.
        skipped: Constraints that resemble indicators, each with the reason that it is not one.
    """

    program: Program
    variables: list[Any]
    objective: Any
    sense: int
    row_sources: list[Any]
    quadratic_sources: list[tuple[Any, int]]
    cone_sources: list[tuple[Any, int] | None]
    origins: list[Origin]
    lifts: list[tuple[Any, LiftRequest]]
    linearized: list[tuple[Any, Quadratic]]
    hulls: list[Any]
    norms: dict[int, Any]
    skipped: list[tuple[Any, str]] = field(default_factory=list)

    @property
    def is_strengthened(self) -> bool:
        return bool(self.lifts or self.hulls)

    @property
    def declared(self) -> list[LiftRequest] | None:
        """The model's own lifts, or `None` if it leaves the strengthening to us."""
        return [request for _, request in self.lifts] if self.is_strengthened else None

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *map(len, self.origins)]).tolist()

    def origin(self, label: int) -> tuple[Origin, int]:
        """The source of a step, and its row there."""
        place = bisect_right(self._starts, label) - 1
        origin = self.origins[place]
        return origin, 0 if origin.rows is None else int(origin.rows[label - self._starts[place]])

    def column_name(self, column: int) -> str:
        variable = self.variables[column]
        return "(added)" if variable is None else variable.name

    def reported(self, value: float) -> float:
        """The model's objective, where the program's is `value`. Bounds carry over likewise."""
        return self.sense * value

    def settle(self, point: Floats) -> Floats:
        """A feasible point of the program as one of the model, with an objective no worse."""
        return point

    def other_values(self, point: Floats) -> Iterator[tuple[Any, float | bool]]:
        """The model's variables that have no column, each with its value at `point`."""
        yield from ()

    def step_name(self, label: int) -> str:
        origin, row = self.origin(label)
        if origin.rows is None:
            return origin.component.name
        key = origin.component._rows.row_keys[row]
        index = ",".join(map(str, key)) if isinstance(key, tuple) else key
        return f"{origin.component.name}.x" + ("" if key is None else f"[{index}]")
