"""A program as the shortest vector under rows whose limits are switched by binaries."""

import numpy as np
import scipy.linalg

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.parallel_rows import distinct_directions
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, RELAXED_GAP
from pyomo_stepcvx._search.points.dense.vertex import RowArrays
from pyomo_stepcvx._search.points.inequalities_by_state import shape_refusal, switched

# An update of the QP costs the square of the first, and a pass over the rows the second.
_MOST_VARIABLES = 600
_MOST_ENTRIES = 4e7


def switching_refusal(program: Program) -> str | None:
    """Why `SwitchedRows` cannot describe the program, as a clause."""
    free, rows = int((~program.integer).sum()), len(program.rows) + len(program.steps)
    if free > _MOST_VARIABLES or free * rows > _MOST_ENTRIES:
        return "it is too large for a dense QP"
    return shape_refusal(program)


class SwitchedRows:
    """The continuous variables are `origin + basis @ y`, which meets the equalities.

    A flat direction is given a little curvature, so a solution is optimal to about `RELAXED_GAP`.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.free, self.binaries = np.flatnonzero(~program.integer), np.flatnonzero(program.integer)
        matrix, limits, owner, ties, budgets = switched(program)
        self._choose_coordinates(ties)
        self._orient(limits, owner, budgets)
        limits = np.where(np.r_[self._turned, False][owner], limits[::-1], limits)
        limits -= matrix @ self.origin
        order = np.argsort(owner, kind="stable")
        distinct, direction, factor = distinct_directions(matrix)
        self.arrays = RowArrays(
            np.ascontiguousarray(self.basis.T @ matrix[distinct].toarray().T),
            direction[order],
            factor[order],
            np.ascontiguousarray(limits[:, order]),
            owner[order],
            owner[order].searchsorted(np.arange(len(self.binaries) + 1)),
            *self._binary_arrays(limits, owner, budgets),
        )

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def point(self, y: Floats, state: Ints) -> Floats:
        point = np.empty(self._program.width)
        point[self.free] = self.origin + self.basis @ y
        point[self.binaries] = state != self._turned
        return point

    def point_at(self, y: Floats) -> Floats:
        return self.point(y, self.state_at(y))

    def state(self, point: Floats) -> Ints:
        return ((point[self.binaries] > 0.5) != self._turned).astype(np.int64)

    def state_at(self, y: Floats, tolerance: float = INHERITED) -> Ints:
        """The state that `y` violates least; 0 where either would do. Budgets are ignored."""
        rows = self.arrays
        excess = (rows.factor * (y @ rows.slopes)[rows.direction] - rows.limits - tolerance).clip(0)
        first, second = (np.bincount(rows.owner, side, len(self.binaries) + 1) for side in excess)
        return (first > second)[:-1].astype(np.int64)

    def coordinates(self, point: Floats) -> Floats:
        return self._inverse @ (point[self.free] - self.origin)

    def _choose_coordinates(self, ties: LinearRows) -> None:
        program, free = self._program, self.free
        curvature = 2 * program.objective.dense(free)
        slope = program.objective.linear(program.width)[free]
        origin, directions = np.zeros(len(free)), np.eye(len(free))
        if len(ties):
            matrix = ties.matrix[:, free].toarray()
            origin = np.linalg.lstsq(matrix, ties.upper, rcond=None)[0]
            directions = scipy.linalg.null_space(matrix)
        eigenvalues, vectors = np.linalg.eigh(directions.T @ curvature @ directions)
        directions = directions @ vectors
        gradient = (slope + curvature @ origin) @ directions
        is_flat = eigenvalues <= INHERITED * eigenvalues.max(initial=0.0)
        gentlest = eigenvalues[~is_flat].min() if not is_flat.all() else 0.0
        floor = RELAXED_GAP * (max(gentlest, np.abs(gradient[is_flat]).max(initial=0.0)) or 1.0)
        roots = np.sqrt(np.where(is_flat, floor, eigenvalues))
        self.basis, self._inverse = directions / roots, (directions * roots).T
        self.origin = origin - self.basis @ (gradient / roots)

    def _orient(self, limits: Floats, owner: Ints, budgets: LinearRows) -> None:
        """Say for which binaries it is 0 that releases. With no rows, that is the dearer value."""
        loosens, tightens = (self._any(owner, side) for side in limits > limits[::-1])
        cost = self._program.objective.linear(self._program.width)[self.binaries]
        entries = budgets.matrix[:, self.binaries]
        pull = cost + (1.0 * np.isfinite(budgets.upper) - np.isfinite(budgets.lower)) @ entries
        self._turned = np.where(loosens != tightens, loosens, pull < 0)

    def _binary_arrays(
        self, limits: Floats, owner: Ints, budgets: LinearRows
    ) -> tuple[Floats, ...]:
        """The rest of `RowArrays`. Each budget is in units of its mean weight."""
        sign = 1.0 - 2 * self._turned
        price = sign * self._program.objective.linear(self._program.width)[self.binaries]
        entries = budgets.matrix[:, self.binaries]
        unit = (abs(entries).sum(axis=1) / np.diff(entries.indptr).clip(1)).clip(CANCELLED)
        used = entries @ (1.0 * self._turned)
        least, most = (budgets.lower - used) / unit, (budgets.upper - used) / unit
        columns = entries.tocsc()
        budget, binary = columns.indices.astype(np.int64), entry_rows(columns.T)
        weight = columns.data * sign[binary] / unit[budget]
        may_hurt = np.isfinite(np.where(weight > 0, least[budget], most[budget]))
        two_sided = self._any(owner, limits[1] < limits[0])
        monotone = (price >= 0) & ~two_sided & ~self._any(binary, may_hurt)
        flags = two_sided.astype(np.int64), monotone.astype(np.int64)
        return price, *flags, columns.indptr.astype(np.int64), budget, weight, least, most

    def _any(self, owner: Ints, marked: Bools) -> Bools:
        count = len(self.binaries)
        return np.bincount(owner, marked, count + 1)[:count] > 0
