"""The problem that the low-rank engine solves. With `x = A Y e₀` and `X = diag(A Y A')`:

    minimise    <C, Y> + cost'y
    subject to  literal of row i >= (xᵢ)₊² / Xᵢ,  and >= xᵢ / Mᵢ
                budgets @ y <= allowed,  0 <= y <= 1
                linear @ Y e₀ <= 0 (or = 0),  left' Y right >= 0,  Y ⪰ 0,  Y₀₀ = 1.

Each indicator is turned, `y = z` or `1 - z`, so that costs and budgets are nonnegative. Then the
best `y` is the least that its rows need, and only `Y` is left to find.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints

_MANY_ROWS, _MANY_ROWS_PER_VARIABLE = 3000, 100


@dataclass(frozen=True, eq=False)
class PricedForm:
    """The data of the problem above.

    Attributes:
        objective: `C`, whose part `[1:, 1:]` is positive definite.
        factor: `A`, dense or sparse.
        literal: For each row, `j` for `y[j]`, or `j + len(cost)` for `1 - y[j]`. It is `None` if
            row `j` is the only one of `y[j]`.
        inverse_m: `1 / M` for each row, or `None` if no row has an M.
        budgets: Dense or sparse.
        equal: Which rows of `linear` are equalities.
    """

    objective: Floats
    factor: Any
    literal: Ints | None
    inverse_m: Floats | None
    cost: Floats
    budgets: Any
    allowed: Floats
    linear: Floats
    equal: Bools
    left: Floats
    right: Floats

    @property
    def size(self) -> int:
        return len(self.objective)

    @property
    def count(self) -> int:
        return int(self.factor.shape[0])

    @property
    def many_rows(self) -> int:
        """How many rows it takes for their differences to average out."""
        return max(_MANY_ROWS, _MANY_ROWS_PER_VARIABLE * self.size)

    @property
    def has_many_rows(self) -> bool:
        return self.count >= self.many_rows

    @cached_property
    def curvature(self) -> Floats:
        return np.ascontiguousarray(self.objective[1:, 1:])

    @cached_property
    def has_opposites(self) -> bool:
        """Whether some rows are on `1 - y`."""
        return self.literal is not None and bool(self.literal.max() >= len(self.cost))

    @cached_property
    def literals(self) -> int:
        return len(self.cost) * (1 + self.has_opposites)

    @cached_property
    def has_joint_rows(self) -> bool:
        return self.literal is not None and bool(np.bincount(self.literal).max() > 1)

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Where budgets, ceilings, linear rows and products are in a vector of all constraints.

        A ceiling says that the needs of `y` and of `1 - y` add up to at most 1. A lone cone never
        needs more than that.
        """
        ceilings = len(self.cost) * (self.has_opposites or self.inverse_m is not None)
        a, b, c, d = np.cumsum([len(self.allowed), ceilings, len(self.linear), len(self.left)])
        return slice(0, a), slice(a, b), slice(b, c), slice(c, d)

    @cached_property
    def least_multipliers(self) -> Floats:
        least = np.zeros(self.parts[-1].stop)
        least[self.parts[2]][self.equal] = -np.inf
        return least

    def by_row(self, of_literals: Floats) -> Floats:
        return of_literals if self.literal is None else of_literals[self.literal]

    def summed(self, of_rows: Floats) -> Floats:
        """The total over each literal's rows."""
        if self.literal is None:
            return of_rows
        return np.bincount(self.literal, of_rows, self.literals)

    def largest(self, of_rows: Floats) -> Floats:
        """The largest over each literal's rows, and at least 0."""
        if self.literal is None:
            return of_rows
        largest = np.zeros(self.literals)
        np.maximum.at(largest, self.literal, of_rows)
        return largest

    def constraints(self, root: Floats, needs: Floats) -> Floats:
        """At `Y = root @ root.T`, the value of each constraint; at most 0 where it holds."""
        budgets, ceilings, linear, products = self.parts
        values, count = np.empty(products.stop), len(self.cost)
        values[budgets] = self.budgets @ needs[:count] - self.allowed
        if ceilings.stop > ceilings.start:
            values[ceilings] = needs.reshape(-1, count).sum(axis=0) - 1
        if len(self.linear):
            values[linear] = self.linear @ root[:, 0]
        if len(self.left):
            values[products] = -np.einsum("ij,ij->i", self.left @ root, self.right @ root)
        return values

    def prices(self, multipliers: Floats, cost: Floats | float) -> Floats:
        """What a unit of each literal adds to the Lagrangian."""
        budgets, ceilings = self.parts[:2]
        prices = cost + self.spent(multipliers[budgets])
        if ceilings.stop == ceilings.start:
            return prices
        prices += multipliers[ceilings]
        return np.concatenate([prices, multipliers[ceilings]]) if self.has_opposites else prices

    def spent(self, multipliers: Floats) -> Floats:
        """`budgets' multipliers`."""
        if len(multipliers) == 1:
            return multipliers[0] * self.budgets[0]
        return multipliers @ self.budgets
