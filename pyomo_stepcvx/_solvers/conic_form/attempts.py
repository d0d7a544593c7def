"""One run of a solver on a continuous program, and what our checks make of it."""

from dataclasses import dataclass, replace

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.conic_form.evidence import Evidence, proves_infeasible
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm


@dataclass(frozen=True, eq=False)
class Attempt:
    """One run of a solver.

    Attributes:
        said: The solver's own name for how it ended.
        status: What that means, unless `evidence` proves a point optimal.
        proved: Whether we checked its certificate of infeasibility.
        at_limit: Whether a limit on nodes, iterations or solutions ended it.
    """

    said: str
    status: Status
    evidence: Evidence | None = None
    proved: bool = False
    at_limit: bool = False

    def solution(self, solver: str, clock: Clock) -> Solution:
        if self.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            solution = Solution(self.status, solver, checked=self.proved)
        else:
            stopped = clock.should_stop or self.status is Status.TIME_LIMIT
            otherwise = Status.TIME_LIMIT if stopped else Status.FAILED
            reason = f"Solver {solver!r} ended with status {self.said}"
            if self.evidence:
                solution = self.evidence.solution(solver, otherwise, reason)
            else:
                solution = Solution(otherwise, solver, notes=() if stopped else (f"{reason}.",))
        solution = replace(solution, at_limit=self.at_limit and solution.status is Status.FAILED)
        return replace(solution, status=Status.INTERRUPTED) if clock.interrupted else solution


def infeasible_if_proved(said: str, form: StandardForm, ray: Floats) -> Attempt:
    if proves_infeasible(form, ray):
        return Attempt(said, Status.INFEASIBLE, proved=True)
    return Attempt(f"{said}, without proof", Status.FAILED)
