"""What `relax` and `solve` return."""

from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.gap import relative_gap
from pyomo_stepcvx._numerics.tolerances import FEASIBLE

_TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.CUTOFF: TerminationCondition.objectiveLimit,
    Status.FEASIBLE: TerminationCondition.unknown,
    Status.FAILED: TerminationCondition.error,
}


def termination(solution: Solution, stopped_by: Status | None = None) -> TerminationCondition:
    """Why it ended, in Pyomo's words. `stopped_by` is what cut a search short."""
    status = solution.status
    if status is Status.FEASIBLE and stopped_by not in (None, Status.FAILED):
        status = stopped_by or status
    if solution.at_limit and status in (Status.FEASIBLE, Status.FAILED):
        return TerminationCondition.iterationLimit
    return _TERMINATION[status]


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
        termination_condition: Why it ended, as a `pyomo.contrib.solver` `TerminationCondition`.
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
    termination_condition: TerminationCondition = TerminationCondition.unknown

    def __post_init__(self) -> None:
        if self.termination_condition is TerminationCondition.unknown:
            implied = _TERMINATION.get(self.status, TerminationCondition.unknown)
            self.__dict__["termination_condition"] = implied

    @property
    def solution_status(self) -> SolutionStatus:
        """Pyomo's word for the point, which `check_optimal_termination` reads."""
        if self.status == Status.OPTIMAL:
            return SolutionStatus.optimal
        return SolutionStatus.noSolution if self.objective is None else SolutionStatus.feasible

    @property
    def solution_loader(self) -> Any:
        """After `load_solutions=False`, Pyomo's loader: `load_solution()` or `get_vars()`."""
        if "_loader" not in self.__dict__:
            raise AttributeError(
                "This result has no solution_loader. Only that of solve(load_solutions=False) has "
                "one, and a copy or a pickle of it does not."
            )
        return self.__dict__["_loader"]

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

    def __getstate__(self) -> dict[str, Any]:
        """The loader holds the whole model."""
        return {name: value for name, value in self.__dict__.items() if name != "_loader"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1.0 had no resolution, and gave an optimum this near 0 a gap of 0."""
        self.__dict__.update(state)
        self.__post_init__()
        if "resolution" not in state and self.status is Status.OPTIMAL and self.gap:
            largest = max(abs(state["objective"]), abs(state["bound"]))
            self.__dict__["resolution"] = 2 * largest if largest < FEASIBLE else 0.0

    def _shown(self, number: float) -> float:
        return 0.0 if abs(number) < self.resolution else number
