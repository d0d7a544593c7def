"""Coordinates for a lift: equalities eliminated, and every curved variable equal in curvature.

This is a second scaling, and the mathematics needs it. `Y` holds the squares of the variables, so
an error of 100 in a unit, which a linear row shrugs off, costs a lift four digits.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE, SparseFactor
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.tolerances import INHERITED, SINGULAR
from pyomo_stepcvx._presolve.far_sides import FAR_SIDE, near_sides

_ENTRIES_AT_ONCE = 2**16
_SAMPLE = 10_000
_IN_SIGHT = 0.01
_SPARSE_FROM_ENTRIES, _SPARSE_UP_TO_DENSITY = 2**20, 0.1


@dataclass(frozen=True, eq=False)
class LiftCoordinates:
    """`v[columns] = basis @ (1, u)`, and `u = coordinates @ (v[columns] - basis[:, 0])`.

    Without equalities that is just `v[columns] = scale * u`; with them, `scale` is `None`.
    """

    columns: Ints
    basis: Floats
    coordinates: Floats
    scale: Floats | None

    def express(self, slopes: sp.csr_array, offsets: Floats) -> Floats:
        """The functions `slopes @ w + offsets`, in `(1, u)` and of unit length.

        One that the equalities make zero stays exactly zero: scaling its rounding error up to
        unit length would invent a constraint.
        """
        factor, sizes = np.empty((len(offsets), self.basis.shape[1])), self._sizes()
        for at, dense in dense_runs(slopes):
            rows, least = factor[at], 0.0
            if self.scale is None:
                np.dot(dense, self.basis, out=rows)
                rows[:, 0] += offsets[at]
                least = INHERITED * (np.abs(dense) @ sizes + np.abs(offsets[at]))
            else:
                rows[:, 0] = offsets[at]
                np.multiply(dense, self.scale, out=rows[:, 1:])
            length = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            rows *= 1 / np.where(length > least, length, np.inf)[:, None]
        return factor

    def express_sparsely(self, slopes: sp.csr_array, offsets: Floats) -> Floats:
        """The same as a `SparseFactor`, where there is a `scale`."""
        rows = sp.hstack([sp.csr_array(offsets[:, None]), slopes], format="csr")
        rows.data *= np.r_[1.0, self.scale][rows.indices]
        rows.data /= np.repeat(np.sqrt(rows.power(2).sum(axis=1)), np.diff(rows.indptr))
        return cast(Floats, SparseFactor(rows))

    def form(self, function: Quadratic) -> Floats:
        """The curved part of `function`, as a symmetric matrix on `(1, u)`."""
        if self.scale is None:
            return self.basis.T @ function.dense(self.columns) @ self.basis
        first, second = (self.columns.searchsorted(at) for at in (function.rows, function.columns))
        form = np.zeros((self.basis.shape[1],) * 2)
        form[first + 1, second + 1] = function.values * (self.scale[first] * self.scale[second])
        return form

    def _sizes(self) -> Floats:
        return np.linalg.norm(self.basis, axis=1) if self.scale is None else self.scale


def is_worth_sparse(entries: int, rows: int, columns: int) -> bool:
    dense = rows * columns
    return dense >= _SPARSE_FROM_ENTRIES and entries <= _SPARSE_UP_TO_DENSITY * dense


def local_matrix(rows: Affine, columns: Ints) -> sp.csr_array:
    """The coefficients of `rows` on sorted `columns` that include all their variables."""
    matrix, indices = rows.matrix, rows.matrix.indices
    if len(columns) and columns[-1] >= len(columns):
        place = np.zeros(max(matrix.shape[1], columns[-1] + 1), dtype=indices.dtype)
        place[columns] = np.arange(len(columns))
        indices = place[indices]
    return sp.csr_array((matrix.data, indices, matrix.indptr), (len(rows), len(columns)))


def local_slopes(rows: Affine, columns: Ints) -> Floats:
    """`local_matrix`, dense."""
    return local_matrix(rows, columns).toarray()


def dense_runs(matrix: sp.csr_array) -> Iterator[tuple[slice, Floats]]:
    """Consecutive rows, dense and only to be read, few enough at a time to stay in the cache."""
    count, width = matrix.shape
    length = max(_ENTRIES_AT_ONCE // max(width, 1), 256)
    is_full = matrix.nnz == count * width and matrix.has_sorted_indices
    for start in range(0, count, length):
        at = slice(start, min(start + length, count))
        if is_full:
            yield (
                at,
                matrix.data[at.start * width : at.stop * width].reshape(at.stop - start, width),
            )
        else:
            yield at, (matrix if count <= length else matrix[at]).toarray()


def choose_coordinates(
    program: Program,
    columns: Ints,
    slopes: sp.csr_array,
    offsets: Floats,
    forms: Mapping[int, Quadratic],
    equalities: LinearRows | None,
) -> LiftCoordinates:
    """Coordinates for the rows `slopes @ v[columns] + offsets`.

    Multiplying the equalities into `Y` would leave it without an interior, so they are eliminated.
    A scale that is too large costs digits, but one that is far too small hides part of the
    feasible set from a solver. None depends on how a row is scaled.
    """
    curvature = _curvature(columns, forms)
    if len(offsets) > _SAMPLE and curvature.all():
        # Only medians over the rows are needed.
        sample = np.arange(0, len(offsets), len(offsets) // _SAMPLE + 1)
        slopes, offsets = slopes[sample], offsets[sample]
    units = 1 / np.sqrt(curvature) if curvature.all() else _units(curvature, slopes.toarray())
    centre, directions = _solve_equalities(equalities, columns, units)
    at_centre = offsets + slopes @ centre
    at_centre[np.abs(at_centre) <= INHERITED * np.abs(offsets)] = 0
    length = np.sqrt(slopes.power(2) @ units**2)
    guess = _radius(program, columns, length, at_centre, units) * units
    scale = np.maximum(guess, _least_scale(program, columns, guess, curvature == 0))
    if not equalities:
        basis, places = np.zeros((len(columns), len(columns) + 1)), np.arange(len(columns))
        basis[places, places + 1] = scale
        return LiftCoordinates(columns, basis, np.diag(1 / scale), scale)
    if (scale > guess).any():
        centre, directions = _solve_equalities(equalities, columns, scale)
    basis = np.c_[centre, scale[:, None] * directions]
    return LiftCoordinates(columns, basis, directions.T / scale, None)


def _curvature(columns: Ints, forms: Mapping[int, Quadratic]) -> Floats:
    curvature = np.zeros(len(columns))
    for form in forms.values():
        diagonal = form.curved_part(form.rows == form.columns)
        curvature[columns.searchsorted(diagonal.rows)] += diagonal.values / diagonal.values.max()
    return curvature


def _units(curvature: Floats, slopes: Floats) -> Floats:
    """Relative sizes of the variables: equal in curvature, or else in their effect on the rows."""
    known = curvature > 0
    units = 1 / np.sqrt(np.where(known, curvature, 1.0))
    while not known.all():
        terms = slopes[:, known] * units[known]
        typical = np.linalg.norm(terms, axis=1) / np.sqrt(np.count_nonzero(terms, axis=1).clip(1))
        neighbours = np.flatnonzero(~known & slopes[typical > 0].any(axis=0))
        if not len(neighbours):
            break
        for column in neighbours:
            rows = slopes[:, column] != 0
            units[column] = _median_positive(typical[rows] / np.abs(slopes[rows, column]))
        known[neighbours] = True
    return units


def _least_scale(program: Program, columns: Ints, guess: Floats, flat: Bools) -> Floats:
    """What the variables' own domains demand.

    Nothing but the secant holds down the square of a `flat` variable, so between two bounds its
    scale lies midway, in orders of magnitude, between the guess and the farther bound.
    """
    largest = np.abs(near_sides(program.lower[columns], program.upper[columns])).max(axis=0)
    midway = np.sqrt(guess * np.where(np.isfinite(largest), largest, 0.0))
    nearest = np.abs(np.clip(0.0, program.lower[columns], program.upper[columns]))
    return np.maximum(nearest, flat * np.maximum(midway, program.integer[columns]))


def _solve_equalities(
    rows: LinearRows | None, columns: Ints, units: Floats
) -> tuple[Floats, Floats]:
    """A point, and orthonormal directions in `units`, of the solutions' shadow on `columns`."""
    if not rows:
        return np.zeros(len(columns)), np.eye(len(columns))
    everything = np.union1d(columns, rows.matrix.indices)
    own = everything.searchsorted(columns)
    scale = np.ones(len(everything))
    scale[own] = units
    matrix = local_slopes(rows.body, everything) * scale
    length = np.linalg.norm(matrix, axis=1)
    matrix /= length[:, None]
    point = np.linalg.lstsq(matrix, rows.upper / length, rcond=SINGULAR)[0]
    directions = scipy.linalg.null_space(matrix, SINGULAR)[own]
    point[np.abs(point) < SINGULAR * np.abs(point).max()] = 0
    if len(own) < len(everything) and directions.size:
        vectors, lengths, _ = np.linalg.svd(directions, full_matrices=False)
        directions = vectors[:, lengths > SINGULAR]
    directions[np.linalg.norm(directions, axis=1) < SINGULAR] = 0
    return point[own] * units, directions


def _radius(
    program: Program, columns: Ints, length: Floats, offsets: Floats, units: Floats
) -> float:
    """A guess at how far, in `units`, the solution lies from the centre."""
    counts = (length > 0) & (offsets > -FAR_SIDE)
    offsets, length = offsets[counts], length[counts]
    # Most rows may pass a hair from the centre, and those that it violates must stay in sight.
    in_sight = _IN_SIGHT * (offsets.clip(0, 1) / length).max(initial=0.0)
    to_rows = max(_median_positive(np.abs(offsets) / length), in_sight)
    objective = program.functions[OBJECTIVE]
    on_diagonal = (objective.rows == objective.columns) & np.isin(objective.rows, columns)
    to_minimum = 0.0
    if on_diagonal.any():
        at = columns.searchsorted(objective.rows[on_diagonal])
        curvature = objective.values[on_diagonal] * units[at] ** 2
        own = np.isin(objective.linear_columns, columns[at])
        pull = (
            objective.linear_values[own]
            * units[columns.searchsorted(objective.linear_columns[own])]
        )
        to_minimum = float(np.sqrt(pull @ pull / len(at)) / (2 * curvature.max()))
        # No row is worth reaching at a cost above all the other prices together.
        if prices := np.abs(objective.linear_values[~own]).sum():
            to_rows = min(to_rows or np.inf, np.sqrt(prices / curvature.max()))
    largest = (program.largest_values[columns] / units).max(initial=0.0)
    guess = max(to_rows, to_minimum, _distance_to_rows(program, columns, units))
    return min(guess or 1.0, largest or np.inf)


def _distance_to_rows(program: Program, columns: Ints, units: Floats) -> float:
    """How far these variables must go for the inequalities on them that the origin violates."""
    rows = program.rows
    excess = np.maximum(rows.lower, -rows.upper)
    if not (violated := (excess > 0) & (rows.lower < rows.upper)).any():
        return 0.0
    sizes = np.ones(program.width)
    sizes[columns] = units
    terms = abs(rows.matrix[violated])
    lifted = terms[:, columns] @ units > 0
    return float((excess[violated][lifted] / (terms @ sizes)[lifted]).max(initial=0.0))


def _median_positive(values: Floats) -> float:
    positive = np.sort(values[values > 0])
    return float(positive[len(positive) // 2]) if len(positive) else 0.0
