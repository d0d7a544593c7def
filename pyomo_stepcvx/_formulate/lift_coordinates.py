"""Coordinates for a lift: equalities eliminated, and every curved variable equal in curvature.

This is a second scaling, and the mathematics needs it. `Y` holds the squares of the variables, so
an error of 100 in a unit, which a linear row shrugs off, costs a lift four digits.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.tolerances import INHERITED, SINGULAR


@dataclass(frozen=True, eq=False)
class LiftCoordinates:
    """`v[columns] = basis @ (1, u)`, and `u = coordinates @ (v[columns] - basis[:, 0])`."""

    columns: Ints
    basis: Floats
    coordinates: Floats

    def express(self, slopes: Floats, offsets: Floats) -> Floats:
        """The functions `slopes @ w + offsets`, in `(1, u)` and of unit length.

        One that the equalities make zero stays exactly zero: scaling its rounding error up to
        unit length would invent a constraint.
        """
        rows = slopes @ self.basis
        rows[:, 0] += offsets
        length = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        before = np.abs(slopes) @ np.linalg.norm(self.basis, axis=1) + np.abs(offsets)
        rows /= np.where(length > INHERITED * before, length, np.inf)[:, None]
        return rows


def local_slopes(rows: Affine, columns: Ints) -> Floats:
    """The coefficients of `rows`, dense, on sorted `columns` that include all their variables."""
    matrix = rows.matrix
    entries = (matrix.data, columns.searchsorted(matrix.indices), matrix.indptr)
    return type(matrix)(entries, (len(rows), len(columns))).toarray()


def choose_coordinates(
    program: Program,
    columns: Ints,
    slopes: Floats,
    offsets: Floats,
    forms: Mapping[int, Quadratic],
    equalities: LinearRows | None,
) -> LiftCoordinates:
    """A frame for the rows `slopes @ v[columns] + offsets`.

    Multiplying the equalities into `Y` would leave it without an interior, so they are eliminated.
    A scale that is too large costs digits, but one that is far too small hides part of the
    feasible set from a solver. None depends on how a row is scaled.
    """
    curvature = _curvature(columns, forms)
    units = _units(curvature, slopes)
    centre, directions = _solve_equalities(equalities, columns, units)
    at_centre = offsets + slopes @ centre
    at_centre[np.abs(at_centre) <= INHERITED * np.abs(offsets)] = 0
    guess = _radius(program, columns, slopes * units, at_centre, units) * units
    scale = np.maximum(guess, _least_scale(program, columns, guess, curvature == 0))
    if (scale > guess).any():
        centre, directions = _solve_equalities(equalities, columns, scale)
    return LiftCoordinates(
        columns, np.c_[centre, scale[:, None] * directions], directions.T / scale
    )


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
    largest = program.largest_values[columns]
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
    program: Program, columns: Ints, slopes: Floats, offsets: Floats, units: Floats
) -> float:
    """A guess at how far, in `units`, the solution lies from the centre."""
    length = np.linalg.norm(slopes, axis=1)
    to_rows = _median_positive(np.abs(offsets[length > 0]) / length[length > 0])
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
