"""The QP on a support, and the price of every swap of that support at once.

Rows become steep squares in the objective, each inequality with a slack. So every support has a
solution, and the only constraints left are bounds.
"""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, NEGLIGIBLE
from pyomo_stepcvx._search.points.pins import Pins
from pyomo_stepcvx._search.structure import Structure

# A row's square is this much steeper than the objective. Each correction of its side then leaves
# about the inverse share of its error, as in the method of multipliers.
_STEEPNESS, _CORRECTIONS = 1e4, 4
# In the price of a swap, a bound counts as a spring of so many times its multiplier.
_STIFFNESS = 10.0


class Support(NamedTuple):
    """Which binaries are on, the best `x` for them, and its value without their prices."""

    on: Bools
    x: Floats
    value: float


class SupportQP:
    """Minimise `x'Hx / 2 + c'x + |A x - b|² / 2` in a box. A variable that is off is 0."""

    def __init__(self, structure: Structure, pins: Pins) -> None:
        program, free, rows = structure.program, structure.continuous, pins.rows
        self._structure, self._pins, self._origin = structure, pins, np.zeros(len(free))
        self._origin[pins.variables] = pins.values
        slacks = np.eye(len(rows))[:, np.isinf(rows.lower)]
        count = slacks.shape[1]
        self._lower = np.r_[pins.lower - self._origin, np.zeros(count)]
        self._upper = np.r_[pins.upper - self._origin, np.full(count, np.inf)]
        curvature = 2 * program.objective.dense(free)
        slope = program.objective.linear(program.width)[free] + curvature @ self._origin
        unit = max(curvature.diagonal().mean(), np.abs(slope).mean()) or 1.0
        # Rows have unit length, so a long one has small entries.
        weight = np.sqrt(_STEEPNESS * unit * np.diff(rows.matrix.indptr))
        self._A = np.c_[
            weight[:, None] * rows.matrix.toarray(), np.sqrt(_STEEPNESS * unit) * slacks
        ]
        self._b = weight * (rows.upper - rows.matrix @ self._origin)
        self._c, self._H = np.pad(slope, (0, count)), np.pad(curvature, (0, count))
        self._H += self._A.T @ self._A
        # A support may leave some direction undetermined.
        self._H[np.diag_indices_from(self._H)] += INHERITED * unit
        self._linear = self._c - self._b @ self._A
        self.others = np.setdiff1d(np.arange(len(self._c)), pins.variables)

    def solve(self, on: Bools, near: Floats | None = None, exactly: bool = False) -> Support:
        """Unless `exactly`, the rows may be off by a little."""
        used, x = np.concatenate([self._pins.variables[on], self.others]), np.zeros(len(self._c))
        H, linear = self._H[used[:, None], used], self._linear[used]
        box = self._lower[used], self._upper[used]
        y = least_in_box(H, linear, *box, (x if near is None else near)[used])
        for _ in range(_CORRECTIONS if exactly and len(self._b) else 0):
            linear = linear + (self._A[:, used] @ y - self._b) @ self._A[:, used]
            y = least_in_box(H, linear, *box, y)
        x[used] = y
        return Support(on, x, float(y @ (H @ y / 2 + linear) + self._b @ self._b / 2))

    def swaps(self, at: Support) -> tuple[Ints, Ints, Floats]:
        """The binaries that are on, those that are off, and about what each swap would change.

        The last row and column are for switching nothing off and nothing on. Without bounds the
        figures are exact: each is a Schur complement.
        """
        leaving, entering = np.flatnonzero(at.on), np.flatnonzero(~at.on)
        used = np.concatenate([self._pins.variables[leaving], self.others])
        new, x, count = self._pins.variables[entering], at.x[used], len(leaving)
        lines = self._H[used]
        gradient = x @ lines + self._linear
        springs = _STIFFNESS * np.abs(gradient[used]) / np.abs(x).max(initial=NEGLIGIBLE)
        inverse, across = np.linalg.inv(lines[:, used] + np.diag(springs)), lines[:, new]
        pushed = inverse @ across
        bend = (self._H.diagonal()[new] - (pushed * across).sum(axis=0)).clip(CANCELLED)
        x, stiff = np.append(x[:count], 0.0), 1 / inverse.diagonal()[:count].clip(CANCELLED)
        stiff, pushed = np.append(stiff, 0.0), np.vstack([pushed[:count], np.zeros(len(new))])
        slope = gradient[new] - (stiff * x)[:, None] * pushed
        bend = bend + stiff[:, None] * pushed**2
        step = (-slope / bend).clip(self._lower[new], self._upper[new])
        change = np.zeros((count + 1, len(new) + 1))
        change[:, :-1] = step * (slope + bend * step / 2)
        x = x[:count]
        change[:-1] += (x * ((stiff[:-1] - springs[:count]) * x / 2 - gradient[used[:count]]))[
            :, None
        ]
        return leaving, entering, change

    def point(self, at: Support) -> Floats:
        program = self._structure.program
        point = np.empty(program.width)
        point[~program.integer] = self._origin + at.x[: len(self._origin)]
        point[program.integer] = self._pins.off != at.on
        return point


def least_in_box(H: Floats, c: Floats, lower: Floats, upper: Floats, start: Floats) -> Floats:
    """The least `x'Hx / 2 + c'x`, for a definite `H`, by the primal active-set method."""
    x = start.clip(lower, upper)
    is_free = (lower < x) & (x < upper)
    # The method is finite; this only stops rounding from making it cycle.
    for _ in range(3 * len(x) + 5):
        free, gradient = np.flatnonzero(is_free), H @ x + c
        if len(free):
            aim = x[free] - np.linalg.solve(H[free[:, None], free], gradient[free])
            reached = aim.clip(lower[free], upper[free])
            if len(blocked := np.flatnonzero(aim != reached)):
                shares = (reached - x[free])[blocked] / (aim - x[free])[blocked]
                first = blocked[shares.argmin()]
                x[free] += shares.min() * (aim - x[free])
                x[free[first]], is_free[free[first]] = reached[first], False
                continue
            x[free] = aim
            gradient = H @ x + c
        pull = np.abs(gradient) * (~is_free & np.where(gradient < 0, x < upper, x > lower))
        if pull.max(initial=0.0) <= CANCELLED * np.abs(c).max(initial=0.0):
            break
        is_free[pull.argmax()] = True
    return x.clip(lower, upper)
