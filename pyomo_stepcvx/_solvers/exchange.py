"""How a mixed-integer solver, in its callback, is paused and trades points with its caller."""

from __future__ import annotations

import math
import threading

from pyomo_stepcvx._model.functions import Floats


class Gate:
    """Holds the solver's thread once its work has reached the allowance.

    Work is in nominal seconds, which each adapter counts from figures that repeat.
    """

    def __init__(self) -> None:
        self.work, self.allowance = 0.0, math.inf
        self.is_held = self.is_dismissed = False
        self.changed = threading.Condition()

    def pass_through(self) -> None:
        if self.work >= self.allowance:
            with self.changed:
                self.is_held = True
                self.changed.notify_all()
                self.changed.wait_for(lambda: not self.is_held or self.is_dismissed)

    def open(self, allowance: float) -> None:
        with self.changed:
            self.allowance, self.is_held = allowance, False
            self.changed.notify_all()

    def dismiss(self) -> None:
        self.is_dismissed = True
        self.open(math.inf)


class Exchange:
    """Values are the program's own. Each attribute is written by one side only.

    Attributes:
        bound: The solver's, so far.
        nodes: How many it has searched.
        holds_the_gil: Whether Python stands still while it works.
    """

    def __init__(self, gate: Gate | None = None) -> None:
        self.gate = gate or Gate()
        self.bound, self.nodes, self.holds_the_gil = -math.inf, 0, False
        self._counted = 0.0
        self._found: tuple[Floats, float] | None = None
        self._suggested: tuple[Floats, float] | None = None
        self._taken = self._passed_on = math.inf

    def report(self, work: float, nodes: int, bound: float) -> None:
        """From the solver. `work` is that of its present attempt."""
        self.gate.work += max(work - self._counted, 0.0)
        self._counted, self.nodes, self.bound = work, nodes, bound

    def found(self, point: Floats, value: float) -> None:
        if self._found is None or value < self._found[1]:
            self._found = point, value

    def take_point(self, below: float) -> Floats | None:
        """The solver's best point, once, if it claims to be better than this."""
        if (found := self._found) is None or found[1] >= min(below, self._taken):
            return None
        self._taken = found[1]
        return found[0]

    def suggest(self, point: Floats, value: float) -> None:
        """For the solver, with NaN where a value is unknown."""
        if value < self._taken:
            self._suggested = point, value

    def take_suggestion(self) -> Floats | None:
        if (suggested := self._suggested) is None or suggested[1] >= self._passed_on:
            return None
        self._passed_on = suggested[1]
        return suggested[0]
