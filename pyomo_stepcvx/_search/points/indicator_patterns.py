"""Patterns of the indicators: which suits a point, and which the rows on integers allow."""

from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE, INHERITED
from pyomo_stepcvx._search.structure import Structure


class Patterns:
    """A pattern is a vector over all variables. Its continuous entries are only a guide."""

    def __init__(self, structure: Structure) -> None:
        self._program = program = structure.program
        self._releasing, rows = structure.releasing, program.rows
        self._switch = np.zeros(program.width, dtype=bool)
        self._switch[program.steps.indicator] = True
        self._rows = rows[abs(rows.matrix) @ (1.0 * ~program.integer) == 0]

    @property
    def decides_all(self) -> bool:
        """Whether the continuous values leave no choice that `nearest` could get wrong."""
        program = self._program
        in_rows = program.integer[program.rows.matrix.indices].sum()
        is_budget = len(self._rows) <= 1 and in_rows == self._rows.matrix.nnz
        return bool(is_budget and self._switch[program.integer].all())

    def damage(self, point: Floats) -> Floats:
        """Shape (2, variables): how far `point` is outside the rows that each value enforces."""
        steps = self._program.steps
        worst = np.full((2, self._program.width), -np.inf)
        at = (steps.negated.astype(np.intp), steps.indicator)
        np.maximum.at(worst, at, steps.x(point) / self._length)
        return worst

    def nearest(self, point: Floats) -> Floats:
        """The pattern that suits the continuous part of `point`, within the rows on integers."""
        program = self._program
        violated, cost = self.damage(point).clip(FEASIBLE), program.objective.linear(program.width)
        preferred = np.where(cost == 0, 1 - self._releasing, cost < 0)
        choice = np.where(violated[0] == violated[1], preferred, violated[0] > violated[1])
        others = np.where(program.integer, point.round(), point)
        return self.repaired(np.where(self._switch, choice, others), point)

    def repaired(self, pattern: Floats, point: Floats) -> Floats:
        """Mend one violated row after another, each with the flips that `point` minds least."""
        matrix, worst = self._rows.matrix, None
        for _ in range(2 * len(self._rows)):
            excess = self._excess(pattern)
            if not excess.any():
                break
            row, worst = np.abs(excess).argmax(), self.damage(point) if worst is None else worst
            span = slice(*matrix.indptr[row : row + 2])
            columns = matrix.indices[span]
            relief = -np.sign(excess[row]) * matrix.data[span] * (1 - 2 * pattern[columns])
            useful = np.flatnonzero((relief > 0) & self._program.binary[columns])
            damage = np.where(pattern > 0.5, worst[0], worst[1])[columns[useful]]
            useful = useful[np.argsort(damage / relief[useful], kind="stable")]
            enough = np.searchsorted(relief[useful].cumsum(), abs(excess[row]) - FEASIBLE)
            pattern = _flipped(pattern, columns[useful[: enough + 1]])
        return pattern

    def is_allowed(self, pattern: Floats) -> bool:
        return not self._excess(pattern).any()

    @cached_property
    def _length(self) -> Floats:
        return np.sqrt(self._program.steps.x.matrix.power(2).sum(axis=1)).clip(CANCELLED)

    def _excess(self, pattern: Floats) -> Floats:
        totals = self._rows.matrix @ pattern
        excess = totals - totals.clip(self._rows.lower, self._rows.upper)
        return np.where(np.abs(excess) > INHERITED, excess, 0.0)


def _flipped(pattern: Floats, columns: Ints) -> Floats:
    result = pattern.copy()
    result[columns] = 1 - pattern[columns]
    return result
