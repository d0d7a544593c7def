"""What a solver returns."""

from dataclasses import dataclass
from enum import Enum

from pyomo_stepcvx._model.functions import Floats


class Status(str, Enum):
    """How a solve ended. Each member compares equal to its lower-case name."""

    OPTIMAL = "optimal"
    """Solved to the requested accuracy."""
    FEASIBLE = "feasible"
    """Stopped with a feasible point that is not proved optimal."""
    INFEASIBLE = "infeasible"
    """No point satisfies the constraints."""
    UNBOUNDED = "unbounded"
    """The objective improves without limit."""
    TIME_LIMIT = "time_limit"
    """Time ran out."""
    INTERRUPTED = "interrupted"
    """Stopped by Ctrl-C, or by a callback."""
    NODE_LIMIT = "node_limit"
    """The search reached its limit on nodes."""
    CUTOFF = "cutoff"
    """The bound shows that no point is as good as the cutoff."""
    FAILED = "failed"
    """The solver stalled, or its answer did not pass our checks."""

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True, eq=False)
class LiftDuals:
    """Multipliers of one lift. The Lagrangian subtracts each times its constraint.

    Attributes:
        subsets: For each array in `Lift.subsets`, semidefinite matrices `[[α, -β'], [-β, D]]`
            with `β >= 0`, in shape (count, size + 1, size + 1).
        products: A nonnegative number for each of `Lift.products`.
    """

    subsets: tuple[Floats, ...]
    products: Floats


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers of a continuous program.

    Attributes:
        rows: For `Program.all_rows`, the optimum's rate of change with the side that binds.
        bounds: The same for the variables' bounds (the reduced costs).
        quadratics: Nonnegative; the Lagrangian adds each times its `q(v)`.
        cones: One for each of `Cones.entries`; the Lagrangian subtracts their inner product.
        lifts: One for each lift.
    """

    rows: Floats
    bounds: Floats
    quadratics: Floats
    cones: Floats
    lifts: tuple[LiftDuals, ...] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of one solve of a `Program`.

    Attributes:
        status: How it ended.
        solver: The name of the back end.
        point: Values of the variables, only when they are feasible to the solver's tolerance.
        objective: The objective there, lifted forms included.
        bound: A lower bound on the optimum, only when the solver's evidence supports it.
        matrices: `Y` for each lift, whenever there is a point.
        duals: For a continuous program solved to optimality, where the solver gives them.
        notes: Sentences for the user: a fallback, or the reason for a failure.
        checked: Whether we verified the bound, or the infeasibility. If not, it is a solver's word.
        nodes: The nodes of a branch-and-bound search, where the solver reports them.
        estimate: About where the optimum lies, when no bound shows it. It proves nothing.
        at_limit: Whether a limit on nodes, iterations or solutions ended it.
        near_miss: The point of a failed solve, if nearly feasible. It only guides a second attempt.
    """

    status: Status
    solver: str
    point: Floats | None = None
    objective: float | None = None
    bound: float | None = None
    matrices: tuple[Floats, ...] = ()
    duals: Duals | None = None
    notes: tuple[str, ...] = ()
    checked: bool = False
    nodes: int | None = None
    estimate: float | None = None
    at_limit: bool = False
    near_miss: "Solution | None" = None
