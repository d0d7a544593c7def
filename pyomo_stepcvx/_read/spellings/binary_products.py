"""Products with a binary factor, each replaced by a variable that equals it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Quadratic
from pyomo_stepcvx._numerics.graph import positions_by_label
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, affine
from pyomo_stepcvx._read.parsed_model import Origin
from pyomo_stepcvx._read.spellings.settling import Shift


class BinaryProducts:
    def __init__(self, builder: ProgramBuilder) -> None:
        self._builder = builder
        self._columns: dict[frozenset[int], int] = {}
        self._costs = list[tuple[int, Literal, Quadratic, Any, int]]()

    def product(self, binaries: Iterable[int]) -> int:
        """A column that is 1 where all of these are, and 0 elsewhere."""
        factors = frozenset(binaries)
        if len(factors) == 1:
            return min(factors)
        if factors not in self._columns:
            product = self._columns[factors] = self._builder.columns.add_auxiliary(0.0, 1.0)
            for factor in sorted(factors):
                self._builder.add_nonpositive(affine({product: 1.0, factor: -1.0}))
            slopes = dict.fromkeys(sorted(factors), 1.0) | {product: -1.0}
            self._builder.add_nonpositive(affine(slopes, 1.0 - len(factors)))
        return self._columns[factors]

    def without_pairs(self, function: Quadratic, source: Any) -> Quadratic | None:
        """Less its products of two binaries, or `None` if it has none."""
        first, second = self._binary_factors(function)
        # A square that keeps a product with a continuous variable convex stays.
        needed = (function.rows == function.columns) & (function.values > 0)
        needed &= np.isin(function.rows, function.rows[first & ~second])
        paired = first & second & ~needed
        if not paired.any():
            return None
        self._builder.saw("products with a binary", source)
        pairs = function.curved_part(paired)
        factors = zip(pairs.rows.tolist(), pairs.columns.tolist(), strict=True)
        products = np.array([self.product(pair) for pair in factors], dtype=np.intp)
        linear = Quadratic.of_affine(products, pairs.values)
        return Quadratic.total([function.curved_part(~paired), function.affine_part(), linear])

    def without_binaries(
        self, function: Quadratic, source: Any, sense: int = 0
    ) -> Quadratic | None:
        """Less every curved term that has a binary factor, or `None` if it has none.

        The objective has a `sense`, and its new variables get their steps in `finish`.
        """
        first, second = self._binary_factors(function)
        if not first.any():
            return None
        self._builder.saw("products with a binary", source)
        parts = [function.curved_part(~first & ~second), function.affine_part()]
        if pairs := self.without_pairs(function.curved_part(first & second), source):
            parts.append(pairs)
        mixed = function.curved_part(first & ~second)
        for binary, entries in positions_by_label(mixed.rows).items():
            factor = Quadratic.of_affine(mixed.columns[entries], 2 * mixed.values[entries])
            parts.append(affine({self._switched(Literal(binary), factor, source, sense): 1.0}))
        return Quadratic.total(parts)

    def finish(self, one_sided: bool) -> list[Shift]:
        """A product that is held only from the side that the objective pushes lets `y == p²` in it
        count as a cost. Returns what then puts such products right.
        """
        for column, literal, factor, source, sense in self._costs:
            self._hold(column, literal, factor, source, (-sense,) if one_sided else (1, -1))
        return [Shift(c, factor, z.column, 0) for c, z, factor, *_ in self._costs if one_sided]

    def _switched(self, literal: Literal, factor: Quadratic, source: Any, sense: int) -> int:
        """A column that equals the linear `factor` where the literal is 1, and 0 elsewhere."""
        lower, upper, _ = self._builder.columns.limits(factor.linear_columns.tolist())
        ends = factor.linear_values * np.array([lower, upper])
        least, most = min(ends.min(axis=0).sum(), 0.0), max(ends.max(axis=0).sum(), 0.0)
        column = self._builder.columns.add_auxiliary(least, most)
        if sense:
            self._costs.append((column, literal, factor, source, sense))
        else:
            self._hold(column, literal, factor, source, (1, -1))
        return column

    def _hold(
        self, column: int, literal: Literal, factor: Quadratic, source: Any, signs: tuple[int, ...]
    ) -> None:
        own = affine({column: 1.0})
        for when, row in ((~literal, own), (literal, Quadratic.total([own, factor * -1]))):
            for sign in signs:
                self._builder.add_step(row * sign, when, Origin("binary product", source, sign))

    def _binary_factors(self, function: Quadratic) -> tuple[Bools, Bools]:
        columns = function.curved_columns
        lower, upper, integer = self._builder.columns.limits(columns.tolist())
        binaries = columns[integer & (lower >= 0) & (upper <= 1)]
        return np.isin(function.rows, binaries), np.isin(function.columns, binaries)
