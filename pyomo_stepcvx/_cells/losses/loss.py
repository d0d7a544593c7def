"""The shape of every loss, and what they share in finding a binary's private variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_stepcvx._cells.chart import Chart
from pyomo_stepcvx._cells.choices import HARD, Choices
from pyomo_stepcvx._cells.kernels.cell_records import SQUARES, STEPS
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic

Ranges = Callable[[Affine], tuple[Floats, Floats]]
"""The least and the greatest value of each row over a cell, with room for rounding."""


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """The choices as a function of the `shared` variables alone, which is never above the truth.

    Attributes:
        name: The rows, in words for the user.
        shared: Places in `choices.columns`. All functions here are of these variables.
        objective: The part that no binary changes.
        rows: Those of the binaries, in order of their owners, and then the hard ones.
    """

    name: ClassVar[str]

    choices: Choices
    shared: Ints
    objective: Quadratic
    rows: Affine
    owner: Ints

    @property
    def equalities(self) -> Affine:
        return on_columns(self.choices.equalities, self.shared)

    @property
    def is_hard(self) -> Bools:
        return self.owner == HARD

    @property
    def scales_well(self) -> bool:
        """Whether cells still beat branching on rows in eight dimensions and more.

        With curvature, counted rows that are seldom violated are quicker for the row tree's lift.
        """
        return self.kind == SQUARES or (self.kind == STEPS and self.objective.is_linear)

    @property
    @abstractmethod
    def kind(self) -> int:
        """What the kernels take it for."""

    @abstractmethod
    def tabulated(self, rows: Floats, terms: Floats, price: float) -> tuple[Floats, Floats]:
        """For the binaries' rows in a chart: their slopes in the table, and its last columns."""

    @abstractmethod
    def best_at(self, w: Floats) -> tuple[Floats, Bools]:
        """All continuous variables, and which binaries are released."""

    @abstractmethod
    def decided(self, ranges: Ranges) -> tuple[Bools, Bools]:
        """The binaries that are best kept all over a cell, and those that are best released."""

    def refitted(self, chart: Chart, w: Floats) -> Floats | None:
        """A local optimum near `w`, if one can be had without a solver."""
        return None


def on_columns(rows: Affine, columns: Ints) -> Affine:
    return Affine(rows.matrix[:, columns], rows.offset)


def bounds_in(rows: Affine) -> tuple[Floats, Floats]:
    """The bounds that the rows with one entry state."""
    single = rows[np.diff(rows.matrix.indptr) == 1]
    columns, slopes = single.matrix.indices, single.matrix.data
    lower, upper = np.full((2, rows.matrix.shape[1]), np.inf) * [[-1], [1]]
    np.maximum.at(lower, columns[slopes < 0], (-single.offset / slopes)[slopes < 0])
    np.minimum.at(upper, columns[slopes > 0], (-single.offset / slopes)[slopes > 0])
    return lower, upper


def uses(rows: Affine) -> Ints:
    """In how many of the rows each variable is."""
    return np.bincount(rows.matrix.indices, minlength=rows.matrix.shape[1])


def holds_any(rows: Affine, chosen: Bools) -> Bools:
    return np.diff(rows.matrix[:, np.flatnonzero(chosen)].indptr) > 0
