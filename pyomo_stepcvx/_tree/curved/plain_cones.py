"""A relaxation of a program in which its cones show their curvature.

A norm, a perspective and a `RankOneHull` reach their squares through helper variables, which are
flat directions to the tree. Its nodes have the strength of a hull anyway, so it is better off with
the plain square. Where the integers are whole, and the steps enforce the logic that a hull assumes,
this has the program's own points. Elsewhere it has more, so the tree's bounds hold either way.

An affine function is here one dense vector, with its constant first.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic, entry_rows
from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.convexity import is_convex
from pyomo_stepcvx._numerics.domain import beyond_rounding, least_on_box
from pyomo_stepcvx._numerics.tolerances import INHERITED, NEGLIGIBLE
from pyomo_stepcvx._presolve.elimination import EpigraphsInObjective
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._presolve.substitution import Substitution, fixing


class _Helper(NamedTuple):
    """A variable of one cone and at most one `row`. Its best value is `limit`, within the ends."""

    column: int
    row: int | None
    limit: Floats
    lower: float
    upper: float


@dataclass
class _Cone:
    """`|y|² <= t r`, as the rows `(t, r, y...)`. With a `part`, `y` is the positive part of `s`."""

    entries: Floats
    part: _Helper | None = None
    s: Floats | None = None


@dataclass(frozen=True, eq=False)
class WithoutConeHelpers(Transformation):
    """The helpers are fixed at 0, and no constraint uses them."""

    helpers: list[_Helper]

    def restore(self, point: Floats) -> Floats:
        point, extended = point.copy(), np.r_[1.0, point]
        for helper in self.helpers:
            point[helper.column] = np.clip(helper.limit @ extended, helper.lower, helper.upper)
        return point


def with_plain_cones(program: Program) -> Reduction:
    """It keeps the binaries, in their order. A cone that is a convex quadratic has become one."""
    reduction = Reduction.identity(program)
    if not len(program.cones):
        return reduction
    reduction = reduction.then(_ConeReader(program).transformation())
    if epigraphs := EpigraphsInObjective.of(reduction.program):
        reduction = reduction.then(epigraphs)
    plain = reduction.program
    gone = (plain.lower == plain.upper) & ~plain.integer
    smaller = Substitution.of(plain, fixing(plain.lower, gone), ~gone)
    rows = smaller.program.rows
    says_something = (np.diff(rows.matrix.indptr) > 0) | (rows.lower > 0) | (rows.upper < 0)
    return reduction.then(
        replace(smaller, program=replace(smaller.program, rows=rows[says_something]))
    )


class _ConeReader:
    def __init__(self, program: Program) -> None:
        self._program, self._by_column = program, program.rows.matrix.tocsc()
        cones, steps = program.cones, program.steps
        owner = np.repeat(np.arange(len(cones)), cones.sizes)[entry_rows(cones.entries.matrix)]
        uses = np.unique([owner, cones.entries.matrix.indices], axis=1)[1]
        self._private = np.bincount(uses, minlength=program.width) == 1
        self._private &= (np.diff(self._by_column.indptr) <= 1) & ~program.integer
        self._private[steps.x.matrix.indices] = self._private[steps.indicator] = False
        for function in program.functions.values():
            self._private[function.rows] = self._private[function.linear_columns] = False
        self._helpers, self._nonnegative = list[_Helper](), list[Floats]()

    def transformation(self) -> WithoutConeHelpers:
        program, given = self._program, self._program.cones
        entries = np.c_[given.entries.offset, given.entries.matrix.toarray()]
        cones = [_Cone(own) for own in np.split(entries, given.starts[1:])]
        for cone in cones:
            self._find_part(cone)
            self._raise_sides(cone)
        quadratics, kept = list(program.quadratics), []
        for cone in self._without_parts(cones):
            t, r = cone.entries[:2]
            if (quadratic := _as_quadratic(cone.entries)) is None:
                kept.append(cone.entries)
            else:
                quadratics.append(quadratic)
            # These give a cone's multiplier room at its tip, and tell a quadratic from its mirror.
            if not any(side[0] > 0 and not side[1:].any() for side in (t, r)):
                self._nonnegative += [t] if (t == r).all() else [t, r]
        signs = [f for f in self._nonnegative if self._least(f) < 0]
        used = [helper.row for helper in self._helpers if helper.row is not None]
        others = program.rows[np.delete(np.arange(len(program.rows)), used)]
        gone = np.isin(np.arange(program.width), [helper.column for helper in self._helpers])
        plain = replace(
            program,
            lower=np.where(gone, 0.0, program.lower),
            upper=np.where(gone, 0.0, program.upper),
            rows=LinearRows.stack([others, LinearRows.nonpositive(-self._sparse(signs))]),
            quadratics=tuple(quadratics),
            cones=Cones(self._sparse(kept), np.array(list(map(len, kept)), dtype=np.intp)),
        )
        return WithoutConeHelpers(program, plain, self._helpers)

    def _find_part(self, cone: _Cone) -> None:
        """A single `y` that is a helper, which only `y >= s` keeps from 0."""
        y = cone.entries[-1]
        if len(cone.entries) != 3 or len(columns := np.flatnonzero(y[1:])) != 1:
            return
        column = int(columns[0])
        slope, zero = y[1 + column], -y[0] / y[1 + column]
        is_low = self._program.lower[column] <= zero + INHERITED * abs(zero)
        if slope < 0 or not is_low or cone.entries[:2, 1 + column].any():
            return
        if (part := self._helper(column, -1, zero)) is not None:
            cone.part, cone.s = part._replace(lower=zero), _replaced(y, column, part.limit)

    def _raise_sides(self, cone: _Cone) -> None:
        """Give each helper in `t` or `r` its largest value, and each side that switches too."""
        sides, program = cone.entries[:2], self._program
        rising = (sides >= 0).all(axis=0) & sides.any(axis=0) & ~cone.entries[2:].any(axis=0)
        for column in np.flatnonzero(rising[1:]).tolist():
            if (helper := self._helper(column, 1, program.upper[column])) is None:
                continue
            most = -self._least(-helper.limit)
            if self._switches(cone, helper.limit):
                value = self._constant(min(most, helper.upper))
            elif most <= helper.upper + INHERITED * abs(helper.upper):
                value = helper.limit
            else:
                continue
            if np.isfinite(helper.lower):
                self._nonnegative.append(helper.limit - self._constant(helper.lower))
            sides[:] = [_replaced(side, column, value) for side in sides]
            self._helpers.append(helper)
        for side, other in (sides, sides[::-1]):
            if self._switches(cone, side) and other[1:][~program.integer].any():
                self._nonnegative.append(side.copy())
                side[:] = self._constant(-self._least(-side))

    def _without_parts(self, cones: list[_Cone]) -> list[_Cone]:
        """`s₊² <= t` is `s² <= t` if `s` is never negative, or beside `(-s)₊² <= t`."""
        result, waiting = list[_Cone](), dict[bytes, list[tuple[_Cone, Floats, Floats]]]()
        for cone in cones:
            t, r = sorted(cone.entries[:2], key=lambda side: not side[1:].any())
            if cone.s is None or r[1:].any() or r[0] <= 0 or not t.any():
                result.append(cone)
                continue
            if self._least(-cone.s) >= 0:
                self._drop_part(cone, 0 * cone.s)
                self._nonnegative.append(t)
                continue
            size = np.abs(t).max()
            t, s = t / size, cone.s / np.sqrt(size * r[0])
            alike = waiting.setdefault(np.flatnonzero(t[1:]).tobytes(), [])
            twin = next((c for c, u, v in alike if _agree(t, u) and _agree(s, -v) and c.part), None)
            if twin is not None:
                self._drop_part(twin, twin.s)
                self._drop_part(cone, cone.s)
                continue
            if self._least(cone.s) >= 0:
                self._drop_part(cone, cone.s)
            alike.append((cone, t, s))
            result.append(cone)
        return result

    def _drop_part(self, cone: _Cone, y: Floats | None) -> None:
        assert cone.part is not None
        self._helpers.append(cone.part)
        cone.entries[2], cone.part = y, None

    def _helper(self, column: int, direction: int, default: float) -> _Helper | None:
        """The variable, if only its own row, or else `default`, stops a move in this direction."""
        program, rows = self._program, self._program.rows
        if not self._private[column]:
            return None
        ends = program.lower[column], program.upper[column]
        if not len(own := self._by_column.indices[slice(*self._by_column.indptr[column:][:2])]):
            limit = self._constant(default)
            return _Helper(column, None, limit, *ends) if np.isfinite(default) else None
        row, limit = int(own[0]), self._constant(0.0)
        span = slice(*rows.matrix.indptr[row : row + 2])
        limit[1 + rows.matrix.indices[span]] = -rows.matrix.data[span]
        slope = -limit[1 + column]
        side, other = (rows.upper[row], rows.lower[row])[:: 1 if direction * slope > 0 else -1]
        if np.isinf(side) or np.isfinite(other):
            return None
        # Two helpers that shared a row would each be in the other's limit.
        self._private[rows.matrix.indices[span]] = False
        limit[0], limit[1 + column] = side, 0.0
        return _Helper(column, row, limit / slope, *ends)

    def _switches(self, cone: _Cone, side: Floats) -> bool:
        """Whether it depends only on binaries, whose steps have every variable of `y`."""
        program, steps, columns = self._program, self._program.steps, np.flatnonzero(side[1:])
        if not len(columns) or not program.binary[columns].all():
            return False
        own = steps.x.matrix[np.isin(steps.indicator, columns)].indices
        y = cone.entries[2:] if cone.s is None else cone.s[None]
        return bool(np.isin(np.flatnonzero(y[:, 1:].any(axis=0)), own).all())

    def _least(self, function: Floats) -> float:
        least = least_on_box(function[1:], self._program.lower, self._program.upper)
        return float(beyond_rounding(function[0] + least, abs(function[0])))

    def _constant(self, value: float) -> Floats:
        return np.r_[value, np.zeros(self._program.width)]

    def _sparse(self, functions: list[Floats]) -> Affine:
        rows = np.vstack([np.zeros((0, 1 + self._program.width)), *functions])
        return Affine(sp.csr_array(rows[:, 1:]), rows[:, 0])


def _replaced(function: Floats, column: int, value: Floats) -> Floats:
    """With `value` in the place of one variable."""
    added = function[1 + column] * value
    result = beyond_rounding(function + added, np.abs(function) + np.abs(added))
    result[1 + column] = 0.0
    return result


def _agree(first: Floats, second: Floats) -> bool:
    terms = np.abs(first) + np.abs(second)
    terms[0] = terms.sum()
    return not beyond_rounding(first - second, terms).any()


def _as_quadratic(entries: Floats) -> Quadratic | None:
    """`|y|² - t r`, if that is convex with room to spare."""
    columns = np.flatnonzero(entries[:, 1:].any(axis=0))
    t, r, *rest = entries[:, np.r_[0, 1 + columns]]
    y = np.reshape(rest, (len(rest), len(t)))
    squares, product = y.T @ y, (np.outer(t, r) + np.outer(r, t)) / 2
    if not is_convex(Quadratic.of_matrix(columns, squares - (1 + NEGLIGIBLE) * product)):
        return None
    terms = np.abs(y.T) @ np.abs(y) + np.abs(product)
    return Quadratic.of_matrix(columns, beyond_rounding(squares - product, terms))
