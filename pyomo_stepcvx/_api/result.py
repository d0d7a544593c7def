"""What `relax` and `solve` return."""

import math
from dataclasses import dataclass

from pyomo_stepcvx._model.solution import Status


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of `relax` or `solve`. It prints as a short summary.

    Attributes:
        status: How it ended. It compares equal to a string such as `"optimal"`.
        objective: The objective at the point that was loaded; `None` if nothing was loaded.
        bound: A bound on the model's optimum: from below when minimising, from above when
            maximising. `None` if there is no evidence for one.
        solver: The solver used. For `solve`, those of its stages, joined by " + ".
        time: Seconds, from the call to its return.
        notes: Whatever else you should know, such as a fallback to another solver.
    """

    status: Status
    objective: float | None = None
    bound: float | None = None
    solver: str
    time: float
    notes: tuple[str, ...] = ()

    @property
    def gap(self) -> float | None:
        """`|objective - bound| / |objective|`, or `None` without both."""
        if self.objective is None or self.bound is None:
            return None
        # An optimum of zero is reached only to within rounding.
        if self.status is Status.OPTIMAL and max(abs(self.objective), abs(self.bound)) < 1e-7:
            return 0.0
        return relative_gap(self.objective, self.bound)

    def __str__(self) -> str:
        figures = {"objective": self.objective, "bound": self.bound}
        parts = [f"{name} {value:.6g}" for name, value in figures.items() if value is not None]
        parts += [] if self.gap is None else [f"gap {self.gap:.2%}"]
        line = ", ".join([str(self.status), *parts])
        return "\n  ".join([f"{line} ({self.solver}, {self.time:.2f} s)", *self.notes])


def relative_gap(objective: float, bound: float) -> float:
    if objective == bound:
        return 0.0
    return abs(objective - bound) / abs(objective) if objective else math.inf
