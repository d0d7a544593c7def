"""Patterns of the indicators: which flips are cheap, and which the rows on integers allow."""

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE


class Patterns:
    """A pattern is a vector over all variables, of which only the integer entries matter."""

    def __init__(self, program: Program) -> None:
        self._program, steps = program, program.steps
        self.switch = np.zeros(program.width, dtype=bool)
        self.switch[steps.indicator] = True
        # The value of each switch that releases its rows; for two sides, those of the first.
        self.releasing = np.zeros(program.width)
        self.releasing[steps.indicator[~steps.negated]] = 1
        self.one_sided = self.switch.copy()
        self.one_sided[steps.indicator[steps.mirrored]] = False
        self.cost = program.objective.linear(program.width)
        self._length = np.sqrt(steps.x.matrix.power(2).sum(axis=1)).clip(CANCELLED)
        rows = program.rows
        free = np.bincount(
            entry_rows(rows.matrix), ~program.integer[rows.matrix.indices], len(rows)
        )
        self._rows = rows[free == 0]
        self._entry_rows = entry_rows(self._rows.matrix)

    def damage(self, point: Floats) -> Floats:
        """Shape (2, variables): how far `point` is outside the rows that each value enforces."""
        steps = self._program.steps
        worst = np.full((2, self._program.width), -np.inf)
        at = (steps.negated.astype(np.intp), steps.indicator)
        np.maximum.at(worst, at, steps.x(point) / self._length)
        return worst

    def flip_damage(self, pattern: Floats, point: Floats) -> Floats:
        worst = self.damage(point)
        return np.where(pattern > 0.5, worst[0], worst[1])

    def nearest(self, point: Floats, most_released: int | None = None) -> Floats:
        """The pattern that suits the continuous part of `point`, within the rows on integers."""
        worst = self.damage(point)
        violated = worst.clip(FEASIBLE)
        preferred = np.where(self.cost == 0, 1 - self.releasing, self.cost < 0)
        choice = np.where(violated[0] == violated[1], preferred, violated[0] > violated[1])
        pattern = np.where(self.switch, choice, np.where(self._program.integer, point.round(), point))
        if most_released is not None:
            released = np.flatnonzero(self.one_sided & (pattern == self.releasing))
            mildest = released[np.argsort(worst.max(axis=0)[released], kind="stable")]
            pattern = flipped(pattern, mildest[: max(len(released) - most_released, 0)])
        return self.repaired(pattern, point)

    def repaired(self, pattern: Floats, point: Floats) -> Floats:
        """Mend one violated row after another, each with the flips that `point` minds least."""
        matrix = self._rows.matrix
        for _ in range(2 * len(self._rows)):
            excess = self._excess(matrix @ pattern)
            if not excess.any():
                break
            row = np.abs(excess).argmax()
            span = slice(*matrix.indptr[row : row + 2])
            columns = matrix.indices[span]
            relief = -np.sign(excess[row]) * matrix.data[span] * (1 - 2 * pattern[columns])
            useful = np.flatnonzero((relief > 0) & self._program.binary[columns])
            damage = self.flip_damage(pattern, point)[columns[useful]]
            useful = useful[np.argsort(damage / relief[useful], kind="stable")]
            enough = np.searchsorted(relief[useful].cumsum(), abs(excess[row]) - FEASIBLE)
            pattern = flipped(pattern, columns[useful[: enough + 1]])
        return pattern

    def is_allowed(self, pattern: Floats) -> bool:
        return not self._excess(self._rows.matrix @ pattern).any()

    def allowed_flips(self, pattern: Floats) -> Bools:
        """The switches whose flip, alone, leaves every row on integers satisfied."""
        matrix, row = self._rows.matrix, self._entry_rows
        totals = matrix @ pattern
        before = self._excess(totals) != 0
        after = totals[row] + matrix.data * (1 - 2 * pattern[matrix.indices])
        change = 1.0 * (self._excess(after, row) != 0) - before[row]
        return self.switch & (np.bincount(matrix.indices, change, len(pattern)) == -before.sum())

    def _excess(self, totals: Floats, rows: Ints | slice = slice(None)) -> Floats:
        excess = totals - totals.clip(self._rows.lower[rows], self._rows.upper[rows])
        return np.where(np.abs(excess) > FEASIBLE, excess, 0.0)


def flipped(pattern: Floats, columns: Ints | int) -> Floats:
    result = pattern.copy()
    result[columns] = 1 - pattern[columns]
    return result
