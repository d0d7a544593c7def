"""A standard form as bare conic data, and the dual of that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, no_ints
from pyomo_stepcvx._solvers.conic_form.cone_blocks import Block, Kind
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm


@dataclass(frozen=True, eq=False)
class ConicProblem:
    """Minimise `cost @ x + constant` over `lower <= x <= upper`, with `rows(x)` in `blocks`.

    Attributes:
        matrices: For each semidefinite variable, its order and the columns of its triangle.
    """

    cost: Floats
    constant: float
    lower: Floats
    upper: Floats
    rows: Affine
    blocks: tuple[Block, ...]
    matrices: tuple[tuple[int, Ints], ...]

    @staticmethod
    def of(form: StandardForm, unit: float) -> ConicProblem:
        """A form whose objective is linear, with that divided by `unit`."""
        entries = (form.terms.values, (form.terms.rows, form.terms.columns))
        matrix = sp.csr_array(entries, (len(form.offset), form.width))
        matrix.eliminate_zeros()
        return ConicProblem(
            form.cost / unit,
            form.constant / unit,
            form.lower,
            form.upper,
            Affine(matrix, form.offset),
            form.blocks,
            tuple((lift.size, lift.columns) for lift in form.lifts),
        )

    def dual(self) -> ConicProblem:
        """With `rows(x) = Gx + h`, and the bounds and matrices of `x` as further rows of `G`:

            minimise h'z - constant  subject to  cost - G'z = 0,  z in the cones.

        Its optimum is minus this problem's. Its first variables are the multipliers of `rows`,
        and the multipliers of its first rows are `x`.
        """
        width, fixed = len(self.cost), self.lower == self.upper
        parts, blocks = [self.rows], list(self.blocks)

        def add(kind: Kind, columns: Ints, sign: float, origin: Floats, sizes: Ints) -> None:
            start = sum(map(len, parts))
            parts.append(Affine(sign * Affine.variables(columns, width).matrix, -sign * origin))
            blocks.append(Block(kind, slice(start, start + len(columns)), sizes))

        for kind, chosen, sign, bound in (
            (Kind.ZERO, fixed, 1.0, self.lower),
            (Kind.NONNEGATIVE, np.isfinite(self.lower) & ~fixed, 1.0, self.lower),
            (Kind.NONNEGATIVE, np.isfinite(self.upper) & ~fixed, -1.0, self.upper),
        ):
            add(kind, np.flatnonzero(chosen), sign, bound[chosen], no_ints())
        for order, columns in self.matrices:
            add(Kind.SEMIDEFINITE, columns, 1.0, np.zeros(len(columns)), np.array([order]))
        return _dual_of(self.cost, self.constant, Affine.stack(parts), blocks)


def _dual_of(cost: Floats, constant: float, rows: Affine, blocks: list[Block]) -> ConicProblem:
    """For free variables. A multiplier's cone is a bound, a matrix variable, or rows of its own."""
    count = len(rows)
    lower = np.full(count, -np.inf)
    parts = [Affine(sp.csr_array(-rows.matrix.T), cost)]
    own = [Block(Kind.ZERO, slice(0, len(cost)), no_ints())]
    matrices: list[tuple[int, Ints]] = []
    for block in blocks:
        columns = np.arange(block.rows.start, block.rows.stop)
        if block.kind is Kind.NONNEGATIVE:
            lower[columns] = 0
        elif block.kind is Kind.SEMIDEFINITE:
            matrices += zip(
                block.sizes.tolist(), columns.reshape(len(block.sizes), -1), strict=True
            )
        elif block.kind is Kind.SECOND_ORDER:
            start = own[-1].rows.stop
            own.append(Block(block.kind, slice(start, start + len(columns)), block.sizes))
            parts.append(Affine.variables(columns, count))
    upper = np.full(count, np.inf)
    return ConicProblem(
        rows.offset, -constant, lower, upper, Affine.stack(parts), tuple(own), tuple(matrices)
    )
