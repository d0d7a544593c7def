"""Warm starts: from the solution of a related problem, or by extrapolation along a path."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm
from pyomo_stepcvx._solvers.low_rank.rank import root_of

_REMEMBERED = 3
_LONGEST_LEAP = 1.5
"""Beyond this multiple of the last step along a path, extrapolation is not trusted."""


@dataclass(frozen=True, eq=False)
class Waypoint:
    """Where a solve ended, in terms that outlast a change of the lift's rows and coordinates.

    Attributes:
        root: `basis @ root`, so that it speaks of the program's variables.
        multipliers: One array for each of `PricedForm.parts`.
        position: Along a path of budgets or prices.
    """

    root: Floats
    multipliers: tuple[Floats, ...]
    rows: int
    position: float

    @staticmethod
    def of(lift: Lift, form: PricedForm, root: Floats, multipliers: Floats) -> Waypoint:
        parts = tuple(multipliers[part] for part in form.parts)
        return Waypoint(lift.basis @ root, parts, form.count, _position(form))

    def after(self, path: tuple[Waypoint, ...]) -> tuple[Waypoint, ...]:
        """The last points of `path`, if this one continues it, and then this one."""
        kept = [p for p in path if p._shape == self._shape and p.position != self.position]
        return (*kept, self)[-_REMEMBERED:]

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.rows, len(self.root), len(self.multipliers[0]))

    def matrix(self, lift: Lift) -> Floats:
        root = np.zeros((lift.size, self.root.shape[1]))
        root[1:] = lift.coordinates @ self.root
        root[0, 0], root[1:, 0] = 1, root[1:, 0] - lift.coordinates @ lift.basis[:, 0]
        return root @ root.T


def warm_start(
    path: tuple[Waypoint, ...], lift: Lift, form: PricedForm
) -> tuple[Floats, Floats] | None:
    """A root and multipliers, unless the problems are too different."""
    if not path or path[-1]._shape[1:] != (len(lift.columns), len(form.allowed)):
        return None
    last, multipliers = path[-1], np.zeros(form.parts[-1].stop)
    for part, known in zip(form.parts, last.multipliers, strict=True):
        # Products are added at the end, round by round.
        multipliers[part][: len(known)] = known[: part.stop - part.start]
    matrix, position = last.matrix(lift), _position(form)
    if last.rows == form.count and len(path) > 1 and _is_near(path, position):
        weights = _lagrange_weights([point.position for point in path], position)
        matrix = np.tensordot(weights, [point.matrix(lift) for point in path], 1)
        if (prices := np.array([point.multipliers[0] for point in path])).all():
            multipliers[form.parts[0]] = np.exp(weights @ np.log(prices))
    root = root_of(matrix, form.curvature)
    return None if root is None else (root, np.maximum(multipliers, form.least_multipliers))


def _position(form: PricedForm) -> float:
    return float(np.log(form.allowed).sum()) - math.log(form.cost.sum() or 1.0)


def _is_near(path: tuple[Waypoint, ...], position: float) -> bool:
    shortest = np.diff(np.sort([point.position for point in path])).min()
    return bool(abs(position - path[-1].position) <= _LONGEST_LEAP * shortest)


def _lagrange_weights(known: list[float], position: float) -> Floats:
    return np.array([math.prod((position - b) / (a - b) for b in known if b != a) for a in known])
