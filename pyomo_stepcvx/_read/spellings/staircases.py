"""A `Piecewise` function with only flat pieces and jumps, read as steps on its argument.

Its own rows and variables are then left out of the program, and get their values afterwards.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, SOSConstraint, Var, value

from pyomo_stepcvx._model.functions import Floats, Quadratic

_FORMS = ("SOS2", "CC", "DCC", "LOG", "DLOG", "INC")


@dataclass(frozen=True, eq=False)
class Staircase:
    """The curve through the points (`xs`, `ys`), which `block` writes in Pyomo's `form`."""

    block: Any
    form: str
    xs: Floats
    ys: Floats

    @property
    def jumps(self) -> list[tuple[float, float]]:
        """The place and the height of each."""
        heights = np.diff(self.ys)
        return list(zip(self.xs[1:][heights != 0], heights[heights != 0], strict=True))

    @property
    def sides(self) -> tuple[float, float]:
        """The limits on the block's result, less the function."""
        kind = self.block._bound_type.name
        return -math.inf if kind == "Upper" else 0.0, math.inf if kind == "Lower" else 0.0

    @property
    def own_variables(self) -> list[Any]:
        return list(self.block.component_data_objects(Var))

    def own_values(self, x: float, y: float) -> Iterator[tuple[Any, float]]:
        """The values of the block's variables, at the point of the curve nearest to (x, y)."""
        curve = np.array([(self.xs - x) / (np.ptp(self.xs) or 1), (self.ys - y) / np.ptp(self.ys)])
        starts, moves = curve[:, :-1], np.diff(curve)
        lengths = (moves**2).sum(axis=0)
        shares = (-(starts * moves).sum(axis=0) / np.where(lengths > 0, lengths, 1)).clip(0, 1)
        piece = int(((starts + shares * moves) ** 2).sum(axis=0).argmin())
        share = float(shares[piece])
        # Pyomo numbers pieces and points from 1, but for the points of SOS2.
        weights, number = {piece + 1: 1 - share, piece + 2: share}, piece + 1
        found: dict[int, float] = {}
        for index, variable in self._part("lambda").items():
            own, point = index if isinstance(index, tuple) else (number, index)
            found[id(variable)] = weights.get(point, 0.0) * (own == number)
        for index, variable in self._part("y").items():
            found[id(variable)] = weights.get(index + 1, 0.0)
        for index, variable in self._part("delta").items():
            found[id(variable)] = share if index == number else float(index < number)
        for index, variable in self._part("bin_y").items():
            if self.form.endswith("LOG"):
                # This row keeps a sum of weights at or below the binary.
                terms = self._part("constraint4")[index].expr.arg(0)
                summed = terms.args if terms.is_expression_type() else [terms]
                found[id(variable)] = float(any(found[id(weight)] for weight in summed))
            else:
                found[id(variable)] = float(
                    index < number if self.form == "INC" else index == number
                )
        for variable in self.own_variables:
            yield variable, found[id(variable)]

    def _part(self, name: str) -> Any:
        part = self.block.component(f"{self.form}_{name}")
        return {} if part is None else part


@dataclass(frozen=True, eq=False)
class StaircasePoint:
    """A staircase, with its argument and its value as functions of a program's variables."""

    staircase: Staircase
    x: Quadratic
    y: Quadratic

    def values(self, point: Floats) -> Iterator[tuple[Any, float]]:
        return self.staircase.own_values(self.x(point), self.y(point))


def as_staircase(block: Any) -> Staircase | None:
    """`None` if the function has a slope, or if the block is no longer as Pyomo built it."""
    xs, ys = (np.array(list(map(value, p)), float) for p in (block._domain_pts, block._range_pts))
    rises = np.diff(ys) != 0
    if not rises.any() or np.diff(xs)[rises].any() or not np.diff(xs[1:][rises]).all():
        return None
    components = list(block.component_objects(descend_into=False))
    forms = {component.local_name.partition("_")[0] for component in components}
    if len(forms) != 1 or (form := forms.pop()) not in _FORMS:
        return None
    if not all(row.active for row in block.component_data_objects((Constraint, SOSConstraint))):
        return None
    for variable in block.component_data_objects(Var):
        is_binary = variable.parent_component().local_name.endswith("bin_y")
        if variable.fixed or variable.lb not in (None, 0) or variable.ub not in (None, 1):
            return None
        if variable.is_continuous() == is_binary:
            return None
    return Staircase(block, form, xs, ys)
