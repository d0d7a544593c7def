"""What the parts of one search share: the program, the request, and the way to the record."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._formulate.big_m import fixed_by_cutoff
from pyomo_stepcvx._formulate.formulation import Formulation, LiftRequest, strengthen
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.threads import available_cores
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP, LEAST_GAP
from pyomo_stepcvx._presolve.chance.ladders import LADDERS
from pyomo_stepcvx._presolve.reduction import Reduction, presolve
from pyomo_stepcvx._search.pool import Pool
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fixed_integers import solve_with_integers_of
from pyomo_stepcvx._solvers.rays import releases_for_a_ray
from pyomo_stepcvx._solvers.registry import Solver

DEFAULT_ORDER = 2
CUTOFF = "cutoff"
"""The name of the presolve pass that runs on each better point."""

# A solver's last point is still worth verifying this share of the time limit after it.
_GRACE = 0.05
# Starting again throws every tree away, so a cutoff has to fix this share of the integers.
_WORTH_A_RESTART = 0.5


@dataclass(frozen=True, eq=False)
class Request:
    """What the caller asked for.

    Attributes:
        declared: The model's own lifts, if it has any lifts or hulls.
        off: The names of the parts that are turned off.
        on: Those that were asked for, and so do not stay in reserve.
        start: The model's values, in the scaled program's variables; NaN where there is none.
        expects_start: Whether to say why they were of no use.
        node_limit: For all provers together. The `Log`, which counts them, holds them to it.
    """

    solver: Solver
    time_limit: float = math.inf
    gap: float = DEFAULT_GAP
    seed: int = 0
    order: int = DEFAULT_ORDER
    declared: Sequence[LiftRequest] | None = None
    executor: Executor | None = None
    off: frozenset[str] = frozenset()
    on: frozenset[str] = frozenset()
    start: Floats | None = None
    expects_start: bool = False
    node_limit: float = math.inf

    @property
    def threads(self) -> int:
        return self.solver.threads or available_cores()

    @property
    def must_repeat(self) -> bool:
        """Whether no choice may depend on a clock."""
        return self.solver.threads == 1 and self.time_limit == math.inf


class Search:
    """Parts see only `program` and its points, which a cutoff may have made smaller than the
    record's. Objective values are the same in both.

    Attributes:
        relaxed: The last relaxation that was solved, as a guide to points.
        first_order: The order-1 lift, once its rounds have ended.
        is_idle: Whether every prover is waiting, so that one which can end the wait should.
        busy_threads: How many another part uses in the background.
    """

    def __init__(
        self,
        reduction: Reduction,
        request: Request,
        record: Record,
        clock: Clock,
        narrowing: Reduction | None = None,
    ) -> None:
        self._reduction, self._narrowing = (
            reduction,
            narrowing or Reduction.identity(reduction.program),
        )
        self.program = self._narrowing.program
        self.request, self.record, self.clock = request, record, clock
        self.structure = Structure(self.program, LADDERS not in request.off)
        self.pool = Pool(self.program)
        self.relaxed: Relaxed | None = None
        self.first_order: Relaxed | None = None
        self.is_narrowed = narrowing is not None
        self.is_idle, self.busy_threads = False, 0
        self._ending: Status | None = None
        self._seconds_to_verify = 0.0

    @property
    def incumbent(self) -> Floats | None:
        """The best point. It is a new array each time, so watch `record.objective` for a change."""
        return None if self.record.point is None else self.record.point[self._narrowing.kept]

    @property
    def time_left(self) -> float:
        """Less what it takes to verify one last point."""
        return max(self.clock.remaining - 1.5 * self._seconds_to_verify, 0.0)

    @property
    def ending(self) -> Status | None:
        """Why nothing is left to do, not even to check a solver's word."""
        if self.record.claim.checked and self.record.is_settled:
            return Status.OPTIMAL if self.record.point is not None else Status.INFEASIBLE
        ending = self._ending or self.record.stopped_by
        return ending or (None if self.time_left else Status.TIME_LIMIT)

    def end(self, status: Status) -> None:
        self._ending = self._ending or status

    def offer(self, point: Floats) -> float | None:
        """Its objective, if it is feasible as it stands. It is kept if it is the best."""
        if (value := self.record.offer_point(self._narrowing.restore(point))) is not None:
            self.pool.add(point)
        return value

    def complete(self, point: Floats) -> float | None:
        """Round the integers, solve for the rest again, and offer that; its value if feasible."""
        started, program, value = time.monotonic(), self.program, None
        rounded = np.where(program.integer, point[: program.width].round(), point[: program.width])
        clock = Clock(max(self.clock.remaining + _GRACE * self.request.time_limit, 0.1))
        try:
            solution = solve_with_integers_of(program, rounded, self.request.solver.auto, clock)
            if solution.point is not None:
                value = self.offer(solution.point)
            elif solution.status is Status.UNBOUNDED:
                self.conclude(solution, "completion")
        finally:
            # After Ctrl-C, or where a solver finds no interior, the point may do as it is.
            value = self.offer(rounded) if value is None else value
            self._seconds_to_verify = time.monotonic() - started
        return value

    def verify(self, point: Floats) -> float | None:
        """Offer a point as it is, or failing that, its completion."""
        value = self.offer(point)
        return self.complete(point) if value is None else value

    def propose(self, point: Floats) -> None:
        """`verify` it if it would be the best. The check costs far more than the objective."""
        value = self.program.objective(point)
        if value + LEAST_GAP * abs(value) < self.record.objective:
            self.verify(point)

    def conclude(self, solution: Solution, stage: str) -> None:
        """Put a solver's outcome on record. Its point is verified before its claim is believed."""
        record = self.record
        if solution.status is Status.UNBOUNDED:
            if record.claim.checked and math.isfinite(record.claim.bound):
                record.reject(stage, solution.solver, "'unbounded'", "a checked bound")
            else:
                self.end(solution.status)
        record.credit(solution)
        record.offer_claim(solution, stage)
        if solution.point is not None:
            self.complete(solution.point)
            # A solver does not see a faint cost, even where a release lets it fall without limit.
            for point in releases_for_a_ray(self.program, solution.point):
                self.complete(point)
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt

    def formulation(self, order: int) -> Formulation:
        """The relaxation of this order, or of the model's own lifts up to it."""
        declared = self.request.declared and [
            replace(lift, order=min(lift.order, order)) for lift in self.request.declared
        ]
        return strengthen(self._reduction.then(*self._narrowing.chain), declared, order, False)

    def narrowed(self) -> Search | None:
        """A new search without what the incumbent rules out, if that is much."""
        if CUTOFF in self.request.off or not self.structure.integers:
            return None
        fixed = fixed_by_cutoff(self.program, self.record.objective)
        count = (self.program.integer & (fixed.lower == fixed.upper)).sum()
        if count < _WORTH_A_RESTART * self.structure.integers:
            return None
        if (smaller := presolve(fixed, relink=False)) is None:
            return None
        narrowing = self._narrowing.then(Transformation(self.program, fixed), *smaller.chain)
        return Search(self._reduction, self.request, self.record, self.clock, narrowing)
