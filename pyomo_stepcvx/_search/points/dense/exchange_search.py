"""The part that anneals all binaries, from random subsets and from the best points so far."""

import itertools
from functools import partial

import numpy as np

from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.dense.annealer import (
    Annealer,
    Tally,
    form_of,
    offer_if_better,
    until_compiled,
)
from pyomo_stepcvx._search.points.dense.switched_rows import switching_refusal
from pyomo_stepcvx._search.points.pins import has_wide_support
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
        if has_wide_support(structure):
            return Plan(Role.NONE, "most variables are switched off, and would slow every move")
        return Plan(Role.LEADS, "a swap of rows is a short update of a small QP")

    def steps(self) -> Work:
        yield from until_compiled(self)
        search, random = self.search, np.random.default_rng([self.search.request.seed, 1])
        form, tally, moves = form_of(search), Tally(search), float(_FIRST_MOVES)
        annealer = Annealer(form, random, partial(offer_if_better, search))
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
                tally.note(point)
            if tally.is_convincing:
                return
            moves = min(_GROWTH * moves, _MOST_MOVES)
