"""Points that take no search."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.indicator_patterns import Patterns
from pyomo_stepcvx._search.points.reweighting import refitting_refusal
from pyomo_stepcvx._search.points.supports import support_refusal
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

_NOMINAL_SECONDS = 0.005
_MANY_TERMS = 100_000


class _AllAlike(PointFinder):
    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers or structure.one_sided.sum() < structure.integers:
            return Plan(Role.NONE, "not every integer variable is a one-sided indicator")
        if structure.entries > _MANY_TERMS and not support_refusal(structure):
            return Plan(Role.NONE, "the search over supports has a point sooner")
        return Plan(Role.LEADS, "it takes one solve")

    def _complete(self, indicators: Floats) -> Work:
        search, program = self.search, self.search.program
        values = np.where(program.integer, indicators, 0.0).clip(program.lower, program.upper)
        if Patterns(search.structure).is_allowed(values):
            search.complete(values)
            yield _NOMINAL_SECONDS


class EveryRowEnforced(_AllAlike):
    name = "enforce-all"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.has_many_scenarios and not refitting_refusal(structure):
            return Plan(Role.NONE, "refitting begins with that, and is quicker where it fails")
        return _AllAlike.plan(structure, solver)

    def steps(self) -> Work:
        return self._complete(1 - self.search.structure.releasing)


class EveryRowReleased(_AllAlike):
    name = "release-all"

    def steps(self) -> Work:
        # This is the dearest pattern, so it is only wanted where there is no other.
        if self.search.record.point is None:
            yield from self._complete(self.search.structure.releasing)
