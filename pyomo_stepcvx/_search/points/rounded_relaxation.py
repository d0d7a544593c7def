"""A last look for a point, before an outside solver's "infeasible" is passed on."""

from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver


class RoundedRelaxation(PointFinder):
    name = "rounding"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not structure.integers:
            return Plan(Role.NONE, "there is nothing to round")
        return Plan(Role.RESERVE, "an outside solver rounds for itself")

    def steps(self) -> Work:
        search = self.search
        relaxation = search.formulation(0).program
        solution = run(relaxation, search.request.solver.auto, Options(search.time_left))
        if solution.point is not None:
            search.complete(solution.point)
        yield 0.0
