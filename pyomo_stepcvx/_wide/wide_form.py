"""A program whose binaries switch variables off, with its squares as the user gave them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._cells import Unsuited
from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._numerics.domain import beyond_rounding, implied_box
from pyomo_stepcvx._wide.kernels.wide_records import MOST_ACTIVE, PackedColumns, WideProblem
from pyomo_stepcvx._wide.pieces import link_rows, link_steps, pieces_of

# Side rows are dense, and each move of a variable touches them all.
_MOST_ROWS = 120
# A variable without curvature counts, in the rows' penalties, as this many times softer than most.
_SOFTEST = 3.0


class WideForm:
    """Minimise `x'(squares + factor'factor)x + linear'x + price'z + constant` under side rows.

    Every variable is measured from its value when off, and `z` is 1 where a binary is on. Residuals
    and exposures, which only stand for a row of `factor`, are left out. Making a form looks only at
    the program's shape; its numbers are worked out when they are first asked for.

    Attributes:
        columns: The program's column of each `x`.
        rows: The side rows, in the program's variables.

    Raises:
        Unsuited: The program has another shape.
    """

    def __init__(self, program: Program) -> None:
        self.program, integer, steps = program, program.integer, program.steps
        if program.quadratics or len(program.cones) or program.lifts:
            raise Unsuited("the model has quadratic or conic constraints")
        if (integer & ~(program.binary & (program.lower < program.upper))).any():
            raise Unsuited("the model has integer variables that are not binary")
        if integer[program.objective.rows].any() or not integer[steps.indicator].all():
            raise Unsuited("some binaries are in squares, or some indicators are continuous")
        is_long = ~link_steps(program)
        if is_long.sum() > _MOST_ROWS or np.isinf(steps.big_m[is_long]).any():
            raise Unsuited("its indicators are on rows, and not on single variables")
        self._residuals, self._definitions, self._pivots = _residuals(program)
        is_side = ~link_rows(program)
        is_side[self._definitions] = False
        if (count := is_side.sum() + is_long.sum()) > _MOST_ROWS:
            raise Unsuited(f"it has {count:,} side rows, and the limit is {_MOST_ROWS}")
        self.rows = LinearRows.stack([program.rows[is_side], steps[is_long].big_m_rows()])
        self.binaries = np.flatnonzero(integer)
        self.columns = np.setdiff1d(np.flatnonzero(~integer), self._residuals)
        self.pieces = pieces_of(program, self.columns)
        if np.bincount(self.pieces.block).max() > MOST_ACTIVE // 2:
            raise Unsuited("too many variables are always on, or share one binary")
        self.variable = self.columns.searchsorted(self.pieces.column)
        self._turn = 1 - 2 * self.pieces.origin[self.binaries]

    @cached_property
    def squares(self) -> sp.csr_array:
        matrix = self.program.objective.matrix(self.program.width)
        return matrix[self.columns][:, self.columns].sorted_indices()

    @cached_property
    def factor(self) -> sp.csc_array:
        matrix = self._defining_rows.tocsc()[:, self.columns]
        matrix.data *= (np.sqrt(self._weights) / self._pivots)[matrix.indices]
        return matrix

    @cached_property
    def curvature(self) -> Floats:
        """The diagonal of the whole quadratic."""
        factor, curvature = self.factor, self.squares.diagonal()
        filled = np.flatnonzero(np.diff(factor.indptr))
        curvature[filled] += np.add.reduceat(factor.data**2, factor.indptr[filled])
        return curvature

    @cached_property
    def problem(self) -> WideProblem:
        """With no diagonal split off yet."""
        program, pieces, count = self.program, self.pieces, len(self.binaries)
        objective, origin = program.objective, self._with_residuals(pieces.origin.copy())
        matrix, linear = objective.matrix(program.width), objective.linear(program.width)
        slopes = linear + 2 * (matrix @ origin)
        terms = np.abs(linear) + 2 * (abs(matrix) @ np.abs(origin))
        pull = slopes[self._residuals] / self._pivots
        norms, of_residuals = np.sqrt(self.curvature), terms[self._residuals] ** 2 / self._weights
        terms = terms[self.columns] + norms * np.sqrt(of_residuals.sum())
        slopes = beyond_rounding((slopes - pull @ self._defining_rows)[self.columns], terms)
        on_x, on_z, lower, upper = self._unit_rows()
        stiffness = norms.clip(np.median(norms[norms > 0]) / _SOFTEST if norms.any() else 1.0)
        return WideProblem(
            first=pieces.block.searchsorted(np.arange(count + 2)).astype(np.int64),
            variable=self.variable.astype(np.int64),
            lower=self._box[0],
            upper=self._box[1],
            squares=PackedColumns.of(self.squares),
            factor=PackedColumns.of(self.factor),
            height=len(self._residuals),
            diagonal=np.zeros(len(self.columns)),
            norms=norms,
            linear=slopes,
            linear_terms=terms,
            price=np.append(self._turn * linear[self.binaries], 0.0),
            constant=objective(origin),
            constant_terms=objective.magnitude(origin),
            on_x=on_x,
            on_z=on_z,
            row_lower=lower,
            row_upper=upper,
            give=np.array([_mean_squares(on_x / stiffness[:, None]), _mean_squares(on_z)]),
        )

    def point(self, x: Floats, on: Bools) -> Floats:
        """The program's point."""
        point = self.pieces.origin.copy()
        point[self.columns] += x
        point[self.binaries] += self._turn * on
        return self._with_residuals(point)

    def support_of(self, point: Floats) -> Bools:
        return point[self.binaries].round() != self.pieces.origin[self.binaries]

    @cached_property
    def _defining_rows(self) -> sp.csr_array:
        matrix = self.program.rows.matrix
        return matrix if len(self._definitions) == matrix.shape[0] else matrix[self._definitions]

    @cached_property
    def _weights(self) -> Floats:
        return self.program.objective.matrix(self.program.width).diagonal()[self._residuals]

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        """The ends of the pieces, with those that the side rows imply in place of missing ones."""
        pieces, steps = self.pieces, Steps.empty(self.program.width)
        if np.isfinite(pieces.upper - pieces.lower).all():
            return pieces.lower, pieces.upper
        box = implied_box(replace(self.program, rows=self.rows, steps=steps))
        least, most = ((ends - pieces.origin)[pieces.column] for ends in box)
        lower = np.where(np.isinf(pieces.lower), np.minimum(least, pieces.upper), pieces.lower)
        return lower, np.where(np.isinf(pieces.upper), np.maximum(most, lower), pieces.upper)

    def _with_residuals(self, point: Floats) -> Floats:
        """They are 0 in `point`, and are filled in."""
        sides = self.program.rows.upper[self._definitions]
        point[self._residuals] = (sides - self._defining_rows @ point) / self._pivots
        return point

    def _unit_rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The side rows as columns on `x` and on `z`, and their sides. The largest entry is 1."""
        rows, origin = self.rows, self.pieces.origin
        on_x, on_z = (rows.matrix[:, part].T.toarray() for part in (self.columns, self.binaries))
        on_z = np.pad(self._turn[:, None] * on_z, ((0, 1), (0, 0)))
        units, used = np.abs(on_x).max(axis=0), rows.matrix @ origin
        units = np.where(units > 0, units, np.abs(on_z).max(axis=0))
        units[units == 0] = 1
        terms = rows.body.magnitude(origin)
        lower, upper = (beyond_rounding(side - used, terms) for side in (rows.lower, rows.upper))
        on_x, on_z = np.ascontiguousarray(on_x / units), np.ascontiguousarray(on_z / units)
        return on_x, on_z, lower / units, upper / units


def _residuals(program: Program) -> tuple[Ints, Ints, Floats]:
    """The free variables with a square and an equality of their own; those rows; their entries."""
    matrix, objective = program.rows.matrix, program.objective
    is_free = np.isinf(program.lower) & np.isinf(program.upper)
    is_free[program.steps.x.matrix.indices] = False
    is_free &= np.bincount(objective.rows, objective.values > 0, program.width) == 1
    is_free[objective.coupled_columns] = False
    if is_free.any():
        is_free &= np.bincount(matrix.indices, minlength=program.width) == 1
    candidates = np.flatnonzero(is_free)
    own = matrix[:, candidates]
    rows, first = np.unique(entry_rows(own), return_index=True)
    is_tie = program.rows.lower == program.rows.upper
    is_tie &= np.diff(matrix[:, np.flatnonzero(program.integer)].indptr) == 0
    first = first[is_tie[rows]]
    return candidates[own.indices[first]], rows[is_tie[rows]], own.data[first]


def _mean_squares(columns: Floats) -> Floats:
    """Of the entries that are not 0."""
    return (columns**2).sum(axis=0) / np.count_nonzero(columns, axis=0).clip(1)
