"""Points that take no search."""

import numpy as np

from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

_NOMINAL_SECONDS = 0.005


class EveryRowEnforced(PointFinder):
    name = "enforce-all"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers or structure.one_sided.sum() < structure.integers:
            return Plan(Role.NONE, "not every integer variable is a one-sided indicator")
        return Plan(Role.LEADS, "it takes one solve")

    def steps(self) -> Work:
        search, program = self.search, self.search.program
        values = np.where(program.integer, 1 - search.structure.releasing, 0.0)
        search.complete(values.clip(program.lower, program.upper))
        yield _NOMINAL_SECONDS
