"""A program's linear rows and bounds, as functions of `(1, u)` and of the scalars."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._solvers.interior.dense import row_dots

_ROUNDING = 1e-11
_CLEARLY_VIOLATED = 1e-7


class Infeasible(Exception):
    """The rows or bounds contradict each other before any iteration."""


@dataclass(frozen=True, eq=False)
class DenseRows:
    """`lower <= slopes @ (1, u) + coupling @ v <= upper`.

    Attributes:
        source: Each row's position among `Program.all_rows` followed by the variables' bounds.
        rounding: The size of the constant terms that were moved into the sides.
    """

    slopes: Floats
    coupling: Floats
    lower: Floats
    upper: Floats
    source: Ints
    rounding: Floats

    def __getitem__(self, rows: Ints | Bools) -> DenseRows:
        return DenseRows(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.source)


def big_m_positions(program: Program) -> Ints:
    """For each step with a finite M, the position of its row in `Program.all_rows`."""
    return len(program.rows) - 1 + np.cumsum(np.isfinite(program.steps.big_m))


def dense_rows(program: Program, lift: Lift, scalars: Ints) -> DenseRows:
    """The linear rows and the bounds on `w`, less the big-M rows of the lift's own steps."""
    rows, source = program.rows, np.arange(len(program.rows))
    outside = np.isfinite(program.steps.big_m)
    row_count = len(rows) + int(outside.sum())
    outside[lift.steps] = False
    if outside.any():
        rows = LinearRows.stack([rows, program.steps[outside].big_m_rows()])
        source = np.concatenate([source, big_m_positions(program)[outside]])

    w_lower, w_upper = program.lower[lift.columns], program.upper[lift.columns]
    limited = np.flatnonzero(np.isfinite(w_lower) | np.isfinite(w_upper))
    place = np.empty(program.width, dtype=np.intp)
    place[np.concatenate([lift.columns, scalars])] = np.arange(program.width)
    dense = np.zeros((len(rows) + len(limited), program.width))
    dense[entry_rows(rows.matrix), place[rows.matrix.indices]] = rows.matrix.data
    dense[len(rows) + np.arange(len(limited)), limited] = 1

    on_w, directions = dense[:, : len(lift.columns)], lift.basis[:, 1:]
    slopes = on_w @ lift.basis
    constant = slopes[:, 0].copy()
    slopes[:, 0] = 0
    # An equality that the basis has eliminated leaves rounding error, which is no constraint.
    before = np.abs(on_w) @ np.sqrt(row_dots(directions, directions))
    slopes[np.sqrt(row_dots(slopes, slopes)) <= _ROUNDING * before] = 0
    return DenseRows(
        slopes,
        dense[:, len(lift.columns) :],
        np.concatenate([rows.lower, w_lower[limited]]) - constant,
        np.concatenate([rows.upper, w_upper[limited]]) - constant,
        np.concatenate([source, row_count + lift.columns[limited]]),
        np.abs(on_w) @ np.abs(lift.basis[:, 0]) + 1e-4 * before,
    )


@dataclass(frozen=True, eq=False)
class ForcingRow:
    """A row, `slopes @ v <= b` once times `sign`, that holds the scalars `fixed` at bounds."""

    source: int
    sign: int
    slopes: Floats
    fixed: Bools


def fix_forced_scalars(rows: DenseRows, lower: Floats, upper: Floats) -> list[ForcingRow]:
    """Close the box where a row leaves it no interior, as a budget of zero does."""
    forcing = []
    alone = np.flatnonzero(~rows.slopes.any(axis=1))
    for sign, sides in ((1, rows.upper), (-1, -rows.lower)):
        at = alone[np.isfinite(sides[alone])]
        if not len(at):
            continue
        coupling = sign * rows.coupling[at]
        terms = coupling * np.where(coupling > 0, lower, np.where(coupling < 0, upper, 0))
        room = sides[at] - terms.sum(axis=1)
        size = np.abs(terms).sum(axis=1) + rows.rounding[at]
        if (room < -_CLEARLY_VIOLATED * size).any():
            raise Infeasible
        tight = np.isfinite(room) & (room <= 1e-14 * size)
        for row, slopes in zip(at[tight], coupling[tight], strict=True):
            fixed = (slopes != 0) & (lower < upper)
            lower[fixed] = upper[fixed] = np.where(slopes > 0, lower, upper)[fixed]
            forcing.append(ForcingRow(int(rows.source[row]), sign, slopes, fixed))
    return forcing


def independent_rows(rows: DenseRows, lower: Floats, upper: Floats) -> DenseRows:
    """Without the rows that are constant or have no sides, and equalities that others imply."""
    if (rows.lower > rows.upper).any():
        raise Infeasible
    fixed = np.where(lower == upper, lower, 0.0)
    level = rows.coupling @ fixed
    size = np.abs(rows.coupling) @ np.abs(fixed) + rows.rounding
    body = np.concatenate([rows.slopes, rows.coupling[:, lower < upper]], axis=1)
    varies = body.any(axis=1)
    excess = np.maximum(rows.lower - level, level - rows.upper)
    if (excess > _CLEARLY_VIOLATED * size)[~varies].any():
        raise Infeasible
    kept = varies & (np.isfinite(rows.lower) | np.isfinite(rows.upper))
    equal = np.flatnonzero(kept & (rows.lower == rows.upper))
    if len(equal) > 1:
        kept[equal[_implied(body[equal], (rows.upper - level)[equal], size[equal])]] = False
    return rows if kept.all() else rows[kept]


def _implied(body: Floats, sides: Floats, size: Floats) -> Ints:
    """Which of the equalities `body @ unknowns = sides` follow from the rest."""
    body = body[:, body.any(axis=0)]
    body = body / np.abs(body).max(axis=0)
    length = np.sqrt(row_dots(body, body))
    triangle, order = scipy.linalg.qr(body.T / length, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _ROUNDING).sum())
    basic, implied = order[:rank], order[rank:]
    if len(implied):
        weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        sides, size = sides / length, (np.abs(sides) + size) / length
        error = np.abs(sides[basic] @ weights - sides[implied])
        if (error > _CLEARLY_VIOLATED * (size[basic].max() + size[implied])).any():
            raise Infeasible
    return implied
