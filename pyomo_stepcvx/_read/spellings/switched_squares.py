"""Squares that a binary switches off, rewritten with a shift that is 0 while the square counts.

`r² (1 - z)` is the least of `(r - u)²` over such a shift `u`. The shift has plain steps, so both
trees and the lifts take it. Each rewrite is exact, also where an M binds.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, affine, shifted
from pyomo_stepcvx._read.parsed_model import Origin
from pyomo_stepcvx._read.spellings.settling import Shift

_SPELLING, _KIND = "squares that a binary switches off", "switched square"


class SwitchedSquares:
    def __init__(self, builder: ProgramBuilder) -> None:
        self.shifts = list[Shift]()
        self._builder = builder

    def product(
        self, square: Quadratic, binary: int, ends: Sequence[float], source: Any
    ) -> Quadratic | None:
        """`square` times `ends[z]`, in a form that equals it once it is minimised."""
        if (residual := _square_root(square)) is None:
            return None
        counts = Literal(binary, ends[0] > ends[1])
        shift = self._shift(counts, math.inf, source)
        self.shifts.append(Shift(shift, residual, binary, int(not counts.negated)))
        switched = _square_less(residual, shift)
        return Quadratic.total([square * min(ends), switched * abs(ends[1] - ends[0])])

    def rewrite_big_m(self, objective: Quadratic) -> None:
        """Rewrite each `t >= r² - M z` whose `t` is a cost that cannot be negative.

        With `m² = M`, a released row still costs `r² - M` beyond `m`. That is `(r - u)² + 2 m e`,
        for a shift of at most `m` and an excess `e >= |r| - m`.
        """
        builder = self._builder
        costs = objective.linear(len(builder.columns))
        uses = Counter(column for q in builder.quadratics for column in q.linear_columns.tolist())
        for key, q in enumerate(builder.quadratics):
            if (found := self._big_m_parts(q, costs)) is None or uses[
                found[0].linear_columns[0]
            ] > 1:
                continue
            cost, residual, counts, big_m = found
            source, sign = builder.quadratic_sources[key]
            most, excess = math.sqrt(big_m), builder.columns.add_auxiliary(0.0, math.inf)
            for side in (1, -1):
                row = Quadratic.total([residual * side, affine({excess: -1.0}, -most)])
                builder.add_step(row, ~counts, Origin(_KIND, source, sign))
            square = _square_less(residual, self._shift(counts, most, source))
            builder.quadratics[key] = Quadratic.total([square, affine({excess: 2 * most}), cost])

    def _big_m_parts(
        self, q: Quadratic, costs: np.ndarray
    ) -> tuple[Quadratic, Quadratic, Literal, float] | None:
        """The term in `t`, the residual, the literal at which its square counts, and M."""
        builder, is_flat = self._builder, ~np.isin(q.linear_columns, q.rows)
        columns, slopes = q.linear_columns[is_flat].tolist(), q.linear_values[is_flat].tolist()
        if len(columns) != 2 or sum(map(builder.is_binary, columns)) != 1:
            return None
        order = 1 if builder.is_binary(columns[0]) else -1
        (binary, t), (jump, slope) = columns[::order], slopes[::order]
        lower, _, integer = builder.columns.limits([t])
        if slope >= 0 or costs[t] <= 0 or lower[0] < 0 or integer[0]:
            return None
        square = replace(
            q, linear_columns=q.linear_columns[~is_flat], linear_values=q.linear_values[~is_flat]
        )
        residual = _square_root(shifted(square, max(jump, 0.0)), max(jump, 0.0))
        if residual is None or builder.columns.limits(residual.linear_columns.tolist())[2].any():
            return None
        return affine({t: slope}), residual, Literal(binary, jump < 0), abs(jump)

    def _shift(self, pinned: Literal, most: float, source: Any) -> int:
        builder = self._builder
        builder.saw(_SPELLING, source)
        column = builder.columns.add_auxiliary(-most, most)
        for sign in (1, -1):
            builder.add_step(affine({column: sign}), pinned, Origin(_KIND, source, sign))
        return column


def _square_root(square: Quadratic, cancelled: float = 0.0) -> Quadratic | None:
    """The affine function whose square this is, if `cancelled` was among its constant's terms."""
    columns = square.curved_columns
    if not len(columns) or not np.isin(square.linear_columns, columns).all():
        return None
    block, halves = square.dense(columns), square.linear_at(columns) / 2
    matrix = np.block([[block, halves[:, None]], [halves, square.constant]])
    if (pivot := block.diagonal().max()) <= 0:
        return None
    root = matrix[block.diagonal().argmax()] / math.sqrt(pivot)
    terms = np.abs(matrix)
    terms[-1, -1] += cancelled
    if beyond_rounding(matrix - np.outer(root, root), terms).any():
        return None
    return Quadratic.of_affine(columns, root[:-1], float(root[-1]))


def _square_less(residual: Quadratic, column: int) -> Quadratic:
    slopes = np.r_[residual.constant, residual.linear_values, -1.0]
    return Quadratic.of_matrix(np.r_[residual.linear_columns, column], np.outer(slopes, slopes))
