"""Concentration steps for trimmed squares, from many small subsets, as in FAST-LTS.

An outlier is a row whose residual has a shift of its own, which an indicator switches off. With
the other variables fixed, the best rows to shift are the worst; with those fixed, the rest is
least squares. Neither step raises the objective.
"""

import math
from collections.abc import Generator

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE, INHERITED
from pyomo_stepcvx._search.part import Plan, PointFinder, Role, Work
from pyomo_stepcvx._search.points.pins import pins_of
from pyomo_stepcvx._search.points.stretch import at_a_stretch
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

# Each step solves a system in the shared variables for every start.
_MOST_SHARED = 100
# Starts advance together, as many as make this number of multiplications, up to the second figure.
_BATCH_WORK, _LARGEST_BATCH = 1e6, 50
# After so many steps the order of the starts has settled, and only the best goes on.
_FIRST_STEPS, _MOST_STEPS = 3, 100
# With 40% outliers and 8 variables, so many subsets include a clean one 99 times in 100.
_STARTS = 500
# What a step costs, and what each residual and each multiplication add to that.
_STEP_SECONDS, _RESIDUAL_SECONDS, _ENTRY_SECONDS = 0.0001, 1 / 3e7, 1 / 3e9


class Concentration(PointFinder):
    name = "concentration"

    @staticmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        if not is_trimmed_squares(structure):
            return Plan(Role.NONE, "the indicators do not shift the residuals of least squares")
        return Plan(Role.LEADS, "the indicators shift the residuals of least squares")

    def steps(self) -> Work:
        return at_a_stretch(self._all_starts())

    def _all_starts(self) -> Generator[float, None, None]:
        search, random = self.search, np.random.default_rng([self.search.request.seed, 4])
        fit = TrimmedFit(search.structure)
        count, size = fit.slopes.shape
        batch = int(np.clip(_BATCH_WORK / (count * size**2), 1, _LARGEST_BATCH))
        each = count * (_RESIDUAL_SECONDS + size**2 * _ENTRY_SECONDS)
        for turn in range(math.ceil(_STARTS / batch)):
            kept = np.zeros((batch, count), dtype=bool)
            kept[np.arange(batch)[:, None], random.integers(count, size=(batch, size + 1))] = True
            # The first start is plain least squares.
            kept[0] |= turn == 0
            w = fit.solve(kept, ridge=kept.mean(axis=1))
            for _ in range(_FIRST_STEPS):
                w = fit.solve(fit.best_rows(w)[0])
                yield _STEP_SECONDS + batch * each
            w, last = w[[fit.best_rows(w)[1].argmin()]], math.inf
            for _ in range(_MOST_STEPS):
                kept, (value,) = fit.best_rows(w)
                if value >= last:
                    break
                w, last = fit.solve(kept), value
                yield _STEP_SECONDS + each
            search.propose(fit.point(w[0], kept[0]))


class TrimmedFit:
    """The objective as `w'Hw + 2 g'w + Σ kept (slopes w + offset)² + Σ shifted price`."""

    def __init__(self, structure: Structure) -> None:
        program, pins, free = structure.program, pins_of(structure), structure.continuous
        assert pins is not None
        self._program, self._pins, self._shifts = program, pins, free[pins.variables]
        self._shared = shared = np.delete(free, pins.variables)
        curvature = program.objective.matrix(program.width)
        linear, pinned = program.objective.linear(program.width), np.zeros(program.width)
        pinned[self._shifts] = pins.values
        gradient = curvature @ pinned + linear / 2
        self._root = np.sqrt(curvature.diagonal()[self._shifts])
        self.slopes = curvature[self._shifts][:, shared].toarray() / self._root[:, None]
        self._offset = gradient[self._shifts] / self._root
        whole = curvature[shared][:, shared].toarray()
        self._ridge = whole - self.slopes.T @ self.slopes
        self._pull = gradient[shared] - self._offset @ self.slopes
        # A subset may leave some direction undetermined.
        self._damping = np.diag(INHERITED * whole.diagonal() + CANCELLED)
        self._price = linear[program.integer] * (1 - 2 * pins.off)
        self._weight, self._allowed = np.zeros(len(self._price)), math.inf
        for budget in structure.budgets[:1]:
            self._weight, self._allowed = budget.weights[program.integer], budget.allowed

    def solve(self, kept: Bools, ridge: Floats | float = 1.0) -> Floats:
        """The best `w` for each row of `kept`, with this share of the other terms."""
        share = np.reshape(ridge, (-1, 1, 1))
        weighted = kept[:, None, :] * self.slopes.T
        matrices = weighted @ self.slopes + share * self._ridge + self._damping
        sides = weighted @ self._offset + share[:, 0] * self._pull
        return -np.linalg.solve(matrices, sides[:, :, None])[:, :, 0]

    def best_rows(self, w: Floats) -> tuple[Bools, Floats]:
        """For each row of `w`, the residuals to keep, and the objective less its constant."""
        squares = (w @ self.slopes.T + self._offset) ** 2
        gain = squares - self._price
        order = np.argsort(-gain / self._weight.clip(CANCELLED), axis=1)
        kept = np.empty(gain.shape, dtype=bool)
        is_beyond = self._weight[order].cumsum(axis=1) > self._allowed + FEASIBLE
        np.put_along_axis(kept, order, is_beyond, axis=1)
        kept |= gain < 0
        rest = ((w @ self._ridge + 2 * self._pull) * w).sum(axis=1)
        return kept, rest + np.where(kept, squares, self._price).sum(axis=1)

    def point(self, w: Floats, kept: Bools) -> Floats:
        """Bounds and each M are met by clipping, which can only cost some of the objective."""
        program, pins, point = self._program, self._pins, np.empty(self._program.width)
        point[self._shared] = w = w.clip(program.lower[self._shared], program.upper[self._shared])
        shifted = pins.values - (self.slopes @ w + self._offset) / self._root
        shifted = shifted.clip(pins.lower[pins.variables], pins.upper[pins.variables])
        point[self._shifts] = np.where(kept, pins.values, shifted)
        point[program.integer] = pins.off == kept
        return point


def is_trimmed_squares(structure: Structure) -> bool:
    """Whether each variable that can be switched off has a square to itself, but for a few."""
    objective, shared = structure.program.objective, len(structure.continuous) - structure.integers
    if not 0 < shared <= _MOST_SHARED or (pins := pins_of(structure)) is None or len(pins.rows):
        return False
    is_shift = np.isin(np.arange(structure.program.width), structure.continuous[pins.variables])
    both = is_shift[objective.rows] & is_shift[objective.columns]
    return bool(
        len(pins.budgets) == len(structure.budgets) <= 1
        and structure.one_sided.sum() == structure.integers
        and (objective.rows == objective.columns)[both].all()
        and (objective.values[both] > 0).sum() == structure.integers
    )
