"""The hyperplanes of a program: its rows, steps and bounds, and where its quadratics are least."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic, entry_rows
from pyomo_stepcvx._model.program import Cones, Program
from pyomo_stepcvx._numerics.convexity import least_of_squares

# Of many rows, an even sample tells as much: this many, and two more for each variable.
_SAMPLE = 100


class PlaneKind(IntEnum):
    STEP = -1
    EITHER_SIGN = 0
    """An entry of a cone, or the affine part of a quadratic constraint."""
    STATIONARY = 1
    """One entry of a quadratic's gradient."""
    INEQUALITY = 2
    EQUALITY = 3
    BOUND = 4


@dataclass(frozen=True, eq=False)
class Hyperplanes:
    """Affine functions of some variables, as triplets. An inequality or bound is kept `<= 0`.

    Attributes:
        kinds: The `PlaneKind` of each function.
        spans: How much the variables that are left out, which are binaries, can change it.
        scales: Functions with the same number here have one scale, as the entries of a cone do.
    """

    rows: Ints
    columns: Ints
    slopes: Floats
    offsets: Floats
    kinds: Ints
    spans: Floats
    scales: Ints

    @staticmethod
    def of(program: Program, place: Ints) -> Hyperplanes:
        """In the variables that have a `place`, with the others at 0."""
        parts = list(_parts(program, place))
        starts = np.cumsum([0, *(len(part.offsets) for part in parts)])
        moved = [
            replace(part, rows=part.rows + start, scales=part.scales + start)
            for part, start in zip(parts, starts, strict=False)
        ]
        rows, columns, slopes, offsets, kinds, spans, scales = (
            np.concatenate(arrays)
            for arrays in zip(*(vars(p).values() for p in moved), strict=True)
        )
        kept = place[columns] >= 0
        spans += np.bincount(rows[~kept], np.abs(slopes[~kept]), len(spans))
        return Hyperplanes(
            rows[kept], place[columns[kept]], slopes[kept], offsets, kinds, spans, scales
        )

    @property
    def is_one_sided(self) -> Bools:
        return np.isin(self.kinds, (PlaneKind.STEP, PlaneKind.INEQUALITY, PlaneKind.BOUND))

    def chosen(self, kept: Bools) -> Hyperplanes:
        if kept.all():
            return self
        at, place = kept[self.rows], np.cumsum(kept) - 1
        rest = (part[kept] for part in (self.offsets, self.kinds, self.spans, self.scales))
        return Hyperplanes(place[self.rows[at]], self.columns[at], self.slopes[at], *rest)

    def residuals(self, point: Floats) -> Floats:
        return self._sums(self.slopes * point[self.columns]) + self.offsets

    def magnitudes(self, point: Floats) -> Floats:
        return self._sums(np.abs(self.slopes * point[self.columns])) + np.abs(self.offsets)

    def lengths(self, units: Floats) -> Floats:
        return np.sqrt(self._sums((self.slopes * units[self.columns]) ** 2))

    def violations(self, residuals: Floats) -> Floats:
        """Beyond what the binaries could make up for."""
        excess = np.where(self.kinds == PlaneKind.EQUALITY, np.abs(residuals), residuals)
        return (self.kinds >= PlaneKind.INEQUALITY) * (excess - self.spans).clip(0)

    def helpers(self) -> Bools:
        """The entries of variables that one equality alone ties to others, and so defines."""
        linking = self._sums(np.ones(len(self.rows))) > 1
        linking = (linking & (self.kinds != PlaneKind.STATIONARY))[self.rows]
        is_alone = np.bincount(self.columns, linking)[self.columns] == 1
        is_bounded = np.isin(self.columns, self.columns[self.kinds[self.rows] == PlaneKind.BOUND])
        return linking & is_alone & ~is_bounded & (self.kinds[self.rows] == PlaneKind.EQUALITY)

    def single_out_the_origin(self) -> bool:
        """Whether every variable has a square that is least at 0, where no row is violated."""
        stationary = self.kinds == PlaneKind.STATIONARY
        return bool(
            not self.offsets[stationary].any()
            and np.isin(self.columns, self.columns[stationary[self.rows]]).all()
            and not self.violations(self.offsets)[self.rows].any()
        )

    def _sums(self, terms: Floats) -> Floats:
        return np.bincount(self.rows, terms, len(self.offsets)).astype(float)


def _part(
    rows: Ints, columns: Ints, slopes: Floats, offsets: Floats, kind: PlaneKind
) -> Hyperplanes:
    count = len(offsets)
    kinds, spans, scales = np.full(count, kind), np.zeros(count), np.arange(count)
    return Hyperplanes(rows, columns, slopes, offsets, kinds, spans, scales)


def _of_rows(rows: Affine, at: Ints, kind: PlaneKind, sign: float = 1.0) -> Hyperplanes:
    matrix = rows.matrix if len(at) == len(rows) else rows.matrix[at]
    return _part(
        entry_rows(matrix), matrix.indices, sign * matrix.data, sign * rows.offset[at], kind
    )


def _parts(program: Program, place: Ints) -> Iterator[Hyperplanes]:
    steps, rows = program.steps, program.rows
    at = _sample(steps.x, np.arange(len(steps)), place)
    big_m = np.where(np.isfinite(steps.big_m[at]), np.abs(steps.big_m[at]), 0.0)
    yield replace(_of_rows(steps.x, at, PlaneKind.STEP), spans=big_m)
    if len(program.cones):
        entries = program.cones.entries
        part = _of_rows(entries, np.arange(len(entries)), PlaneKind.EITHER_SIGN)
        yield replace(part, scales=_scales(program.cones))
    equal = rows.lower == rows.upper
    for chosen, side, sign, kind in (
        (equal, rows.upper, 1, PlaneKind.EQUALITY),
        (~equal & (rows.upper < np.inf), rows.upper, 1, PlaneKind.INEQUALITY),
        (~equal & (rows.lower > -np.inf), rows.lower, -1, PlaneKind.INEQUALITY),
    ):
        if chosen.any():
            at = _sample(rows.body, np.flatnonzero(chosen), place)
            yield _of_rows(Affine(rows.matrix, -side), at, kind, sign)
    for sign, side in ((1, program.upper), (-1, program.lower)):
        if len(at := np.flatnonzero(np.isfinite(side) & (place >= 0))):
            slopes = np.full(len(at), float(sign))
            yield _part(np.arange(len(at)), at, slopes, -sign * side[at], PlaneKind.BOUND)
    yield from map(_gradient, program.functions.values())
    yield from map(_affine_part, program.quadratics)


def _gradient(f: Quadratic) -> Hyperplanes:
    curved = f.curved_columns
    rows = curved.searchsorted(f.rows)
    return _part(rows, f.columns, 2 * f.values, f.linear_at(curved), PlaneKind.STATIONARY)


def _affine_part(f: Quadratic) -> Hyperplanes:
    """What is left when the square is completed."""
    flat, least = ~np.isin(f.linear_columns, f.rows), np.array([least_of_squares(f)])
    rows = np.zeros(flat.sum(), dtype=np.intp)
    return _part(rows, f.linear_columns[flat], f.linear_values[flat], least, PlaneKind.EITHER_SIGN)


def _scales(cones: Cones) -> Ints:
    """The `w` of a cone share one, and so does the `t` of a plain cone `|w| <= t`."""
    t, r = cones.starts, cones.starts + 1
    scales = np.repeat(cones.starts + cones.sizes - 1, cones.sizes)
    rotated = abs(cones.entries.matrix[t] - cones.entries.matrix[r]).sum(axis=1) > 0
    scales[t[rotated]], scales[r[rotated]] = t[rotated], r[rotated]
    return scales


def _sample(rows: Affine, at: Ints, place: Ints) -> Ints:
    """Evenly spaced rows among `at`, and every row of a variable that they would miss."""
    wanted = _SAMPLE + 2 * int((place >= 0).sum())
    if len(at) <= 2 * wanted:
        return at
    chosen = at[np.linspace(0, len(at) - 1, wanted).astype(np.intp)]
    missed = place >= 0
    missed[rows.matrix[chosen].indices] = False
    if not missed.any():
        return chosen
    touched = rows.matrix[:, np.flatnonzero(missed)]
    return np.union1d(chosen, at[np.diff(touched.indptr)[at] > 0])
