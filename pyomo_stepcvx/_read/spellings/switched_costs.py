"""A convex quadratic times a binary, such as a unit's cost times its status.

With `y = p z`, the product `q(p) z` equals `q(y) - q(0) (1 - z)`, which is convex. Most models
already force `p` to 0 with `z`, and then `y` is simply `p`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, affine, weighted
from pyomo_stepcvx._read.parsed_model import Origin


class SwitchedCosts:
    def __init__(self, builder: ProgramBuilder) -> None:
        self._builder = builder
        self._copies: dict[tuple[int, Literal], tuple[int, Any]] = {}

    def product(self, cost: Quadratic, literal: Literal, source: Any) -> Quadratic:
        self._builder.saw("costs times a binary", source)
        columns = np.union1d(cost.rows, cost.linear_columns)
        copies = np.array([self._copy(column, literal, source) for column in columns.tolist()])
        moved = replace(
            cost,
            rows=copies[columns.searchsorted(cost.rows)],
            columns=copies[columns.searchsorted(cost.columns)],
            linear_columns=copies[columns.searchsorted(cost.linear_columns)],
            constant=0.0,
        )
        return Quadratic.total([moved, weighted([(cost.constant, literal)])])

    def finish(self) -> None:
        """Tie each copy to its variable, now that all of the model's rows are known."""
        if not self._copies:
            return
        builder = self._builder
        vanishing = _vanishing(builder.program(Quadratic()))
        for (column, literal), (copy, source) in self._copies.items():
            own, difference = affine({copy: 1.0}), affine({column: -1.0, copy: 1.0})
            if (column, literal) in vanishing:
                builder.add_row(0.0, difference, 0.0)
                continue
            for when, row in ((~literal, own), (literal, difference)):
                for sign in (1, -1):
                    builder.add_step(row * sign, when, Origin("binary product", source, sign))

    def _copy(self, column: int, literal: Literal, source: Any) -> int:
        if (column, literal) not in self._copies:
            lower, upper, _ = self._builder.columns.limits([column])
            copy = self._builder.columns.add_auxiliary(min(lower[0], 0.0), max(upper[0], 0.0))
            self._copies[column, literal] = copy, source
        return self._copies[column, literal][0]


def _vanishing(program: Program) -> set[tuple[int, Literal]]:
    """The variables that are 0 where a literal is, by their bounds and by rows of two entries."""
    rows = program.all_rows
    rows = rows[np.diff(rows.matrix.indptr) == 2]
    pairs, slopes = rows.matrix.indices.reshape(-1, 2), rows.matrix.data.reshape(-1, 2)
    ranges: dict[tuple[int, Literal], tuple[float, float]] = {}
    for row, place in np.argwhere(program.binary[pairs] & (slopes[:, ::-1] != 0)).tolist():
        column, sides = int(pairs[row, 1 - place]), np.array([rows.lower[row], rows.upper[row]])
        for value in (0, 1):
            key = column, Literal(int(pairs[row, place]), bool(value))
            ends = (sides - value * slopes[row, place]) / slopes[row, 1 - place]
            lower, upper = ranges.get(key, (program.lower[column], program.upper[column]))
            ranges[key] = max(lower, ends.min()), min(upper, ends.max())
    return {key for key, (lower, upper) in ranges.items() if lower >= 0 >= upper}
