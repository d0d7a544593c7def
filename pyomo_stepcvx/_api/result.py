"""What `relax` and `solve` return."""

from dataclasses import dataclass
from typing import Any

from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.gap import relative_gap
from pyomo_stepcvx._numerics.tolerances import FEASIBLE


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
        checked: Whether we verified the bound, or the infeasibility, ourselves. If not, it is a
            solver's word. A point that `solve` loads is always verified.
        nodes: The branch-and-bound nodes searched, where known.
        resolution: Values of this objective that are closer than this are not told apart.
    """

    status: Status
    objective: float | None = None
    bound: float | None = None
    solver: str
    time: float
    notes: tuple[str, ...] = ()
    checked: bool = False
    nodes: int | None = None
    resolution: float = 0.0

    @property
    def gap(self) -> float | None:
        """`|objective - bound| / |objective|`, 0 within `resolution`; `None` without both."""
        if self.objective is None or self.bound is None:
            return None
        return relative_gap(self.objective, self.bound, self.resolution)

    def __str__(self) -> str:
        figures = {"objective": self.objective, "bound": self.bound}
        parts = [f"{name} {self._shown(x):.6g}" for name, x in figures.items() if x is not None]
        parts += [] if self.gap is None else [f"gap {self.gap:.2%}"]
        if self.bound is not None or self.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            parts.append("checked" if self.checked else "on the solver's word")
        nodes = [f"{self.nodes:,} nodes"] if self.nodes and self.nodes > 1 else []
        source = ", ".join([self.solver, *nodes, f"{self.time:.2f} s"])
        return "\n  ".join([f"{', '.join([str(self.status), *parts])} ({source})", *self.notes])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1.0 had no resolution, and gave an optimum this near 0 a gap of 0."""
        self.__dict__.update(state)
        if "resolution" not in state and self.status is Status.OPTIMAL and self.gap:
            largest = max(abs(state["objective"]), abs(state["bound"]))
            self.__dict__["resolution"] = 2 * largest if largest < FEASIBLE else 0.0

    def _shown(self, number: float) -> float:
        return 0.0 if abs(number) < self.resolution else number
