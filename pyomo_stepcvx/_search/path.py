"""Who branches: our own tree, or an outside solver."""

from dataclasses import dataclass

from pyomo_stepcvx import _tree
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._solvers.registry import NATIVE, Solver


@dataclass(frozen=True)
class Path:
    """The choice, with a sentence for the user that says why."""

    uses_tree: bool
    sentence: str


def plan_path(program: Program, solver: Solver) -> Path:
    """For a presolved, scaled program. It depends on nothing but that and the solver asked for."""
    if not program.integer.any():
        return Path(False, "solve needs no branching: no integer variable is left to decide.")
    if solver.backend and solver.takes_integers:
        return Path(False, f"solve branches with {solver.name}, as asked.")
    reason = _tree.refusal(program)
    if reason is None and solver.backend is not NATIVE:
        reason = _tree.preferred(program)
    if reason:
        return Path(False, f"solve branches with an outside solver, because {reason}.")
    return Path(
        True,
        "solve branches with the native tree, because the constraints are linear and the "
        "objective is a convex quadratic.",
    )
