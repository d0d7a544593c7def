"""Which programs the method takes, and what each of its two linear systems would cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._backends.native.packed import CHUNK
from pyomo_stepcvx._core.program import Program

SIDES = ("row", "variable")


def refusal(program: Program) -> str | None:
    """Why `program` is outside the native solver's scope, or None if it is inside."""
    if not program.lifts:
        return "the model has no lift"
    if program.integer.any():
        return "the model has integer variables"
    if len(program.cones):
        return "the model has second-order cones"
    if not all(function.is_linear for function in program.functions.values()):
        return "a quadratic term is outside the lift"
    uses = np.bincount(
        np.concatenate([lift.columns for lift in program.lifts]), None, program.width
    )
    if uses.max(initial=0) > 1:
        return "two lifts share a variable"
    for lift in program.lifts:
        if uses[lift.indicator].any():
            return "an indicator is itself a lifted variable"
        singles = lift.subsets[0] if lift.subsets else np.zeros((0, 1))
        if not np.array_equal(singles, np.arange(len(lift.factor))[:, None]):
            return "a lifted row has no cone of its own"
    return None


def preferred(program: Program) -> bool:
    """Whether the native solver takes `program`, and is expected to be faster than Clarabel."""
    return refusal(program) is None


@dataclass(frozen=True)
class Shape:
    """The counts that decide the cost of an iteration."""

    size: int
    steps: int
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

    def seconds(self, side: str) -> float:
        """The part of an iteration's time that depends on the side."""
        if side == "row":
            return 7e-12 * self.rows**3 + 4e-9 * self.rows**2
        dense = 4 * self.rows if self.crosses else self.steps + self.products
        return 2e-4 + 2e-11 * self.entries**2 * (dense + self.entries / 3) + 1e-4 * self.border

    def memory(self, side: str) -> float:
        """The bytes that a solve on this side needs at its peak."""
        common = 40 * self.size**2 + self.rows * (6 * self.size + 100) + 1000 * self.crosses
        common += 4 * (self.inner + self.border) * self.width
        if side == "row":
            return 8.0 * (common + 3 * self.rows**2)
        written = 10 * self.rows if self.crosses else 3 * CHUNK
        return 8.0 * (common + self.entries * (3 * self.entries + written + 3 * self.border))

    @property
    def cheaper_side(self) -> str:
        return min(SIDES, key=self.seconds)

    @property
    def affordable_sides(self) -> tuple[str, ...]:
        """The cheaper side, and the other if the last few iterations could be spent on it."""
        first, second = sorted(SIDES, key=self.seconds)
        affordable = self.seconds(second) < 0.2 + 10 * self.seconds(first)
        return (first, second) if affordable and self.memory(second) < 2**29 else (first,)

    def correctors(self, side: str) -> int:
        """How many are worth trying: each saves about a tenth of the iterations."""
        return 1 if self.seconds(side) < 2e-3 else 3
