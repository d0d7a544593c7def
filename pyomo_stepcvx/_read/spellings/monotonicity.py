"""Find the variables that can move one way at no cost, and what has to move with them.

`t == q(x)` may be relaxed to `t >= q(x)` if `t` can always come down again: no inequality and no
cost minds, and each equality that holds `t` has another variable that can follow in the same way.
The same goes for a binary that may be 1 where its condition would have it 0.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.convexity import is_nonnegative
from pyomo_stepcvx._presolve.linking.uses import count_locks
from pyomo_stepcvx._read.builder import shifted
from pyomo_stepcvx._read.columns import RowList

# Followers are sought this many equalities deep, and among this many variables of each.
_DEPTH = 50
_CANDIDATES = 20


class Monotonicity:
    """Equalities are numbered with the relaxed quadratic ones first, then the linear ones.

    Attributes:
        followers: For each equality that a move disturbs, the column that restores it. An equality
            comes after all those that its follower disturbs in turn.
    """

    def __init__(self, program: Program, relaxed: Sequence[int], rigid: Collection[int]) -> None:
        """`relaxed` are positions in the program's quadratics; `rigid` columns follow nothing."""
        self.followers: dict[int, int] = {}
        self._program = program
        self._curved = [program.quadratics[key] for key in relaxed]
        is_equality = program.rows.lower == program.rows.upper
        linear = program.rows[is_equality]
        curved = RowList()
        for quadratic in self._curved:
            curved.add_function(quadratic)
        self._rows = Affine.stack(
            [curved.finish(program.width), Affine(linear.matrix, -linear.upper)]
        )
        self._by_column = self._rows.matrix.tocsc()
        kept = list(program.quadratics)
        for key in relaxed:
            kept[key] = kept[key].curved_part()
        locks = count_locks(replace(program, rows=program.rows[~is_equality], quadratics=(*kept,)))
        self._locked = {direction: count > 0 for direction, count in locks.items()}
        self._rigid = np.zeros(program.width, dtype=bool)
        self._rigid[list(rigid)] = self._rigid[program.steps.indicator] = True
        self._rigid[program.cones.entries.matrix.indices] = True
        self._known: dict[tuple[int, int], bool] = {}
        self._open: set[int] = set()
        self._lower, self._upper = program.lower.copy(), program.upper.copy()
        for row in range(len(self._curved)):
            for column, slope in self._candidates(row, 1):
                # What the equality implies may be what keeps a sum of such variables in bounds.
                ends, tighter = (self._lower, max) if slope < 0 else (self._upper, min)
                ends[column] = tighter(ends[column], self._farthest(row, column, slope, 1))

    def equality(self, row: int) -> Quadratic:
        """The function that it keeps at 0."""
        if row < len(self._curved):
            return self._curved[row]
        matrix = self._rows.matrix
        span = slice(*matrix.indptr[row : row + 2])
        return Quadratic.of_affine(matrix.indices[span], matrix.data[span], self._rows.offset[row])

    def can_move(self, column: int, direction: int, within: int | None = None) -> bool:
        """Whether it can rise (1) or fall (-1), bounds apart, as the follower of row `within`."""
        if self._locked[direction][column]:
            return False
        span = slice(*self._by_column.indptr[column : column + 2])
        uses = zip(self._by_column.indices[span].tolist(), self._by_column.data[span], strict=True)
        return all(
            self.can_restore(row, -direction if slope > 0 else direction)
            and self.followers[row] != column
            for row, slope in uses
            if row != within
        )

    def can_restore(self, row: int, direction: int) -> bool:
        """Whether a follower can raise (1) or lower (-1) the equality's function back to 0."""
        if row in self._open or len(self._open) >= _DEPTH:
            return False
        if (row, direction) not in self._known:
            self._open.add(row)
            self._known[row, direction] = False
            for column, slope in self._candidates(row, direction):
                if self._can_follow(row, column, slope, direction):
                    self.followers.setdefault(row, column)
                    self._known[row, direction] = True
                    break
            self._open.remove(row)
        return self._known[row, direction]

    def _candidates(self, row: int, direction: int) -> list[tuple[int, float]]:
        function = self.equality(row)
        columns, slopes = function.linear_columns, function.linear_values
        rises = slopes * direction > 0
        free = ~np.where(rises, self._locked[1][columns], self._locked[-1][columns])
        free &= ~self._rigid[columns] & (columns == self.followers.get(row, columns))
        return list(zip(columns[free].tolist(), slopes[free].tolist(), strict=True))[:_CANDIDATES]

    def _can_follow(self, row: int, column: int, slope: float, direction: int) -> bool:
        program, move = self._program, 1 if slope * direction > 0 else -1
        if program.integer[column]:
            whole = self.equality(row) * (1 / slope)
            numbers = np.r_[whole.linear_values, whole.constant]
            if not (whole.is_linear and program.integer[whole.linear_columns].all()):
                return False
            if (numbers % 1).any():
                return False
        bound = program.upper[column] if move > 0 else program.lower[column]
        if (
            np.isfinite(bound)
            and move * self._farthest(row, column, slope, direction) > move * bound
        ):
            if row >= len(self._curved) or direction < 0:
                return False
            at_bound = shifted(_without(self._curved[row], column), slope * bound)
            if not is_nonnegative(at_bound):
                return False
        return self.can_move(column, move, row)

    def _farthest(self, row: int, column: int, slope: float, direction: int) -> float:
        """How far the equality can take the follower, with the others within their bounds."""
        rest = _without(self.equality(row), column) * direction
        columns, slopes = rest.linear_columns, rest.linear_values
        ends = np.where(slopes > 0, self._lower[columns], self._upper[columns])
        least = float(slopes @ ends + rest.constant)
        if not rest.is_linear:
            floor = 0.0 if direction > 0 and least < 0 and is_nonnegative(rest) else -np.inf
            least = max(least, floor) if direction > 0 else -np.inf
        return -direction * least / slope


def _without(function: Quadratic, column: int) -> Quadratic:
    kept = function.linear_columns != column
    return replace(
        function,
        linear_columns=function.linear_columns[kept],
        linear_values=function.linear_values[kept],
    )
