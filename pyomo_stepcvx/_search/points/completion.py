"""The best continuous values for given integer ones."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from pyomo_stepcvx._model.functions import Affine, Bools, Floats
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE, NEGLIGIBLE, RELAXED
from pyomo_stepcvx._solvers.fixed_integers import solve_with_integers_of
from pyomo_stepcvx._solvers.registry import Solver

_MOST_VARIABLES = 600
_MOST_ENTRIES = 2e7


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point, its objective, and for each step how much its row holds the objective up."""

    point: Floats
    objective: float
    pressure: Floats


def with_fixed(program: Program, values: Floats, fixed: Bools) -> Program:
    lower, upper = np.where(fixed, values, program.lower), np.where(fixed, values, program.upper)
    return replace(program, lower=lower, upper=upper)


def complete(program: Program, values: Floats, solver: Solver, clock: Clock) -> Candidate | None:
    if (point := solve_with_integers_of(program, values, solver, clock).point) is None:
        return None
    x = program.steps.x
    active = np.abs(x(point)) <= RELAXED * (1 + x.magnitude(point))
    return Candidate(point, program.objective(point), active.astype(float))


class LeastDistance:
    """`complete`, some twenty times quicker, for a small quadratic program.

    Without equalities and in `y = L'(u - u*)`, where `u*` is the unconstrained minimum, the problem
    is to find the shortest `y` with `G y <= h`: one nonnegative least-squares problem (Lawson and
    Hanson, Solving Least Squares Problems, chapter 23). Its points are only candidates.

    With a `softness`, each step may be violated at a steep quadratic price. That ranks patterns
    which are all infeasible by how far they are from feasible.
    """

    @staticmethod
    def applies(program: Program) -> bool:
        free = int((~program.integer).sum())
        return (
            not program.quadratics
            and not len(program.cones)
            and not program.integer[program.objective.rows].all()
            and free <= _MOST_VARIABLES
            and free * (len(program.rows) + len(program.steps)) <= _MOST_ENTRIES
        )

    def __init__(self, program: Program, softness: float = 0.0) -> None:
        self._program, self._softness = program, softness
        self._free = free = np.flatnonzero(~program.integer)
        bounds = LinearRows.between(
            program.lower[free], Affine.variables(free, program.width), program.upper[free]
        )
        rows = LinearRows.stack([program.rows, bounds])
        rows = rows[np.diff(rows.matrix[:, free].indptr) > 0]
        equal = rows.lower == rows.upper
        self._equalities = Affine(rows.matrix, -rows.upper)[equal]
        self._limits = Affine.stack(
            [
                program.steps.x,
                Affine(rows.matrix, -rows.upper)[np.isfinite(rows.upper) & ~equal],
                Affine(-rows.matrix, rows.lower)[np.isfinite(rows.lower) & ~equal],
            ]
        )
        ties = self._equalities.matrix[:, free].toarray()
        self._particular = np.linalg.pinv(ties)
        directions = scipy.linalg.null_space(ties) if len(ties) else np.eye(len(free))
        curvature = program.objective.matrix(program.width)
        self._gradient = Affine(2 * curvature[free], program.objective.linear(program.width)[free])
        inner = directions.T @ (curvature[free][:, free] @ directions)
        eigenvalues, vectors = np.linalg.eigh(inner)
        floor = FEASIBLE * (eigenvalues.max(initial=0.0) or 1.0)
        self._to_point = directions @ (vectors / np.sqrt(eigenvalues.clip(floor)))
        slopes = self._limits.matrix[:, free] @ self._to_point
        self._length = np.linalg.norm(slopes, axis=1).clip(CANCELLED)
        self._slopes = slopes / self._length[:, None]
        self._literals = program.steps.literals

    def __call__(self, values: Floats) -> Candidate | None:
        program, free = self._program, self._free
        point = np.where(program.integer, values, 0.0)
        if len(self._equalities):
            point[free] = -self._particular @ self._equalities(point)
        point[free] -= self._to_point @ (self._gradient(point) @ self._to_point) / 2
        steps = len(program.steps)
        room = -self._limits(point)
        released = self._literals(point) > 0.5
        room[:steps][released] += program.steps.big_m[released]
        room /= self._length
        if (found := self._shortest(room, steps)) is None:
            return None
        y, multipliers, price = found
        point[free] += self._to_point @ y
        return Candidate(point, program.objective(point) + price, multipliers[:steps] * ~released)

    def _shortest(self, room: Floats, steps: int) -> tuple[Floats, Floats, float] | None:
        """The shortest `y`, the rows' multipliers, and the price of violating soft rows."""
        multipliers, size = np.zeros(len(room)), self._slopes.shape[1]
        scale = -room.min(initial=0.0)
        if not scale:
            return np.zeros(size), multipliers, 0.0
        used = np.flatnonzero(room < scale / NEGLIGIBLE)
        system = -np.vstack([room[used] / scale, self._slopes[used].T])
        if self._softness:
            system = np.vstack([system, self._softness * np.eye(len(used))[used < steps]])
        target = np.zeros(len(system))
        target[0] = 1
        try:
            weights, distance = nnls(system, target, maxiter=10 * len(used) + 50)
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        if distance < NEGLIGIBLE:
            return None
        y = system[1:] @ weights * (scale / distance**2)
        multipliers[used] = weights
        return y[:size], multipliers, float(y[size:] @ y[size:])
