"""The best verified point, and what the tree's leaves do to it."""

import math
from collections.abc import Callable

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.fixed_integers import solve_with_integers_of
from pyomo_stepcvx._solvers.registry import CLARABEL, Solver

Verify = Callable[[Floats], float | None]

# Nodes are closed a little inside the gap, so that rounding cannot leave the result outside it.
_GAP_USED = 0.99


class TreeIncumbent:
    """Only a value that `verify` returned, or the caller's `limit`, becomes the cutoff.

    Attributes:
        limit: No point from this value up is of interest, even while there is none below it.
    """

    def __init__(
        self,
        program: Program,
        verify: Verify,
        gap: float,
        absolute_gap: float,
        limit: float = math.inf,
        allowance: Callable[[float], float] = lambda value: 0.0,
    ) -> None:
        """`allowance` gives a further absolute gap, which may depend on the value."""
        self.limit, self._allowance = limit, allowance
        self.point: Floats | None = None
        self.value = math.inf
        self.is_unbounded = False
        self._program, self._verify = program, verify
        self._gap, self._absolute_gap = gap, absolute_gap

    @property
    def tolerance(self) -> float:
        """How far below the value a bound may be, and still prove it."""
        if self.point is None:
            return 0.0
        return max(self._gap * abs(self.value), self._absolute_gap, self._allowance(self.value))

    @property
    def cutoff(self) -> float:
        return min(self.value - _GAP_USED * self.tolerance, self.limit)

    def offer(self, point: Floats) -> bool:
        """Take the point if it is better. False if it claims to be, but fails the check."""
        if self._program.objective(point) >= self.value:
            return True
        if (value := self._verify(point)) is None:
            return False
        if value < self.value:
            self.point, self.value = point, value
        return True

    def solve_leaf(self, point: Floats, clock: Clock) -> float:
        """Hand a leaf that the kernel could not settle to Clarabel. Returns a checked bound."""
        solution = solve_with_integers_of(self._program, point, Solver(CLARABEL), clock)
        self.is_unbounded |= solution.status is Status.UNBOUNDED
        if solution.point is not None:
            self.offer(solution.point.clip(self._program.lower, self._program.upper))
        if solution.checked and solution.status is Status.INFEASIBLE:
            return math.inf
        return solution.bound if solution.checked and solution.bound is not None else -math.inf
