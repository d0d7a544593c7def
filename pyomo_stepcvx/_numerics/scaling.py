"""The one scaling, at entry. Everything after it works on numbers of about 1.

Each variable becomes `(v - centre) / unit`, each row gets unit length on its continuous variables,
and the objective's smaller terms become about 1. All of these come from the model's own data, so a
change of the user's units gives the same scaled program.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Quadratic, entry_rows, row_runs
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from pyomo_stepcvx._model.solution import Duals, Solution
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED, ROUNDING
from pyomo_stepcvx._numerics.units.variable_units import centres_and_units, discrete_variables

# A term this many times smaller than the others does not set the objective's unit.
_WIDEST_RANGE = 1e6
_LARGEST_BLOCK = 1000


@dataclass(frozen=True, eq=False)
class Scaling(Transformation):
    """`v = centre + units * y`. Each other unit is what that part of the program was divided by.

    Attributes:
        function_units: For the objective and the quadratics, keyed as in `Program.functions`.
    """

    centre: Floats
    units: Floats
    function_units: Mapping[int, float]
    row_units: Floats
    step_units: Floats
    cone_units: Floats

    @staticmethod
    def of(original: Program) -> Scaling:
        centre, units = centres_and_units(original)
        continuous = ~discrete_variables(original)
        rows, steps = original.rows, original.steps
        body, row_units = _unit_rows(rows.body, centre, units, continuous)
        x, step_units = _unit_rows(steps.x, centre, units, continuous)
        cones, cone_units = _balanced(original.cones, centre, units)
        moved = {key: f.in_units(centre, units) for key, f in original.functions.items()}
        for key, function in original.functions.items():
            moved[key] = _without_false_slopes(moved[key], function, centre, units)
            if key != OBJECTIVE:
                # The rounding of a far centre must not empty a constraint that has no interior.
                noise = ROUNDING / 4 * function.curved_part().magnitude(centre)
                moved[key] = replace(moved[key], constant=moved[key].constant - noise)
        function_units = {key: _constraint_unit(f, continuous) for key, f in moved.items()}
        function_units[OBJECTIVE] = _objective_unit(moved[OBJECTIVE], continuous)
        program = replace(
            original.with_functions(
                {key: f * (1 / function_units[key]) for key, f in moved.items()}
            ),
            lower=(original.lower - centre) / units,
            upper=(original.upper - centre) / units,
            rows=LinearRows.between(rows.lower / row_units, body, rows.upper / row_units),
            cones=cones,
            steps=replace(steps, x=x, big_m=steps.big_m / step_units),
        )
        return Scaling(
            original, program, centre, units, function_units, row_units, step_units, cone_units
        )

    @property
    def objective_unit(self) -> float:
        return self.function_units[OBJECTIVE]

    @property
    def expand(self) -> Affine:
        """`restore`, as a function that can be composed."""
        return Affine(sp.diags_array(self.units, format="csr"), self.centre)

    def function(self, key: int, part: Quadratic) -> Quadratic:
        """A part of the original's function `key`, as a part of the new one."""
        return part.in_units(self.centre, self.units) * (1 / self.function_units[key])

    def apply(self, point: Floats) -> Floats:
        return (point - self.centre) / self.units

    def restore(self, point: Floats) -> Floats:
        return self.centre + self.units * point[: len(self.units)]

    def restore_solution(self, solution: Solution) -> Solution:
        """Of `program`, or of a relaxation that has added variables, rows and cones to it."""

        def value(scaled: float | None) -> float | None:
            return None if scaled is None else self.objective_unit * scaled

        return replace(
            super().restore_solution(solution),
            objective=value(solution.objective),
            bound=value(solution.bound),
            estimate=value(solution.estimate),
            duals=solution.duals and self._restore_duals(solution.duals),
        )

    def _restore_duals(self, duals: Duals) -> Duals:
        unit, big_m = self.objective_unit, self.step_units[np.isfinite(self.program.steps.big_m)]
        quadratics = [self.function_units[key] for key in range(len(duals.quadratics))]
        rows = np.r_[duals.rows[: len(self.row_units)], duals.rows[len(duals.rows) - len(big_m) :]]
        return Duals(
            rows=unit * rows / np.r_[self.row_units, big_m],
            bounds=unit * duals.bounds[: len(self.units)] / self.units,
            quadratics=unit * duals.quadratics / np.array(quadratics),
            cones=unit * duals.cones[: len(self.cone_units)] / self.cone_units,
        )


def _moved(rows: Affine, centre: Floats, units: Floats) -> Affine:
    """The same rows in the new variables. Only their numbers are copied."""
    matrix, offset = rows.matrix, rows.offset
    if centre.any():
        offset = rows(centre)
        offset[np.abs(offset) <= CANCELLED * rows.magnitude(centre)] = 0
    data = units[matrix.indices]
    data *= matrix.data
    return Affine(sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape), offset)


def _unit_rows(
    rows: Affine, centre: Floats, units: Floats, continuous: Bools
) -> tuple[Affine, Floats]:
    """No M counts towards a row's length. A row on integers alone keeps its least term at 1."""
    rows = _moved(rows, centre, units)
    matrix = rows.matrix
    length = np.zeros(len(rows))
    for filled, entries, starts in row_runs(matrix):
        squares = matrix.data[entries] ** 2 * continuous[matrix.indices[entries]]
        length[filled] = np.sqrt(np.add.reduceat(squares, starts))
    if (discrete := length == 0).any():
        terms = abs(matrix[discrete])
        least, most = np.full(terms.shape[0], np.inf), np.zeros(terms.shape[0])
        np.minimum.at(least, entry_rows(terms), terms.data)
        np.maximum.at(most, entry_rows(terms), terms.data)
        constant = np.abs(rows.offset[discrete])
        length[discrete] = np.where(most > 0, np.maximum(least, most / _WIDEST_RANGE), constant)
        length[length == 0] = 1
    counts = np.diff(matrix.indptr)
    for filled, entries, _ in row_runs(matrix):
        matrix.data[entries] /= np.repeat(length[filled], counts[filled])
    return Affine(matrix, rows.offset / length), length


def _balanced(cones: Cones, centre: Floats, units: Floats) -> tuple[Cones, Floats]:
    """Each `t r >= |w|²` with `t` and `r` of about 1."""
    if not len(cones):
        return cones, np.zeros(0)
    entries = _moved(cones.entries, centre, units)
    sizes = np.maximum(np.sqrt(entries.matrix.power(2).sum(axis=1)), np.abs(entries.offset))
    t, r = cones.starts, cones.starts + 1
    sizes[sizes == 0] = 1
    cone_units = np.repeat(np.sqrt(sizes[t] * sizes[r]), cones.sizes)
    cone_units[t], cone_units[r] = sizes[t], sizes[r]
    return Cones(entries.scaled(1 / cone_units), cones.sizes), cone_units


def _without_false_slopes(
    moved: Quadratic, original: Quadratic, centre: Floats, units: Floats
) -> Quadratic:
    """Centring leaves rounding along the flat directions of the squares, as if a ray led there."""
    coupled = np.unique(moved.rows[(moved.rows != moved.columns) & (moved.values != 0)])
    if not centre[coupled].any() or len(coupled) > _LARGEST_BLOCK:
        return moved
    width = len(centre)
    matrix = moved.matrix(width)[coupled][:, coupled].toarray()
    lengths = np.sqrt(matrix.diagonal().clip(np.finfo(float).tiny))
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(lengths, lengths))
    flat, slopes = vectors[:, eigenvalues < CANCELLED], moved.linear(width)
    terms = np.abs(original.linear(width)) + 2 * abs(original.matrix(width)) @ np.abs(centre)
    along = slopes[coupled] / lengths @ flat
    false = along - beyond_rounding(along, (terms * units)[coupled] / lengths @ np.abs(flat))
    slopes[coupled] -= lengths * (flat @ false)
    columns = np.flatnonzero(slopes)
    return replace(moved, linear_columns=columns, linear_values=slopes[columns])


def _constraint_unit(function: Quadratic, continuous: Bools) -> float:
    linear = function.linear_values[continuous[function.linear_columns]]
    terms = np.abs(np.r_[function.values, linear])
    return float(terms.max(initial=0.0) or function.magnitude(np.ones(len(continuous))) or 1.0)


def _objective_unit(objective: Quadratic, continuous: Bools) -> float:
    """The least of a typical square, a typical price and a typical cost of a flat variable.

    Any of them may be what is left at the optimum, and solvers' tolerances are absolute below 1.
    """
    priced = ~continuous[objective.linear_columns]
    flat = ~priced & ~np.isin(objective.linear_columns, objective.rows)
    squares = objective.values[objective.rows == objective.columns]
    kinds = (squares, objective.linear_values[priced], objective.linear_values[flat])
    typical = [float(np.median(np.abs(terms))) for terms in kinds if len(terms)]
    if not typical:
        return abs(objective.constant) or 1.0
    return max(min(typical), max(typical) / _WIDEST_RANGE)
