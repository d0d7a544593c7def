"""The QP on a support, and the price of every swap of that support at once.

Rows become squares in the objective, each inequality with a slack. So every support has a
solution, and the only constraints left are bounds.
"""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED
from pyomo_stepcvx._wide import Products, WideForm

STEEPEST = 1e4
"""How much steeper than the objective a row's square is, where the row counts as met."""
# Each correction of a row's side leaves about the inverse share of its error, as in the method of
# multipliers.
_CORRECTIONS = 4


class Support(NamedTuple):
    """Which binaries are on, the best `x` for them, and its value without their prices."""

    on: Bools
    x: Floats
    value: float


class SupportQP:
    """Minimise `x'Hx / 2 + c'x + steepness |A x - b|² / 2` in a box. What is off is at 0."""

    def __init__(self, form: WideForm) -> None:
        problem, rows = form.problem, ~form.problem.on_z.any(axis=0)
        self._form, self._products = form, Products(form)
        self._variables, self._size = form.variable[: len(form.binaries)], len(form.columns)
        lower, upper = problem.row_lower[rows], problem.row_upper[rows]
        # A long row gets entries of about 1, like a short one.
        A = problem.on_x[:, rows].T
        scales = np.sqrt(np.count_nonzero(A, axis=1) / (A * A).sum(axis=1).clip(CANCELLED))
        slacks = np.eye(len(A))[:, lower < upper]
        sides, by_variable = np.where(np.isinf(upper), lower, upper), np.argsort(form.variable)
        self._lower = np.r_[problem.lower[by_variable], (scales * (sides - upper))[lower < upper]]
        self._upper = np.r_[problem.upper[by_variable], (scales * (sides - lower))[lower < upper]]
        unit = max(2 * form.curvature.mean(), np.abs(problem.linear).mean()) or 1.0
        self._A = np.sqrt(unit) * np.c_[scales[:, None] * A, slacks]
        self._b = np.sqrt(unit) * scales * sides
        self._c = np.pad(problem.linear, (0, slacks.shape[1]))
        # A support may leave some direction undetermined.
        self._ridge = INHERITED * unit
        self._diagonal = np.pad(2 * form.curvature, (0, slacks.shape[1])) + self._ridge
        self.has_rows, self.steepness = bool(len(A)), STEEPEST
        self.others = np.setdiff1d(np.arange(len(self._c)), self._variables)

    def solve(self, on: Bools, near: Floats | None = None, exactly: bool = False) -> Support:
        """Unless `exactly`, the rows may be off by a little."""
        used, x = np.concatenate([self._variables[on], self.others]), np.zeros(len(self._c))
        A, steepness = self._A[:, used], self.steepness
        H, own = steepness * A.T @ A + self._ridge * np.eye(len(used)), used[used < self._size]
        H[: len(own), : len(own)] += 2 * self._products.among(own)
        linear = self._c[used] - steepness * self._b @ A
        box = self._lower[used], self._upper[used]
        y = least_in_box(H, linear, *box, (x if near is None else near)[used])
        for _ in range(_CORRECTIONS if exactly and len(self._b) else 0):
            linear = linear + steepness * (A @ y - self._b) @ A
            y = least_in_box(H, linear, *box, y)
        x[used] = y
        return Support(on, x, float(y @ (H @ y / 2 + linear) + steepness * self._b @ self._b / 2))

    def swaps(self, at: Support) -> tuple[Ints, Ints, Floats]:
        """The binaries that are on, those that are off, and about what each swap would change.

        The last row and column are for switching nothing off and nothing on. Without bounds the
        figures are exact: each is a Schur complement.
        """
        leaving, entering = np.flatnonzero(at.on), np.flatnonzero(~at.on)
        used = np.concatenate([self._variables[leaving], self.others])
        new, x, count = self._variables[entering], at.x[used], len(leaving)
        A = np.sqrt(self.steepness) * self._A
        lines, own = A[:, used].T @ A, used[used < self._size]
        lines[: len(own), : self._size] += 2 * self._products.rows(own)
        lines[np.arange(len(used)), used] += self._ridge
        gradient = x @ lines + self._c - self.steepness * self._b @ self._A
        inverse, across = np.linalg.inv(lines[:, used]), lines[:, new]
        pushed = inverse @ across
        bend = (self._diagonal + (A * A).sum(axis=0))[new] - (pushed * across).sum(axis=0)
        # How hard each variable that may leave resists being moved to 0, once the rest give way.
        stiffness, x = 1 / inverse.diagonal()[:count].clip(CANCELLED), x[:count]
        pushed, slope = pushed[:count], np.tile(gradient[new], (count + 1, 1))
        bend = np.tile(bend.clip(CANCELLED), (count + 1, 1))
        slope[:-1] -= (stiffness * x)[:, None] * pushed
        bend[:-1] += stiffness[:, None] * pushed**2
        step = (-slope / bend).clip(self._lower[new], self._upper[new])
        change = np.zeros((count + 1, len(new) + 1))
        change[:, :-1] = step * (slope + bend * step / 2)
        change[:-1] += (x * (stiffness * x / 2 - gradient[used[:count]]))[:, None]
        return leaving, entering, change

    def point(self, at: Support) -> Floats:
        return self._form.point(at.x[: self._size], at.on)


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
