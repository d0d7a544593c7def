"""The squares and linear terms of a program's quadratics, which tie variables' units together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.convexity import least_of_squares


@dataclass(frozen=True, eq=False)
class Monomials:
    """The terms `coefficient * v**power` of the objective (function 0) and of the quadratics.

    A variable with a square has no linear term here, since that depends on its origin.

    Attributes:
        constants: For each function, a size that needs no unit: for the objective a typical price
            of a binary, and for a constraint of squares alone their limit.
    """

    functions: Ints
    columns: Ints
    coefficients: Floats
    powers: Floats
    constants: Floats

    @staticmethod
    def of(program: Program, place: Ints) -> Monomials:
        """In the variables that have a `place`."""
        parts, constants, objective = [], [], program.objective
        for number, f in enumerate(program.functions.values()):
            square = f.rows == f.columns
            flat = np.flatnonzero(place[f.linear_columns] >= 0)
            flat = flat[~np.isin(f.linear_columns[flat], f.rows)]
            column = place[np.r_[f.rows[square], f.linear_columns[flat]]]
            values = np.abs(np.r_[f.values[square], f.linear_values[flat]])
            powers = np.repeat([2.0, 1.0], [square.sum(), len(flat)])
            kept = (column >= 0) & (values > 0)
            parts.append((np.full(kept.sum(), number), column[kept], values[kept], powers[kept]))
            constants.append(0.0 if len(flat) or not number else abs(least_of_squares(f)))
        prices = np.abs(objective.linear_values[place[objective.linear_columns] < 0])
        constants[0] = float(np.median(prices)) if len(prices) else 0.0
        function, column, values, powers = map(np.concatenate, zip(*parts, strict=True))
        return Monomials(function, column, values, powers, np.array(constants))

    def roots(self) -> tuple[Ints, Ints, Floats]:
        """The roots of the squares' coefficients, as a matrix with a row for each function."""
        squares = self.powers == 2
        return self.functions[squares], self.columns[squares], np.sqrt(self.coefficients[squares])

    def linear_costs(self) -> Ints:
        """The variables that have a term in the objective, but no square there."""
        return self.columns[(self.functions == 0) & (self.powers == 1)]

    def matching(self, units: Floats) -> tuple[Ints, Floats]:
        """For the variables with no unit, those that make their terms as large as the others."""
        sizes = self.constants.copy()
        np.fmax.at(sizes, self.functions, self._values(units))
        return self._units_for(np.isnan(units)[self.columns], sizes)

    def seed(self, units: Floats) -> tuple[Ints, Floats]:
        """Where nothing sets a scale, any will do, so long as the variables agree on it."""
        unknown = np.isnan(units)[self.columns]
        return self._units_for(unknown & (np.cumsum(unknown) == 1), np.ones(len(self.constants)))

    def above_their_squares(self, units: Floats) -> Floats:
        """With each `t` in constraints `t >= squares` as large as the least of those."""
        squares = self.powers == 2
        sizes = np.zeros(len(self.constants))
        np.maximum.at(sizes, self.functions[squares], self._values(units)[squares])
        columns, needed = self._units_for(~squares & (self.functions > 0), sizes)
        least = np.full(len(units), np.inf)
        np.minimum.at(least, columns, needed)
        least[self.columns[squares]] = np.inf
        return np.where(np.isfinite(least), np.maximum(units, least), units)

    def _values(self, units: Floats) -> Floats:
        return self.coefficients * units[self.columns] ** self.powers

    def _units_for(self, chosen: Bools, sizes: Floats) -> tuple[Ints, Floats]:
        chosen = chosen & (sizes[self.functions] > 0)
        ratios = sizes[self.functions[chosen]] / self.coefficients[chosen]
        return self.columns[chosen], ratios ** (1 / self.powers[chosen])
