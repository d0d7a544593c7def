"""The part that searches small sub-programs: the incumbent's support, and a few more variables."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._numerics.tolerances import CANCELLED, RELAXED
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.dense.annealer import Annealer, offer_if_better, until_compiled
from pyomo_stepcvx._search.points.dense.switched_rows import (
    SwitchedRows,
    shape_refusal,
    switching_refusal,
)
from pyomo_stepcvx._search.points.pins import Pins, has_wide_support
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

# So many more indicators are set free. Half are the most promising, and half are drawn at random.
_NEWCOMERS = 30
# Enough to try each newcomer a few times, at a temperature that keeps most of the support.
_MOVES, _HEAT = 400, 0.3
# Making a sub-program costs this, and the second figure for each entry of the whole.
_PRESOLVE_SECONDS, _ENTRY_SECONDS = 0.008, 1 / 1e7
# Multipliers are estimated from at most so many rows.
_MOST_ROWS = 200


class Supports(PointFinder):
    name = "supports"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := shape_refusal(structure.program) or compiler_refusal():
            return Plan(Role.NONE, reason)
        if not has_wide_support(structure):
            return Plan(Role.NONE, "few variables are switched off by an indicator")
        return Plan(Role.LEADS, "most variables are switched off at a good point")

    def steps(self) -> Work:
        yield from until_compiled(self)
        search, random = self.search, np.random.default_rng([self.search.request.seed, 3])
        program, pins = search.program, Pins.of(search.structure)
        enforcing, count = 1 - search.structure.releasing, _NEWCOMERS
        while True:
            point = search.incumbent
            off = random.permutation(np.unique(pins.indicators))
            if point is not None:
                off = off[point[off] == enforcing[off]]
                best = np.argsort(-_promise(program, pins, point)[off], kind="stable")[: count // 2]
                off = np.r_[off[best], np.delete(off, best)]
            small = presolve(_with_values(program, off[count:], enforcing), relink=False)
            yield _PRESOLVE_SECONDS + _ENTRY_SECONDS * search.structure.entries
            if small is not None and len(small.program.steps):
                if switching_refusal(small.program):
                    return
                form = SwitchedRows(small.program)
                annealer = Annealer(
                    form, random, lambda v, small=small: offer_if_better(search, small.restore(v))  # type: ignore[misc]
                )
                state = annealer.random_state() if point is None else form.state(point[small.kept])
                yield from annealer.run(state, _MOVES, _HEAT)
            # A larger support may be needed for any point at all.
            count = 2 * count if search.record.point is None else _NEWCOMERS
            count = min(count, program.width)


def _with_values(program: Program, columns: Ints, values: Floats) -> Program:
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = upper[columns] = values[columns]
    return replace(program, lower=lower, upper=upper)


def _promise(program: Program, pins: Pins, point: Floats) -> Floats:
    """For each indicator, about what the objective would gain if its variables alone could move."""
    curvature, rows = program.objective.matrix(program.width), program.rows
    gradient = 2 * (curvature @ point) + program.objective.linear(program.width)
    is_free = ~program.integer & (np.minimum(point - program.lower, program.upper - point) > RELAXED)
    is_free[pins.variables] &= np.abs(point[pins.variables] - pins.values) > RELAXED
    totals = rows.matrix @ point
    binding = rows.matrix[np.minimum(totals - rows.lower, rows.upper - totals) <= RELAXED]
    if 0 < binding.shape[0] <= _MOST_ROWS and is_free.any():
        normals = binding[:, np.flatnonzero(is_free)].toarray().T
        gradient -= np.linalg.lstsq(normals, gradient[is_free], rcond=None)[0] @ binding
    slope, square = gradient[pins.variables], curvature.diagonal()[pins.variables].clip(CANCELLED)
    move = np.clip(-slope / (2 * square), pins.lower - pins.values, pins.upper - pins.values)
    return np.bincount(pins.indicators, -move * (slope + square * move), program.width)
