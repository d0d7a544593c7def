"""The part that walks in the continuous variables, and anneals the binaries where a walk ends."""

from collections.abc import Generator

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import compiler_refusal
from pyomo_stepcvx._numerics.tolerances import CANCELLED, NEGLIGIBLE, ROUGH
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.agreement import Agreement
from pyomo_stepcvx._search.points.dense.annealer import (
    KERNELS,
    Annealer,
    form_of,
    is_small,
    until_compiled,
)
from pyomo_stepcvx._search.points.dense.priced_rows import PricedRows, pricing_refusal
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

# With more variables than this, or fewer rows for each, swaps of rows go further in the same time.
_MOST_VARIABLES, _ROWS_PER_VARIABLE = 40, 4
# Beyond this, the stored effects leave the cache, and a walk takes minutes.
_MOST_ROWS = 20_000
_DIRECTIONS_PER_VARIABLE = 8
# The first walks are short, for a point at once.
_FIRST_STEPS, _GROWTH, _MOST_STEPS = 16_000, 1.25, 400_000
# A walk cools in so many stages. Each starts from exact values, which ends any drift.
_STAGES = 16
# In prices of a row. The hottest walks cross a cluster of outliers.
_HEATS, _COLD = (1.0, 4.0), 0.2
_FIRST_STRIDE = 0.1
# The swaps that finish a walk: a tenth of its time, and too cool to leave its valley.
_STEPS_PER_MOVE, _FINISHING_HEAT = 150, 0.25
# What a step costs, and what each row adds to that.
_STEP_SECONDS, _ROW_SECONDS = 1 / 2e7, 1 / 6e9
# The longest call of the kernel, in seconds.
_CALL_SECONDS = 0.005
_WHITENINGS = 5
# On a small program it is seldom the first to the optimum, so a short proof does not pay for it.
_DELAY = 0.3


class Walk(PointFinder):
    name = "walk"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if reason := pricing_refusal(structure) or compiler_refusal():
            return Plan(Role.NONE, reason)
        size, rows = structure.dimension, len(structure.program.steps)
        if size > _MOST_VARIABLES or not _ROWS_PER_VARIABLE * size <= rows <= _MOST_ROWS:
            return Plan(Role.NONE, "it needs few variables, and several rows for each")
        role = Role.FOLLOWS if is_small(structure) else Role.LEADS
        return Plan(role, "there are few variables, and many rows")

    def steps(self) -> Work:
        if is_small(self.search.structure):
            self.next_step = _DELAY
            yield 0.0
        yield from until_compiled(self)
        search, random = self.search, np.random.default_rng([self.search.request.seed, 2])
        form, agreement, steps = form_of(search), Agreement(search), float(_FIRST_STEPS)
        annealer = Annealer(form, random, search.propose)
        walker = Walker(PricedRows(form), random)
        while not agreement.is_convincing and annealer.settle(annealer.random_state()):
            heat = float(np.exp(random.uniform(*np.log(_HEATS))))
            end = yield from walker.walk(annealer.y, int(steps), heat)
            moves = int(steps / _STEPS_PER_MOVE)
            point = yield from annealer.run(form.state_at(end, ROUGH), moves, _FINISHING_HEAT)
            if point is not None:
                search.pool.add(point)
            agreement.note(point)
            steps = min(_GROWTH * steps, _MOST_STEPS)


class Walker:
    def __init__(self, rows: PricedRows, random: np.random.Generator) -> None:
        self._rows, self._random = rows, random
        self._bits = random.integers(1, 2**63, 1, dtype=np.uint64)
        self._axes, self._fine = _even_axes(rows.slopes), 1.0

    def walk(self, start: Floats, steps: int, heat: float) -> Generator[float, None, Floats]:
        """Returns the best `y` on the way; under a budget, that of the last stage."""
        rows, size, single = self._rows, len(start), np.float32
        directions = self._random.normal(size=(_DIRECTIONS_PER_VARIABLE * size, size)) @ self._axes
        effects, limit = (directions @ rows.slopes).astype(single), rows.limit.astype(single)
        y, best, tally = start.copy(), start.copy(), np.array([_FIRST_STRIDE, np.inf])
        each = _STEP_SECONDS + _ROW_SECONDS * len(limit)
        stages = max(_STAGES, int(steps * each / _CALL_SECONDS))
        for temperature in np.geomspace(heat, _COLD, stages):
            values = y @ rows.slopes
            if rows.has_budget:
                self._fine = rows.steered(self._fine, values > rows.limit, y)
                tally[1], best = np.inf, y.copy()
            price = rows.prices(self._fine)
            KERNELS.module.walk(
                directions,
                effects,
                limit,
                price.astype(single),
                y,
                values.astype(single),
                best,
                tally,
                self._bits,
                steps // stages,
                float(temperature * price.mean()),
            )
            yield each * steps / stages
        return best


def _even_axes(slopes: Floats) -> Floats:
    """Axes, one in each row, along which the rows' unit normals spread evenly (Tyler's scatter)."""
    axes = np.eye(len(slopes))
    for _ in range(_WHITENINGS):
        normals = axes @ slopes
        normals /= np.linalg.norm(normals, axis=0).clip(CANCELLED)
        spreads, vectors = np.linalg.eigh(normals @ normals.T)
        # A direction that no row sees must not be stretched without end.
        spreads = np.where(spreads > CANCELLED * spreads.max(), spreads, spreads.max())
        axes = (vectors / np.sqrt(spreads.clip(CANCELLED))).T @ axes
    return axes / max(np.median(np.linalg.norm(axes @ slopes, axis=0)), NEGLIGIBLE)
