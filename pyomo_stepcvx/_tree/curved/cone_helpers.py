"""A relaxation of a program in which its cones show their curvature.

A norm, a perspective and a `RankOneHull` reach their squares through helper variables, which are
flat directions to the tree. Its nodes have the strength of a hull anyway, so it is better off with
the plain square. Each rewrite only loosens the program, so the tree's bounds hold. It is made only
where it adds no point with whole integers, so the tree's leaves are the program's.

An affine function is here one dense vector, with its constant first.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic, entry_rows
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.convexity import is_convex
from pyomo_stepcvx._numerics.domain import beyond_rounding, least_on_box
from pyomo_stepcvx._numerics.tolerances import INHERITED, NEGLIGIBLE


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

    @staticmethod
    def of(original: Program) -> "WithoutConeHelpers":
        return _ConeReader(original).transformation()

    def restore(self, point: Floats) -> Floats:
        point, extended = point.copy(), np.r_[1.0, point]
        for helper in self.helpers:
            point[helper.column] = np.clip(helper.limit @ extended, helper.lower, helper.upper)
        return point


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
        self._steps = [steps]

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
        steps = Steps.stack(self._steps)
        plain = replace(
            program,
            lower=np.where(gone, 0.0, program.lower),
            upper=np.where(gone, 0.0, program.upper),
            rows=LinearRows.stack([others, LinearRows.nonpositive(-self._sparse(signs))]),
            quadratics=tuple(quadratics),
            cones=Cones(self._sparse(kept), np.array(list(map(len, kept)), dtype=np.intp)),
            steps=replace(steps, label=np.arange(len(steps))),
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
        for column in np.flatnonzero(np.delete(rising, 0)).tolist():
            if (helper := self._helper(column, 1, program.upper[column])) is None:
                continue
            most = -self._least(-helper.limit)
            if self._is_share(cone, helper) or self._least(helper.limit) >= helper.upper:
                value = self._constant(min(most, helper.upper))
            elif most <= helper.upper + INHERITED * abs(helper.upper):
                value = helper.limit
            else:
                continue
            if np.isfinite(helper.lower):
                self._nonnegative.append(helper.limit - self._constant(helper.lower))
            sides[:] = [_replaced(side, column, value) for side in sides]
            self._helpers.append(helper)
        for side in sides:
            columns = np.flatnonzero(side[1:])
            if len(columns) == 1 and self._is_switch(side):
                # In a perspective, `y` is 0 with the literal. Steps say so, and have multipliers.
                missing = self._sparse(self._unpinned(cone, side))
                each = np.ones(len(missing), dtype=np.intp)
                negated = each * side[1 + columns[0]] < 0
                self._steps.append(Steps(missing, each * columns[0], negated, each * np.inf, each))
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

    def _is_switch(self, side: Floats) -> bool:
        """Whether it is a positive combination of literals."""
        columns = np.flatnonzero(side[1:])
        return bool(len(columns) and self._program.binary[columns].all() and not self._least(side))

    def _is_share(self, cone: _Cone, helper: _Helper) -> bool:
        """Whether any one literal lets it reach its top, and without any the steps pin `y`."""
        side = helper.limit - self._constant(helper.lower)
        if np.isinf(helper.lower) or not self._is_switch(side):
            return False
        top = min(-self._least(-side), helper.upper - helper.lower)
        least = np.abs(side[1:][side[1:] != 0]).min()
        return least >= top * (1 - INHERITED) and not self._unpinned(cone, side)

    def _unpinned(self, cone: _Cone, side: Floats) -> list[Floats]:
        """Of the rows that state `y = 0`, those that the steps leave open where `side` is 0."""
        steps = self._program.steps
        slopes = side[1 + steps.indicator]
        enforced = steps.x[np.where(steps.negated, slopes < 0, slopes > 0)]
        rows, y = np.c_[enforced.offset, enforced.matrix.toarray()], cone.entries[2:]
        needed = [*y, *-y] if cone.s is None else [cone.s]
        return [row for row in needed if not _is_implied(row, rows, self._program)]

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


def _is_implied(row: Floats, rows: Floats, program: Program) -> bool:
    """Whether `row <= 0` follows from `rows <= 0` and the bounds, but for rounding."""
    columns = np.flatnonzero(np.vstack([row, rows])[:, 1:].any(axis=0))
    axes, used = np.eye(len(columns)), np.r_[0, 1 + columns]
    bounds = np.r_[np.c_[-program.upper[columns], axes], np.c_[program.lower[columns], -axes]]
    known = np.vstack([rows[:, used], bounds[np.isfinite(bounds[:, 0])], -np.eye(1, len(used))])
    try:
        return bool(nnls(known.T, row[used])[1] <= INHERITED * np.linalg.norm(row))
    except RuntimeError:
        return False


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
