"""The part that anneals all binaries, from random subsets and from the best points so far."""

import itertools

import numpy as np

from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.agreement import Agreement
from pyomo_stepcvx._search.points.dense.annealer import (
    KERNELS,
    Annealer,
    form_of,
    is_small,
    until_compiled,
)
from pyomo_stepcvx._search.points.dense.switched_rows import switching_refusal
from pyomo_stepcvx._search.points.pins import pins_of
from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

# The first runs are short, for a point at once. Later ones cool more slowly, and so end lower.
_FIRST_MOVES, _GROWTH, _MOST_MOVES = 150, 1.15, 30_000
# No one temperature suits all models, so each run draws its own from these ranges.
_HEATS_AFRESH, _HEATS_AGAIN = (0.25, 1.0), (0.15, 0.6)
# On a small program it then gives way, so that a long proof is not slowed.
_SECONDS_IN_THE_LEAD = 0.06
# A move takes some tens of passes over the rows, and a pivot for each variable that is at a bound.
_MOST_ENTRIES, _MOST_SWITCHED_OFF = 1e6, 100


class RowExchange(PointFinder):
    name = "exchange"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := exchange_refusal(structure):
            return Plan(Role.NONE, reason)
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
            if annealer.spent > _SECONDS_IN_THE_LEAD and is_small(search.structure):
                self.role = Role.FOLLOWS
            moves = min(_GROWTH * moves, _MOST_MOVES)


def exchange_refusal(structure: Structure) -> str | None:
    """Why this finder does not apply, as a clause."""
    if structure.program.steps.x.matrix.nnz > _MOST_ENTRIES:
        return "among so many rows, one swap gains too little for its time"
    if reason := switching_refusal(structure.program) or compiler_refusal():
        return reason
    if pins_of(structure) is not None or _switched_off(structure) > _MOST_SWITCHED_OFF:
        return "the variables that are switched off would slow every move"
    return None


def exchange_takes_over(search: Search) -> bool:
    """Whether the slower finders, which need no kernel, may stop."""
    is_at_hand = KERNELS.is_loaded or search.request.must_repeat
    is_on = RowExchange.name not in search.request.off
    return is_at_hand and is_on and not exchange_refusal(search.structure)


def _switched_off(structure: Structure) -> int:
    """How many variables have an indicator on a bound of theirs, if that is all that any does."""
    matrix = structure.program.steps.x.matrix
    return len(np.unique(matrix.indices)) if (np.diff(matrix.indptr) == 1).all() else 0
