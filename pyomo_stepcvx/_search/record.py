"""What a search has established: the best verified point, and the bounds that agree with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.gap import relative_gap, resolution
from pyomo_stepcvx._numerics.tolerances import CONTRADICTION, FEASIBLE, LEAST_GAP
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.acceptance.polish import polished, projected
from pyomo_stepcvx._search.acceptance.valuation import Valuation
from pyomo_stepcvx._solvers.conic_form.evidence import ASSUMED


@dataclass(frozen=True)
class Claim:
    """No point is better than `bound`; if that is infinite, there is none."""

    bound: float
    checked: bool
    stage: str = ""
    solver: str = ""


_NO_CLAIM = Claim(-math.inf, checked=False)


class Record:
    """Values are those of the scaled program.

    Only a point that satisfies the program as it was read becomes the incumbent. Every claim is
    kept with its source, so that one which a later point refutes can be taken back.

    Attributes:
        cutoff: A bound above this ends the search. Worse points serve it, but are not its outcome.
        stopped_by: The limit or the request that ends the search short of a proof.
        at_limit: Whether a solver stopped at a limit in its own options.
    """

    def __init__(
        self,
        reduction: Reduction,
        gap: float,
        cutoff: float = math.inf,
        proof_of: Callable[[float], float] | None = None,
    ) -> None:
        """`proof_of` gives, for an objective, a bound that proves it whatever the relative gap."""
        self.cutoff, self._proof_of, self.at_limit = cutoff, proof_of, False
        self.stopped_by: Status | None = None
        self._reduction, self.gap = reduction, max(gap, LEAST_GAP)
        self._claims: dict[tuple[str, bool], Claim] = {}
        self.claim, self._takes_words = _NO_CLAIM, True
        self.point: Floats | None = None
        self.objective, self.resolution, self.improvements = math.inf, 0.0, 0
        self.valuation, self._gain = Valuation(reduction), 0.0
        self.solvers: dict[str, None] = {}
        self.notes: dict[str, None] = {}
        self.nodes: int | None = None

    @property
    def bound(self) -> float:
        return min(self.claim.bound, self.objective)

    @property
    def is_closed(self) -> bool:
        return self.closes(self.bound)

    @property
    def is_settled(self) -> bool:
        """Whether the gap is closed or there is no point, be it only on a solver's word."""
        return self.bound == math.inf or self.is_closed

    def closes(self, bound: float, objective: float = math.inf) -> bool:
        """Whether `bound` proves the incumbent, or a better `objective`, or passes the cutoff."""
        return self._proves(bound, min(objective, self.objective)) or self._passes_cutoff(bound)

    @property
    def limit(self) -> float:
        """The least bound that passes the cutoff."""
        return self.cutoff + LEAST_GAP * abs(self.cutoff) + resolution(0.0)

    def allowance(self, objective: float) -> float:
        """How far below it a bound proves this objective, whatever the relative gap."""
        return 0.0 if self._proof_of is None else objective - self._proof_of(objective)

    def stop(self, cause: Status) -> None:
        self.stopped_by = self.stopped_by or cause

    def apply_cutoff(self) -> bool:
        """At the end, drop a point that misses it by more than the gap. Whether all points do."""
        if self.cutoff == math.inf or self._proves(self.cutoff, self.objective):
            return False
        is_closed, self.point, self.objective = self.is_closed, None, math.inf
        return is_closed

    def note(self, sentence: str) -> None:
        self.notes[sentence] = None

    def credit(self, solution: Solution) -> None:
        """Name the solver of a stage, and pass on what it had to say."""
        self.solvers[solution.solver] = None
        self.notes.update(dict.fromkeys(solution.notes))
        self.at_limit |= solution.at_limit
        if solution.nodes is not None:
            self.count_nodes(solution.nodes)

    def count_nodes(self, nodes: int) -> None:
        self.nodes = (self.nodes or 0) + nodes

    def offer_claim(self, solution: Solution, stage: str) -> None:
        """Take the bound, or the infeasibility, of a program that has our optimum or relaxes it."""
        bound = math.inf if solution.status is Status.INFEASIBLE else solution.bound
        if bound is not None:
            self._offer(Claim(bound, solution.checked, stage, solution.solver))

    def offer_checked_bound(self, bound: float, stage: str, solver: str) -> None:
        self.solvers[solver] = None
        self._offer(Claim(bound, True, stage, solver))

    def offer_point(self, point: Floats) -> float | None:
        """Its objective, if it is feasible. It is kept if it is also the best."""
        reduction, program = self._reduction, self._reduction.program
        point = np.clip(point, program.lower, program.upper)
        if program.objective(point) < self.objective:
            point = polished(program, point)
        restored = reduction.verified(point)
        # What a solver calls feasible can still miss a row whose terms are far below their units.
        if restored is None and (moved := projected(program, point, FEASIBLE)) is not point:
            point, restored = moved, reduction.verified(moved)
        if restored is None:
            return None
        value = self.valuation.of(point, restored)
        if value.objective < self.objective:
            self.point, (self.objective, self.resolution, self._gain) = point, value
            self.improvements += 1
            self._discard_refuted()
        return value.objective

    def outcome(self, status: Status, asked: str) -> Solution:
        """What the search comes to. `asked` names the solver if none has run."""
        notes = tuple(note for note in self.notes if note != ASSUMED or not self.claim.checked)
        solvers = " + ".join(self.solvers) or asked
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            checked = status is Status.UNBOUNDED or self.claim.checked
            return Solution(status, solvers, notes=notes, checked=checked, nodes=self.nodes)
        is_wide = self._proof_of is None and relative_gap(self.objective, self.bound) > self.gap
        if status is Status.OPTIMAL and is_wide:
            notes += ("The optimum is so near 0 that the gap was closed in absolute terms.",)
        objective = None if self.point is None else self.objective
        return Solution(
            status,
            solvers,
            self.point,
            objective,
            self.bound,
            notes=notes,
            checked=self.claim.checked,
            nodes=self.nodes,
            at_limit=self.at_limit,
        )

    def reject(self, stage: str, solver: str, claim: str, evidence: str) -> None:
        self.note(f"The {stage} stage was ignored: {solver}'s {claim} contradicts {evidence}.")

    def demand_checks(self) -> None:
        """From now on a solver's word does not count, nor does any that it gave before."""
        self._takes_words = False
        self._claims = {key: claim for key, claim in self._claims.items() if claim.checked}
        self._discard_refuted()

    def _proves(self, bound: float, objective: float) -> bool:
        if objective == math.inf:
            return False
        if self._proof_of is not None and bound >= self._proof_of(objective):
            return True
        return relative_gap(objective, min(bound, objective), self.resolution) <= self.gap

    def _passes_cutoff(self, bound: float) -> bool:
        return self.limit <= bound < math.inf

    def _offer(self, claim: Claim) -> None:
        if not claim.checked and not self._takes_words:
            return
        key = claim.stage, claim.checked
        if claim.bound > self._claims.get(key, _NO_CLAIM).bound:
            self._claims[key] = claim
            self._discard_refuted()

    def _discard_refuted(self) -> None:
        """A stage that was wrong once loses all of its claims."""
        ceiling = self.objective + CONTRADICTION * abs(self.objective) + self._gain
        for wrong in [claim for claim in self._claims.values() if claim.bound > ceiling]:
            said = "bound" if math.isfinite(wrong.bound) else "'infeasible'"
            self.reject(wrong.stage, wrong.solver, said, "a verified point")
            self._claims = {k: c for k, c in self._claims.items() if c.stage != wrong.stage}
        # If it is good enough, a claim that we checked is better than any other.
        self.claim = max(
            self._claims.values(),
            key=lambda c: (c.checked and self.closes(c.bound), c.bound, c.checked),
            default=_NO_CLAIM,
        )
