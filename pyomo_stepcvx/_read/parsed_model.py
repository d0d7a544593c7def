"""A model as arrays, with the component behind each variable, row and step."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stepcvx._formulate.formulation import LiftRequest
from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._read.columns import ColumnVariables
from pyomo_stepcvx._read.spellings.rounded_matrices import Repair
from pyomo_stepcvx._read.spellings.settling import Settlement
from pyomo_stepcvx._read.spellings.staircases import StaircasePoint


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a run of steps came from.

    Attributes:
        kind: How they were written, in the words of `Explanation.kind`.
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
class Root:
    """The model minimises `scale * sqrt(f) + offset`, where the program minimises `f`.

    Attributes:
        multiples: The columns that the program no longer uses, each as a multiple of `sqrt(f)`.
    """

    scale: float
    offset: float
    multiples: dict[int, float]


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
        spellings: For each spelling that was seen through, the components that use it.
        settlement: What puts right the definitions that the program holds from one side only.
        booleans: Each Boolean variable that has a column, with that column first.
        staircases: The `Piecewise` blocks whose own variables have no columns.
        root: Set where the program minimises the square of the model's objective.
        repairs: Of matrices that are semidefinite only to within rounding.
    """

    program: Program
    variables: ColumnVariables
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
    spellings: dict[str, list[Any]] = field(default_factory=dict)
    settlement: Settlement | None = None
    booleans: list[tuple[int, Any]] = field(default_factory=list)
    staircases: list[StaircasePoint] = field(default_factory=list)
    root: Root | None = None
    repairs: list[Repair] = field(default_factory=list)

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

    @cached_property
    def _boolean_at(self) -> dict[int, Any]:
        return dict(self.booleans)

    def origin(self, label: int) -> tuple[Origin, int]:
        """The source of a step, and its row there."""
        place = bisect_right(self._starts, label) - 1
        origin = self.origins[place]
        return origin, 0 if origin.rows is None else int(origin.rows[label - self._starts[place]])

    def column_name(self, column: int) -> str:
        variable = self.variables[column]
        if variable is None and (variable := self._boolean_at.get(column)) is None:
            return f"added[{column}]"
        return variable.name

    def reported(self, value: float) -> float:
        """The model's objective, where the program's is `value`. Bounds carry over likewise."""
        if self.root and math.isfinite(value):
            value = self.root.scale * math.sqrt(max(value, 0.0)) + self.root.offset
        return self.sense * value

    def unrepaired(self, point: Floats) -> float:
        """What to add to the program's objective at a point, for that of the user's own matrix."""
        own = (repair for repair in self.repairs if repair.in_objective)
        return sum((r.charge if r.is_charged else 0.0) - r.added(point) for r in own)

    def unreported(self, value: float) -> float:
        """The inverse of `reported`."""
        value *= self.sense
        if self.root:
            norm = (value - self.root.offset) / self.root.scale
            return norm * abs(norm)
        return value

    def settle(self, point: Floats) -> Floats:
        """A feasible point of the program as one of the model, with an objective no worse."""
        return point if self.settlement is None else self.settlement(self.program, point)

    def other_values(self, point: Floats) -> Iterator[tuple[Any, Any]]:
        """The variables whose values are not simply those of a column, each with its value."""
        for column, boolean in self.booleans:
            yield boolean, {0: False, 1: True}.get(point[column])
        for staircase in self.staircases:
            yield from staircase.values(point)
        if self.root:
            norm = math.sqrt(max(self.program.objective(point), 0.0))
            for column, multiple in self.root.multiples.items():
                if (variable := self.variables[column]) is not None:
                    yield variable, multiple * norm

    def step_name(self, label: int) -> str:
        origin, row = self.origin(label)
        if origin.rows is None:
            return origin.component.name
        key = origin.component._rows.row_keys[row]
        index = ",".join(map(str, key)) if isinstance(key, tuple) else key
        return f"{origin.component.name}.x" + ("" if key is None else f"[{index}]")
