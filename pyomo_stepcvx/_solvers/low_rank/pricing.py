"""From a program with one lift to the priced form, and back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_stepcvx._formulate.lift_builder import row_lengths
from pyomo_stepcvx._model.functions import Floats, Ints, no_floats
from pyomo_stepcvx._model.lift import OBJECTIVE, SparseFactor
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Duals, LiftDuals
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.priced_form import PricedForm

_DENSE_BUDGETS = 4


class OutOfScope(Exception):
    """The program has no priced form. The message says why, as a clause."""


@dataclass(frozen=True, eq=False)
class _Sides:
    """Constraints `sign * (row - side) <= 0`, each divided by its `length`.

    `source` is the position among `Program.all_rows` followed by the variables' bounds.
    """

    source: Ints
    sign: Floats
    length: Floats


class Pricing:
    """The priced form of a program in the native solver's scope. Raises `OutOfScope`."""

    def __init__(self, program: Program) -> None:
        if len(program.lifts) > 1:
            raise OutOfScope("the model has several lifts")
        if program.quadratics:
            raise OutOfScope("the model has quadratic constraints")
        self.program, (lift,) = program, program.lifts
        if any(len(batch) for batch in lift.subsets[1:]):
            raise OutOfScope("the lift has subsets of several rows")
        self.lift, self._cost = lift, program.objective.linear(program.width)
        objective = self._lifted_objective()
        self._is_scalar = np.ones(program.width, dtype=bool)
        self._is_scalar[lift.columns] = False
        self._movable = self._is_scalar & (program.lower < program.upper)
        rows, source = self._rows()
        on_scalars = _touches(rows.matrix, self._movable)
        if (on_scalars & _touches(rows.matrix, ~self._is_scalar)).any():
            raise OutOfScope("a linear row has both lifted and other variables")

        spending, allowed, self._budgets = self._scalar_rows(rows, source, on_scalars)
        literal = self._turn_indicators(spending)
        objective[0, 0] += self._cost @ self._rest
        budgets = spending[:, self._indicators] * self._turn
        allowed = allowed - spending @ self._rest
        if (allowed <= 0).any():
            raise OutOfScope("a budget leaves no room")
        linear, equal, self._linear = self._lifted_rows(rows, source, ~on_scalars)
        self.form = PricedForm(
            objective=objective,
            factor=lift.factor.matrix if isinstance(lift.factor, SparseFactor) else lift.factor,
            literal=literal,
            inverse_m=self._inverse_m(),
            cost=self._cost[self._indicators] * self._turn,
            budgets=budgets,
            allowed=allowed,
            linear=linear,
            equal=equal,
            left=lift.limits[lift.products[:, 0]],
            right=lift.limits[lift.products[:, 1]],
        )

    def _lifted_objective(self) -> Floats:
        lift = self.lift
        matrix = np.zeros((lift.size, lift.size)) + lift.forms.get(OBJECTIVE, 0.0)
        half = self._cost[lift.columns] @ lift.basis / 2
        matrix[0] += half
        matrix[:, 0] += half
        matrix[0, 0] += self.program.objective.constant
        if lift.size == 1:
            raise OutOfScope("the equalities fix every lifted variable")
        lower, failed = lapack.dpotrf(matrix[1:, 1:], lower=1)
        if failed or (lower.diagonal() ** 2 < tolerances.DEFINITE * matrix.diagonal()[1:]).any():
            raise OutOfScope("the objective is flat in some lifted direction")
        return matrix

    def _rows(self) -> tuple[LinearRows, Ints]:
        """The linear rows, less the big-M rows of the lift's own steps, and their sources."""
        program = self.program
        rows, source = program.rows, np.arange(len(program.rows))
        outside = np.isfinite(program.steps.big_m)
        self._big_m_rows = len(rows) - 1 + np.cumsum(outside)
        self._row_count = len(rows) + int(outside.sum())
        outside[self.lift.steps] = False
        if outside.any():
            rows = LinearRows.stack([rows, program.steps[outside].big_m_rows()])
            source = np.concatenate([source, self._big_m_rows[outside]])
        return rows, source

    def _scalar_rows(
        self, rows: LinearRows, source: Ints, chosen: np.ndarray
    ) -> tuple[Floats, Floats, _Sides]:
        """The sides that the box does not imply, as `spending @ v <= allowed`."""
        lower, upper, at = self.program.lower, self.program.upper, np.flatnonzero(chosen)
        body = (rows if chosen.all() else rows[at]).body
        above = np.flatnonzero(body.largest(lower, upper) > rows.upper[at])
        below = at[:0]
        if np.isfinite(rows.lower[at]).any():
            below = np.flatnonzero(body.smallest(lower, upper) < rows.lower[at])
        order, sign = np.concatenate([above, below]), np.repeat([1.0, -1], [len(above), len(below)])
        allowed = np.concatenate([rows.upper[at[above]], -rows.lower[at[below]]])
        if max(len(at), len(order)) <= _DENSE_BUDGETS:
            spending = body.matrix.toarray()[order] * sign[:, None]
        else:
            spending = body[order].scaled(sign).matrix
            spending = spending.toarray() if len(order) <= _DENSE_BUDGETS else spending
        return spending, allowed, _Sides(source[at[order]], sign, np.ones(len(sign)))

    def _turn_indicators(self, spending: Floats) -> Ints | None:
        """Set where each scalar would rest without its rows, and return the rows' literals."""
        program, lift = self.program, self.lift
        down = (self._cost > 0) | ((spending > 0).sum(axis=0) > 0)
        up = (self._cost < 0) | ((spending < 0).sum(axis=0) > 0)
        if (down & up & self._movable).any():
            raise OutOfScope("the objective and the linear rows push a variable both ways")
        if (program.lower[lift.indicator] != 0).any() or (program.upper[lift.indicator] != 1).any():
            raise OutOfScope("an indicator's bounds are not 0 and 1")
        uses = np.bincount(lift.indicator, minlength=program.width)
        if lift.negated.any():
            up |= ~down & (np.bincount(lift.indicator, lift.negated, program.width) == uses)
        idle = np.clip(0.0, program.lower, program.upper)
        rest = np.where(down, program.lower, np.where(up, program.upper, idle))
        self._rest = np.where(self._is_scalar, rest, 0.0)
        if not np.isfinite(self._rest).all():
            raise OutOfScope("a variable outside the lift has no bound")
        opposite = lift.negated != up[lift.indicator]
        alone = uses.max() == 1 and not opposite.any()
        self._indicators = lift.indicator if alone else np.flatnonzero(uses)
        self._turn = np.where(up[self._indicators], -1.0, 1.0)
        if alone:
            return None
        return self._indicators.searchsorted(lift.indicator) + opposite * len(self._indicators)

    def _lifted_rows(
        self, rows: LinearRows, source: Ints, chosen: np.ndarray
    ) -> tuple[Floats, np.ndarray, _Sides]:
        """The rows and bounds on the lifted variables, as functions of `(1, u)`."""
        program, lift = self.program, self.lift
        lower, upper = program.lower[lift.columns], program.upper[lift.columns]
        limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        body, terms = lift.basis[limited], np.abs(lift.basis[limited]).sum(axis=1)
        lower, upper, sources = lower[limited], upper[limited], lift.columns[limited]
        sources = sources + self._row_count
        if chosen.any():
            rows = rows[chosen]
            on_w, fixed = rows.matrix[:, lift.columns], rows.matrix @ self._rest
            body = np.concatenate([body, on_w @ lift.basis])
            terms = np.r_[terms, abs(on_w) @ np.abs(lift.basis).sum(axis=1) + np.abs(fixed)]
            lower, upper = np.r_[lower, rows.lower - fixed], np.r_[upper, rows.upper - fixed]
            sources = np.concatenate([sources, source[chosen]])
        length = np.linalg.norm(body[:, 1:], axis=1)
        varies = length > tolerances.LIFTED_AWAY * terms
        excess = np.maximum(lower - body[:, 0], body[:, 0] - upper)
        if (excess > tolerances.CONSTANT_ROW * terms)[~varies].any() or (lower > upper).any():
            raise OutOfScope("the linear rows may contradict each other")
        above = np.flatnonzero(varies & np.isfinite(upper))
        below = np.flatnonzero(varies & np.isfinite(lower) & (lower < upper))
        at, sign = np.concatenate([above, below]), np.repeat([1.0, -1], [len(above), len(below)])
        linear = body[at]
        linear[:, 0] -= np.concatenate([upper[above], lower[below]])
        linear *= (sign / length[at])[:, None]
        return linear, (lower == upper)[at], _Sides(sources[at], sign, length[at])

    def _inverse_m(self) -> Floats | None:
        big_m = self.program.steps.big_m[self.lift.steps]
        if np.isinf(big_m).all():
            return None
        if (big_m <= 0).any():
            raise OutOfScope("a row's M is not positive")
        return row_lengths(self.program, self.lift) / big_m

    def point(self, matrix: Floats, y: Floats) -> Floats:
        """The program's variables at `Y` and `y`."""
        point = self._rest.copy()
        point[self.lift.columns] = self.lift.basis @ matrix[0]
        point[self._indicators] += self._turn * y
        return point

    def duals(
        self, multipliers: Floats, cones: Floats, slopes: Floats, caps: Floats | float
    ) -> Duals:
        """From the multipliers of the constraints, and each row's prices and slope."""
        program, lift = self.program, self.lift
        budgets, _, linear, products = self.form.parts
        duals = np.zeros(self._row_count + program.width)
        for sides, part in ((self._budgets, budgets), (self._linear, linear)):
            np.subtract.at(duals, sides.source, sides.sign * multipliers[part] / sides.length)
        paid = np.where(lift.negated, -1.0, 1.0) * cones
        reduced = self._cost - np.bincount(lift.indicator, paid, program.width)
        reduced -= duals[: len(program.rows)] @ program.rows.matrix
        steps = program.steps
        if len(capped := np.flatnonzero(np.isfinite(steps.big_m))):
            rates = np.zeros(len(steps))
            rates[capped] = duals[self._big_m_rows[capped]]
            rates[lift.steps] = -caps / steps.big_m[lift.steps]
            duals[self._big_m_rows[capped]] = rates[capped]
            on_z = (np.where(steps.negated, -1.0, 1.0) * rates)[capped] * steps.big_m[capped]
            reduced += np.bincount(steps.indicator[capped], on_z, program.width)
        rows, bounds = duals[: self._row_count], duals[self._row_count :]
        np.copyto(bounds, reduced, where=self._is_scalar)
        blocks = np.empty((len(cones), 2, 2))
        blocks[:, 0, 0], blocks[:, 1, 1] = cones, cones * slopes**2
        blocks[:, 0, 1] = blocks[:, 1, 0] = -cones * slopes
        larger = (np.zeros((0, *[batch.shape[1] + 1] * 2)) for batch in lift.subsets[1:])
        lifted = LiftDuals((blocks, *larger), multipliers[products])
        return Duals(rows, bounds, no_floats(), no_floats(), (lifted,))


def _touches(matrix: sp.csr_array, columns: np.ndarray) -> np.ndarray:
    """Which rows have an entry in these columns."""
    before = np.concatenate([[0], np.cumsum(columns[matrix.indices])])
    return np.diff(before[matrix.indptr]) > 0
