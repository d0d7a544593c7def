"""What an iteration would cost on each side, in time and memory, from counts alone.

The times were measured on one core. Only their ratios matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.memory import require_memory
from pyomo_stepcvx._solvers.interior.newton.packed import CHUNK
from pyomo_stepcvx._solvers.interior.settings import SIDES


@dataclass(frozen=True)
class Shape:
    """The counts that decide the cost of an iteration.

    Attributes:
        size: The order of `Y`.
        steps: The lifted rows.
        pairs: The subsets of two rows.
        crosses: The entries above the diagonal of `X`, over all subsets.
        products: The products of bounds.
        inner, border: The other rows of the factored form.
        width: The program's variables.
    """

    size: int
    steps: int
    pairs: int
    crosses: int
    products: int
    inner: int
    border: int
    width: int

    @staticmethod
    def of(program: Program) -> Shape:
        lifts, rows = program.lifts, program.rows
        columns = np.concatenate([lift.columns for lift in lifts])
        is_scalar = np.ones(program.width)
        is_scalar[columns] = 0
        scalars_before = np.concatenate([[0], is_scalar[rows.matrix.indices].cumsum()])
        in_border = (np.diff(scalars_before[rows.matrix.indptr]) > 0) | (rows.lower == rows.upper)
        outside = np.isfinite(program.steps.big_m)
        for lift in lifts:
            outside[lift.steps] = False
        limited = np.isfinite(program.lower[columns]) | np.isfinite(program.upper[columns])
        return Shape(
            size=1 + sum(lift.size - 1 for lift in lifts),
            steps=sum(len(lift.factor) for lift in lifts),
            pairs=sum(len(b) for lift in lifts for b in lift.subsets if b.shape[1] == 2),
            crosses=sum(len(b) * math.comb(b.shape[1], 2) for lift in lifts for b in lift.subsets),
            products=sum(len(lift.products) for lift in lifts),
            inner=int((~in_border).sum() + limited.sum()),
            border=int(1 + in_border.sum() + outside.sum() + len(program.quadratics)),
            width=program.width,
        )

    @property
    def rows(self) -> int:
        return 2 * self.steps + self.crosses + self.products + self.inner + self.border

    @property
    def entries(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def common_seconds(self) -> float:
        """The part of an iteration's time that both sides share."""
        coupled = 1.5e-3 + 6e-6 * self.crosses if self.crosses else 0.0
        return 6e-4 + coupled + 1.2e-6 * self.steps + 2e-7 * self.size**2 + 1e-9 * self.size**3

    def seconds(self, side: str) -> float:
        """The part of an iteration's time that depends on the side."""
        rows, entries = self.rows, self.entries
        if side == "row":
            shared = 3 * min(self.steps, 2 * self.crosses)
            flops = rows**3 / 3 + shared * (rows**2 + shared**2) + self.border**2 * self.width
            return 2.2e-11 * flops + 4e-9 * rows**2
        dense = 2 * rows if self.crosses else self.steps + self.products
        flops = entries**2 * (dense + self.border + entries / 3) + self.border**3 / 3
        sparse_solves = 5e-4 + 1.2e-7 * rows * entries if self.crosses else 0.0
        border = self.border * (6e-5 + 1e-8 * rows * self.size + 1e-9 * self.border * self.width)
        return (
            2e-4 + 2.2e-11 * flops + 1.5e-9 * entries * (dense + entries) + sparse_solves + border
        )

    def memory(self, side: str) -> float:
        """The bytes that a solve on this side needs at its peak."""
        numbers = 40 * self.size**2 + self.rows * (5 * self.size + 100) + 1500 * self.crosses
        numbers += 4 * (self.inner + self.border) * self.width + 4 * self.border**2
        if self.pairs:
            numbers += self.steps**2
        if side == "row":
            return 8.0 * (numbers + (6 if self.crosses else 3) * self.rows**2)
        written = 10 * self.rows if self.crosses else 3 * CHUNK
        return 8.0 * (numbers + self.entries * (3 * self.entries + written + 3 * self.border))

    def sides(self, forced: str | None) -> list[str]:
        """The side to use, then the other if the last few iterations could be spent on it.

        Raises `TooLargeError` if the first does not fit in memory.
        """
        sides = [forced] if forced else sorted(SIDES, key=self.seconds)
        require_memory(
            self.memory(sides[0]),
            f"The native solver's system, with {self.rows:,} rows and Y of order {self.size:,},",
            "Lift fewer rows or variables, or lower the order.",
        )
        slowest = 0.2 + 10 * self.seconds(sides[0])
        return sides[:1] + [
            s for s in sides[1:] if self.seconds(s) < slowest and self.memory(s) < 2**29
        ]

    def correctors(self, side: str) -> int:
        """How many to try in a step. Each after the first saves about a tenth of the iterations."""
        return min(1 + int(self.seconds(side) / self.common_seconds + 0.5), 3)


def clarabel_seconds(program: Program, shape: Shape) -> float:
    """Clarabel's time for one of our iterations. It writes out each `Y`'s block and every square.

    Unlike us, it keeps several lifts apart.
    """
    seconds = 3e-4 + 4e-6 * (shape.steps + 5 * shape.crosses) + 3e-6 * (shape.inner + shape.border)
    for lift in program.lifts:
        entries = lift.size * (lift.size + 1) // 2
        share = len(lift.factor) / max(shape.steps, 1)
        dense_rows = len(lift.factor) + share * shape.crosses + len(lift.products)
        seconds += 2e-7 * dense_rows * entries + 2e-10 * entries**2 * (dense_rows + entries)
    return seconds
