"""The lift of the whole program, in rounds of products and subsets, as a prover."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._search.part import Plan, Prover, Role, Work
from pyomo_stepcvx._search.rounds import Relaxed, Rounds
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import CLARABEL, NATIVE, Solver

# Rounds end when two in a row close less than this share of the gap.
_STALLED = 0.01
# Nominal seconds of a solve: to start, for each entry, and for the cube of the curved variables.
_START, _PER_ENTRY, _PER_CUBE = 0.02, 3 / 1e6, 2 / 1e7
# Beyond this many curved variables, a lift is in small blocks or is solved at a low rank.
_DENSE = 300
# Products of bounds add rows to the later rounds, which then take this many times as long.
_WITH_PRODUCTS = 4.0
# Each order costs at least this many times the one before.
_NEXT_ORDER = 10.0


class LiftBound(Prover):
    name = "lift"

    def __init__(self, search: Search, role: Role) -> None:
        super().__init__(search, role)
        structure, curved = search.structure, len(search.program.objective.curved_columns)
        self._cost = _START + _PER_ENTRY * structure.entries + _PER_CUBE * min(curved, _DENSE) ** 3
        if np.isfinite(search.program.lower[structure.continuous]).any():
            self._cost *= _WITH_PRODUCTS
        # Clarabel cannot branch, so whoever names it gets its bound before anything else.
        self.next_step = 0.0 if search.request.solver.backend is CLARABEL else self._cost

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers or not len(structure.program.steps):
            return Plan(Role.NONE, "no rows with an indicator are left")
        if structure.is_mostly_ladders and solver.takes_integers:
            return Plan(Role.NONE, "the ladders are stronger")
        if structure.has_many_scenarios and solver.backend is not NATIVE:
            return Plan(Role.LEADS, "with so many scenarios, no tree may get past its root")
        if structure.is_linear and solver.backend is not CLARABEL:
            return Plan(Role.NONE, "there is no curvature to lift")
        return Plan(Role.FOLLOWS, "its bound may be above any that a tree reaches in the time")

    def steps(self) -> Work:
        search, order = self.search, self.search.request.order
        search.first_order = single = yield from self._raise_bound(min(order, 1))
        has_lifts = single is not None and bool(single.formulation.program.lifts)
        if order > 1 and has_lifts and not search.structure.has_many_scenarios:
            self.next_step = self._cost = _NEXT_ORDER * self._cost
            yield 0.0
            yield from self._raise_bound(order)

    def _raise_bound(self, order: int) -> Generator[float, None, Relaxed | None]:
        search, self.stage = self.search, f"lift order {order}"
        try:
            relaxed = yield from self._rounds(order)
        except (TooLargeError, SolverError) as error:
            search.record.note(f"Order {order} was left out. {error}")
            if order == 1 and search.request.declared is None:
                yield from self._raise_bound(0)
            return None
        search.conclude(replace(relaxed.solution, point=None), f"order {order}")
        return relaxed if relaxed.solution.point is not None else None

    def _rounds(self, order: int) -> Generator[float, None, Relaxed]:
        """No round takes more than half of the time left."""
        search, record, bounds = self.search, self.search.record, []
        formulation, solver = search.formulation(order), search.request.solver
        is_asked_for = formulation.program.lifts and solver.takes(formulation.program)
        rounds = Rounds(formulation, solver if is_asked_for else solver.auto, Options())
        while True:
            rounds.clock.restart(search.time_left / 2)
            status = rounds.advance()
            relaxed = rounds.outcome(status or Status.OPTIMAL)
            if relaxed.solution.status is Status.UNBOUNDED:
                # That says nothing of the program itself.
                return replace(relaxed, solution=replace(relaxed.solution, status=Status.FAILED))
            search.relaxed = search.relaxed if relaxed.solution.point is None else relaxed
            record.credit(relaxed.solution)
            record.offer_claim(relaxed.solution, f"order {order}")
            bounds.append(-math.inf if relaxed.solution.bound is None else relaxed.solution.bound)
            self.bound, self.next_step = max(self.bound, bounds[-1]), self._cost
            if status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            yield self._cost
            if status is not None or _has_stalled(bounds, record.objective):
                return relaxed


def _has_stalled(bounds: list[float], incumbent: float) -> bool:
    if len(bounds) < 3:
        return False
    gap = incumbent - bounds[-1] if math.isfinite(incumbent) else abs(bounds[-1])
    return not bounds[-1] - bounds[-3] > _STALLED * gap
