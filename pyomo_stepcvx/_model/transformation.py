"""The shape of every map from one program to another."""

from dataclasses import dataclass, replace

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution


@dataclass(frozen=True, eq=False)
class Transformation:
    """`program` stands in for `original`, and its answers can be restored to `original`'s.

    As it is, this class leaves the variables alone. A subclass says how its own differ, and is
    made by a function or by its static method `of(original)`.
    """

    original: Program
    program: Program

    def apply(self, point: Floats) -> Floats:
        """A point of `original` as one of `program` that is no worse. NaN stands for no value."""
        return point

    def restore(self, point: Floats) -> Floats:
        """A point of `program` as one of `original`."""
        return point

    def restore_solution(self, solution: Solution) -> Solution:
        """The same for a whole solution. Multipliers are lost unless a subclass restores them."""
        point = None if solution.point is None else self.restore(solution.point)
        return replace(solution, point=point, duals=None)
