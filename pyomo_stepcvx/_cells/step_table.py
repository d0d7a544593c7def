"""Choices in a chart, as the arrays that the kernels read."""

import math

import numpy as np

from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.chart import Chart
from pyomo_stepcvx._cells.choices import HARD, Choices
from pyomo_stepcvx._cells.finish import Decisions
from pyomo_stepcvx._cells.kernels.cell_records import CENTRE, COST, CellProblem, tiled
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES

TUNE = np.array([3,0,2,4,2,.5,.3,2,1,0,4,1,1,0.75,0,0,0,0.])


class StepTable:
    """`problem` is what the kernels search. The methods lead from its cells back to the choices."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self._chart = chart = Chart.of(
            choices.objective, choices.equalities, choices.rows, choices.owner == HARD
        )
        rows, terms = chart.homogeneous(choices.rows)
        self._rows = rows / terms[:, None]
        self.problem = _problem(choices, chart, self._rows)

    def roots(self) -> Floats:
        centres, halves = self._chart.faces()
        return np.c_[np.full(len(centres), -math.inf), centres, halves]

    def centre(self, cell: Floats) -> Floats:
        return self._chart.point(cell[CENTRE : CENTRE + self.problem.size])

    def decisions(self, cell: Floats, floor: float, cutoff: float) -> Decisions:
        """The binaries whose best value is the same all over the cell.

        The objective of the continuous variables is at least `floor` there.
        """
        centre, half = np.split(cell[CENTRE:], 2)
        value, reach = self._rows @ centre, np.abs(self._rows) @ half + ROW_MARGIN
        kept = ~self._choices.owners_of(value + reach > 0)
        released = self._choices.owners_of(value - reach > 0)
        spending, price = cutoff - floor, self.problem.price
        if not price or spending == math.inf:
            spending = math.inf
        elif self.problem.is_whole[COST]:
            # Whole prices leave many cells with the same figure, and so with one search.
            spending = (math.ceil(spending / price) - 0.5) * price / (1 - SUM_MARGIN)
        return Decisions(kept, released, spending, float(cell[BOUND]), self.centre(cell))


def _problem(choices: Choices, chart: Chart, rows: Floats) -> CellProblem:
    is_step = choices.owner != HARD
    owner = choices.owner[is_step]
    charges = np.vstack([choices.prices, choices.weights])[:, owner]
    weights, units, is_whole = map(np.array, zip(*map(_in_units, charges), strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        capacity = np.r_[math.inf, choices.budgets * (1 + SUM_MARGIN) / units[1:]]
    capacity = np.where(is_whole, np.floor(capacity), capacity)
    # Owners count from 1, so that the padding belongs to no binary.
    labels = np.c_[weights.T, 2 * (owner + 1) + choices.is_reverse[is_step]]
    steps, hard = np.c_[rows[is_step], labels], np.pad(rows[~is_step], ((0, 0), (0, labels.shape[1])))
    return CellProblem(
        size=chart.dimension + 1,
        columns=steps.shape[1],
        step_tiles=-(-len(steps) // LANES),
        hard_tiles=-(-len(hard) // LANES),
        table=np.r_[tiled(steps), tiled(hard)],
        is_joint=bool((np.diff(owner) == 0).any()),
        squares=chart.squares,
        linear=chart.linear,
        linear_noise=chart.linear_noise,
        constant=float(chart.constant),
        price=float(units[COST]) if charges[COST].any() else 0.0,
        capacity=capacity,
        is_whole=is_whole,
        tune=TUNE,
    )


def _in_units(charges: Floats) -> tuple[Floats, float, bool]:
    """Weights, a unit that they may be multiplied by, and whether the weights are whole.

    The unit is a little low, so that no sum of weights passes that of the charges by rounding.
    """
    unit = float(charges[charges > 0].min()) if charges.any() else 1.0
    weights = charges / unit
    is_whole = bool((np.abs(weights - weights.round()) <= ROW_MARGIN * weights).all())
    return weights.round() if is_whole else weights, unit * (1 - SUM_MARGIN), is_whole
