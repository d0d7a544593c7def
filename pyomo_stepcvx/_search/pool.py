"""The best few distinct points of a search, for the finders to work from."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program

_SIZE = 8
# Two points count as one if their integers differ in so few places: by a swap or two.
_NEAR = 4


class Pool:
    """Nothing here is believed: a finder's own local optima come in unchecked.

    Attributes:
        points: The best first. Of points that are near each other, only the best is kept.
        guides: Points that may be infeasible, and that no finder has yet started from.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._values: list[float] = []
        self.points: list[Floats] = []
        self.guides: list[Floats] = []

    def add(self, point: Floats) -> None:
        value, integer = self._program.objective(point), self._program.integer
        members = list(zip(self._values, self.points, strict=True))
        is_far = [np.count_nonzero((point != other) & integer) > _NEAR for _, other in members]
        if all(far or value < other for far, other in zip(is_far, self._values, strict=True)):
            members = [member for member, far in zip(members, is_far, strict=True) if far]
            members = sorted([*members, (value, point)], key=lambda member: member[0])[:_SIZE]
            self._values, self.points = map(list, zip(*members, strict=True))

    def draw(self, random: np.random.Generator) -> Floats:
        """Any of the points, and the best most often."""
        return self.points[int(len(self.points) * random.random() ** 2)]
