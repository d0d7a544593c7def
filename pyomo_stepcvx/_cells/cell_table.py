"""A loss in a chart, as the arrays that the kernels read."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_stepcvx._cells.cell_packets import CELL_KERNELS, BoxPacket
from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.chart import Chart
from pyomo_stepcvx._cells.finish import Decisions
from pyomo_stepcvx._cells.kernels.cell_records import (
    CENTRE,
    COST,
    RAMPS,
    SQUARES,
    STEPS,
    CellProblem,
    tiled,
)
from pyomo_stepcvx._cells.losses import Loss
from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES

# Conflicts are worth their time from this dimension up, where the centre violates so many times
# the weight that would close the cell.
_PACKING_DIMENSION, _PACKING = 8, 3.5


class CellTable:
    """`problem` is what the kernels search. The methods lead from its cells back to the loss."""

    kernels, packet, horizon, sampled = CELL_KERNELS, BoxPacket, math.inf, 48

    def __init__(self, loss: Loss) -> None:
        self._loss, self.choices, self.has_guesses = loss, loss.choices, loss.kind != SQUARES
        is_fit = loss.kind == SQUARES
        self.chart = Chart.of(loss.objective, loss.equalities, loss.rows, loss.is_hard, is_fit)
        self.problem = _problem(loss, self.chart)

    def roots(self) -> Floats:
        centres, halves = self.chart.faces()
        return np.c_[
            np.full(len(centres), self.chart.least), np.zeros(len(centres)), centres, halves
        ]

    def candidate(self, cell: Floats) -> tuple[Floats, Bools]:
        """The point at its centre, and which binaries that releases."""
        return self._loss.best_at(self._centre(cell))

    def refitted(self, cell: Floats) -> tuple[Floats, Bools] | None:
        """The same for a local optimum near it, if one can be had without a solver."""
        point = self._loss.refitted(self.chart, self._centre(cell))
        return None if point is None else self._loss.best_at(point)

    def descendants(
        self,
        cells: Floats,
        children: Callable[[Floats], Floats],
        width: int,
        random: np.random.Generator,
    ) -> float:
        """Knuth's estimate, from `width` of each level in turn."""
        weight, total = 1.0, 0.0
        while len(cells):
            weight *= max(len(cells) / width, 1.0)
            cells = random.permutation(cells)[:width]
            total += weight * len(cells)
            cells = children(cells)
        return total

    def decisions(self, cell: Floats, floor: float, cutoff: float) -> Decisions:
        """For a cell in which the objective of the shared variables is at least `floor`."""
        centre, half = np.split(cell[CENTRE:], 2)
        kept, released = self._loss.decided(partial(self.chart.ranges, centre, half))
        spending, price = cutoff - floor, self.problem.price
        if not price or spending == math.inf:
            spending = math.inf
        elif self.problem.is_whole[COST]:
            # Whole prices leave many cells with the same figure, and so with one search.
            spending = (math.ceil(spending / price) - 1) * price / (1 - 2 * SUM_MARGIN)
        return Decisions(kept, released, spending, float(cell[BOUND]), self.candidate(cell)[0])

    def _centre(self, cell: Floats) -> Floats:
        return self.chart.point(cell[CENTRE : CENTRE + self.problem.size])


def _problem(loss: Loss, chart: Chart) -> CellProblem:
    choices, is_hard = loss.choices, loss.is_hard
    charges = np.vstack([choices.prices, choices.weights])[:, loss.owner[~is_hard]]
    weights, units, is_whole = map(np.array, zip(*map(_in_units, charges), strict=True))
    capacity = np.r_[math.inf, choices.budgets * (1 + SUM_MARGIN) / units[1:]]
    capacity = np.where(is_whole, np.floor(capacity), capacity)
    is_whole[COST] &= loss.kind not in (RAMPS, SQUARES)
    if loss.kind == SQUARES:
        # Their budget is a count, which needs no weights.
        weights, capacity = weights[:1], np.r_[capacity, math.inf][:2]
    rows, terms = chart.homogeneous(loss.rows)
    slopes, last = loss.tabulated(rows[~is_hard], terms[~is_hard], units[COST])
    steps = np.c_[slopes, weights.T, last]
    hard = np.pad((rows / terms[:, None])[is_hard], ((0, 0), (0, steps.shape[1] - rows.shape[1])))
    step_tiles, hard_tiles = (math.ceil(len(own) / LANES) for own in (steps, hard))
    return CellProblem(
        kind=loss.kind,
        size=chart.dimension + 1,
        columns=steps.shape[1],
        step_tiles=step_tiles,
        tiles=step_tiles + hard_tiles,
        table=np.r_[tiled(steps), tiled(hard)],
        squares=chart.squares,
        linear=np.r_[chart.linear, 0.0, 0.0],
        linear_noise=chart.linear_noise,
        constant=float(chart.constant),
        price=float(units[COST]) if charges[COST].any() or loss.kind == RAMPS else 0.0,
        capacity=capacity,
        is_whole=is_whole,
        is_charged=np.array([own.all() for own in charges]),
        packing=_PACKING if _packs(loss, chart, charges) else math.inf,
    )


def _packs(loss: Loss, chart: Chart, charges: Floats) -> bool:
    """Each conflict counts as 1, so no release may be free in a resource that is used."""
    is_charged = all(own.all() for own in charges[int(not charges[COST].any()) :])
    return loss.kind == STEPS and is_charged and chart.dimension >= _PACKING_DIMENSION


def _in_units(charges: Floats) -> tuple[Floats, float, bool]:
    """Weights, a unit that they may be multiplied by, and whether the weights are whole.

    The unit is a little low, so that no sum of weights passes that of the charges by rounding.
    """
    unit = float(charges[charges > 0].min()) if charges.any() else 1.0
    weights = charges / unit
    is_whole = bool((np.abs(weights - weights.round()) <= ROW_MARGIN * weights).all())
    return weights.round() if is_whole else weights, unit * (1 - SUM_MARGIN), is_whole
