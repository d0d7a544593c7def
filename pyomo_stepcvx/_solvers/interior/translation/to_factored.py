"""From a program with one lift to the factored form."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._formulate.lift_coordinates import local_slopes
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._presolve.forcing import fix_forced
from pyomo_stepcvx._presolve.redundancy import needed_rows
from pyomo_stepcvx._presolve.tightening import Infeasible
from pyomo_stepcvx._solvers.interior.dense import row_dots, runs
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm, SubsetCones
from pyomo_stepcvx._solvers.interior.measurements import Measurements
from pyomo_stepcvx._solvers.interior.translation.linear_rows import dense_rows


class Translation:
    """The factored form of a program, and the record of what went where.

    Raises `Infeasible` if the rows and bounds plainly contradict each other.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        (self.lift,) = program.lifts
        is_scalar = np.ones(program.width, dtype=bool)
        is_scalar[self.lift.columns] = False
        self.scalars = np.flatnonzero(is_scalar)
        self.indicator = self.scalars.searchsorted(self.lift.indicator)
        self.sign = np.where(self.lift.negated, -1.0, 1.0)
        self.subsets = [np.arange(len(self.sign))[:, None]]
        self.subsets += [batch for batch in self.lift.subsets[1:] if len(batch)]
        self._reduce_rows()
        self._find_caps()
        self.form = self._factored_form()

    def _reduce_rows(self) -> None:
        """Set the scalars' box, and the rows that remain: those of the border last.

        The method needs an interior and independent equalities, and a program that is solved again
        with other budgets or bounds has not been presolved for them.
        """
        lower = self.program.lower[self.scalars].astype(float)
        upper = self.program.upper[self.scalars].astype(float)
        # A row's cone keeps its literal nonnegative.
        plain, negated = self.indicator[self.sign > 0], self.indicator[self.sign < 0]
        lower[plain], upper[negated] = np.maximum(lower[plain], 0), np.minimum(upper[negated], 1)
        if (lower > upper).any():
            raise Infeasible
        rows = dense_rows(self.program, self.lift, self.scalars)
        alone = rows[np.flatnonzero(~rows.slopes.any(axis=1))]
        sparse = LinearRows(sp.csr_array(alone.coupling), alone.lower, alone.upper)
        self.forced, self.scalar_rows = (
            fix_forced(sparse, lower, upper, alone.rounding),
            alone.source,
        )
        lower, upper = self.forced.lower, self.forced.upper
        rows = rows[needed_rows(*rows.without_fixed(lower, upper))]
        in_border = rows.coupling.any(axis=1) | (rows.lower == rows.upper)
        self.rows = rows[np.argsort(in_border, kind="stable")] if len(rows) > 1 else rows
        self.inner_count = len(rows) - int(in_border.sum())
        self.lower, self.upper = lower, upper
        self.never = np.where(self.sign > 0, upper[self.indicator], 1 - lower[self.indicator]) == 0

    def _find_caps(self) -> None:
        """Set the rows `x <= M literal`, in the units of the lift's rows.

        Where a literal can only be 0 its cone has no interior and says just `x <= 0`. A cap says
        that instead, and `_add_subsets` makes the cone vacuous.
        """
        steps, lift = self.program.steps, self.lift
        big_m = steps.big_m[lift.steps]
        self.has_big_m = np.isfinite(big_m)
        self.lengths = np.ones(len(big_m))
        if self.has_big_m.any():
            x = (
                steps.x
                if np.array_equal(lift.steps, np.arange(len(steps)))
                else steps.x[lift.steps]
            )
            rows = local_slopes(x, lift.columns) @ lift.basis
            rows[:, 0] += x.offset
            self.lengths = row_dots(rows, lift.factor)
        self.capped = np.flatnonzero(self.has_big_m | self.never)
        self.big_m = np.where(self.has_big_m, big_m / self.lengths, 0.0)[self.capped]

    def _function(self, key: int) -> tuple[Floats, Floats, float]:
        """A function of the program as `<C, Y> + c'v + constant`, with `C₀₀ = 0`."""
        function, lift = self.program.functions[key], self.lift
        linear = function.linear(self.program.width)
        matrix = np.zeros((lift.size, lift.size)) + lift.forms.get(key, 0.0)
        matrix[0] += linear[lift.columns] @ lift.basis
        constant, matrix[0, 0] = function.constant + matrix[0, 0], 0.0
        return (matrix + matrix.T) / 2, linear[self.scalars], float(constant)

    def _measurements(self, forms: list[Floats]) -> Measurements:
        lift, slopes, count = self.lift, self.rows.slopes, len(self.sign)
        pairs = [
            batch[:, pair]
            for batch in self.subsets
            for pair in combinations(range(batch.shape[1]), 2)
        ]
        left, right = np.concatenate([*pairs, count + lift.products]).T
        e = np.eye(1, lift.size)
        return Measurements(
            np.concatenate([lift.factor, lift.limits]) if len(lift.products) else lift.factor,
            count,
            left,
            right,
            np.concatenate(
                [lift.factor, slopes[: self.inner_count], e, slopes[self.inner_count :]]
            ),
            e[0],
            np.reshape(forms, (-1, lift.size, lift.size)),
        )

    def _factored_form(self) -> FactoredForm:
        rows, inner, count = self.rows, self.inner_count, len(self.sign)
        quadratics = [self._function(key) for key in range(len(self.program.quadratics))]
        measurements = self._measurements([matrix for matrix, _, _ in quadratics])
        crosses = len(measurements.left) - len(self.lift.products)
        entries, self.products, x, inside, one, outside, self.quadratics, scalars, *gs = runs(
            *(count + crosses, len(self.lift.products), count, inner, 1, len(rows) - inner),
            *(len(quadratics), len(self.scalars), *(batch.size for batch in self.subsets)),
        )
        self.row_places = np.concatenate([_range(inside), _range(outside)])
        lower, upper = np.full(gs[-1].stop, -np.inf), np.full(gs[-1].stop, np.inf)
        lower[self.products] = 0
        lower[one] = upper[one] = 1
        lower[self.row_places], upper[self.row_places] = rows.lower, rows.upper
        upper[self.quadratics] = [-constant for _, _, constant in quadratics]
        lower[scalars], upper[scalars] = self.lower, self.upper
        coupling = [np.zeros(len(self.scalars)), *rows.coupling[inner:]]
        coupling += [linear for _, linear, _ in quadratics]
        subset_rows = np.zeros(measurements.count, dtype=bool)
        subset_rows[entries] = subset_rows[x] = True
        objective, prices, constant = self._function(OBJECTIVE)
        cost = np.zeros(len(lower))
        cost[scalars] = prices

        cones = _ConeRows()
        literal = scalars.start + self.indicator
        bounded = self._add_bounds(cones, lower, upper, literal)
        at = self.capped
        caps = cones.add(
            self.big_m * (self.sign[at] < 0),
            (literal[at], self.big_m * self.sign[at]),
            (x.start + at, -1.0),
        )
        families = self._add_subsets(cones, gs, x, literal)
        return FactoredForm(
            lift=self.lift,
            objective=objective,
            cost=cost,
            constant=constant,
            measurements=measurements,
            border=slice(one.start, scalars.start),
            coupling=np.array(coupling),
            lower=lower,
            upper=upper,
            cone_map=cones.matrix(len(lower)),
            cone_offset=np.concatenate(cones.offsets),
            bounded=bounded,
            caps=caps,
            capped=self.capped,
            big_m=self.big_m,
            indicator=self.indicator,
            sign=self.sign,
            families=families,
            x=x,
            scalars=scalars,
            subset_rows=subset_rows,
        )

    def _add_bounds(self, cones: _ConeRows, lower: Floats, upper: Floats, literal: Ints) -> Ints:
        """Add the bounds that no cone implies, and return the unknown of each."""
        has_lower, has_upper = np.isfinite([lower, upper]) & (lower < upper)
        has_lower[literal[(self.sign > 0) & (lower[literal] == 0)]] = False
        has_upper[literal[(self.sign < 0) & (upper[literal] == 1)]] = False
        below, above = np.flatnonzero(has_lower), np.flatnonzero(has_upper)
        cones.add(-lower[below], (below, 1.0))
        cones.add(upper[above], (above, -1.0))
        return np.concatenate([below, above])

    def _add_subsets(
        self, cones: _ConeRows, gs: list[slice], x: slice, literal: Ints
    ) -> tuple[SubsetCones, ...]:
        """Add every `g - x`, and then every matrix `[[sum of literals, g'], [g, X]]`."""
        margins = [
            cones.add(np.zeros(batch.size), (_range(g), 1.0), (x.start + batch.T.ravel(), -1.0))
            for batch, g in zip(self.subsets, gs, strict=True)
        ]
        families, next_cross = [], len(self.sign)
        for batch, g, margin in zip(self.subsets, gs, margins, strict=True):
            count, size = batch.shape
            unknown = np.empty((size + 1, size + 1, count), dtype=np.intp)
            unknown[0, 1:] = unknown[1:, 0] = _range(g).reshape(size, count)
            for i in range(size):
                unknown[i + 1, i + 1] = batch[:, i]
            for i, j in combinations(range(1, size + 1), 2):
                unknown[i, j] = unknown[j, i] = next_cross + np.arange(count)
                next_cross += count
            slopes = self.sign[batch] * self.lift.counted(batch)
            corner = (slopes < 0).sum(axis=1) + self.never[batch].all(axis=1)
            first = cones.add(corner.astype(float), *zip(literal[batch].T, slopes.T, strict=True))
            rest = unknown.ravel()[count:]
            last = cones.add(np.zeros(len(rest)), (rest, 1.0))
            families.append(SubsetCones(batch.T, g, margin, slice(first.start, last.stop)))
        return tuple(families)


class _ConeRows:
    """Collects the rows of `s = G ξ + h`."""

    def __init__(self) -> None:
        self.offsets: list[Floats] = []
        self._columns: list[Ints] = []
        self._values: list[Floats] = []
        self._widths: list[int] = []
        self._count = 0

    def add(self, offset: Floats, *terms: tuple[Ints, Floats | float]) -> slice:
        """Append `offset + Σ factor ξ[columns]`, and return where those rows are."""
        columns = np.empty((len(offset), len(terms)), dtype=np.intp)
        values = np.empty(columns.shape)
        for term, (unknowns, factors) in enumerate(terms):
            columns[:, term], values[:, term] = unknowns, factors
        self.offsets.append(offset)
        self._columns.append(columns.ravel())
        self._values.append(values.ravel())
        self._widths.append(len(terms))
        self._count += len(offset)
        return slice(self._count - len(offset), self._count)

    def matrix(self, width: int) -> sp.csr_array:
        widths = np.repeat([0, *self._widths], [1, *map(len, self.offsets)])
        entries = (np.concatenate(self._values), np.concatenate(self._columns), widths.cumsum())
        return sp.csr_array(entries, (self._count, width))


def _range(run: slice) -> Ints:
    return np.arange(run.start, run.stop)
