"""The part that anneals all binaries, from random subsets and from the best points so far."""

import itertools

import numpy as np

from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.agreement import Agreement
from pyomo_stepcvx._search.points.dense.annealer import (
    Annealer,
    form_of,
    until_compiled,
)
from pyomo_stepcvx._search.points.dense.switched_rows import switching_refusal
from pyomo_stepcvx._search.points.pins import pins_of
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

# The first runs are short, for a point at once. Later ones cool more slowly, and so end lower.
_FIRST_MOVES, _GROWTH, _MOST_MOVES = 300, 1.2, 30_000
# No one temperature suits all models, so each run draws its own from these ranges.
_HEATS_AFRESH, _HEATS_AGAIN = (0.25, 1.0), (0.15, 0.6)


class Exchange(PointFinder):
    name = "exchange"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := switching_refusal(structure.program) or compiler_refusal():
            return Plan(Role.NONE, reason)
        if pins_of(structure) is not None:
            return Plan(Role.NONE, "variables that are switched off would slow every move")
        return Plan(Role.LEADS, "a swap of rows is a short update of a small QP")

    def steps(self) -> Work:
        yield from until_compiled(self)
        search, random = self.search, np.random.default_rng([self.search.request.seed, 1])
        form, agreement, moves = form_of(search), Agreement(search), float(_FIRST_MOVES)
        annealer = Annealer(form, random, search.propose)
        for turn in itertools.count():
            is_afresh = False
            if search.pool.guides:
                state = form.state_at(form.coordinates(search.pool.guides.pop()))
            elif turn % 2 and search.pool.points:
                state = form.state(search.pool.draw(random))
            else:
                state, is_afresh = annealer.random_state(), True
            heat = np.exp(random.uniform(*np.log(_HEATS_AFRESH if is_afresh else _HEATS_AGAIN)))
            point = yield from annealer.run(state, int(moves), float(heat))
            if point is not None:
                search.pool.add(point)
            if is_afresh:
                agreement.note(point)
            if agreement.is_convincing:
                return
            moves = min(_GROWTH * moves, _MOST_MOVES)
