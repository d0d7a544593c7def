"""Counted rows as the arrays that the kernels for polyhedra read, and their packets."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._cells.cell_packets import CellFindings, CellPacket
from pyomo_stepcvx._cells.cell_tolerances import ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.choices import HARD, Choices, Unsuited
from pyomo_stepcvx._cells.finish import Decisions
from pyomo_stepcvx._cells.polyhedra.polyhedron_records import (
    FAILS,
    FREE,
    GUIDE,
    HOLDS,
    PAIR,
    SHORTFALL,
    WEIGHT,
    PolyhedronProblem,
    polyhedron_scratch,
)
from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.compiled import Kernels
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._tree.coordinates import Whitening, whiten
from pyomo_stepcvx._tree.kernels.records import BOUND, LANES, _aligned

CONFLICT_KERNELS = Kernels("pyomo_stepcvx._cells.polyhedra.polyhedron_search")

# The flat variable's slopes are made this many times as long as a row's, so that it costs little.
_STRETCH = 30.0
# Rounding hides whether rows can hold beyond this many typical squared distances.
_HORIZON = 1e12
# A packet ends early once it has left this many bytes open.
_MOST_LEFT_BYTES = 2**23
# A pivot takes as long as this many tiles of a box, and one more for so many multiplications.
_PIVOT_WORK, _MULTIPLICATIONS = 3.0, 600
# In a forecast, a subtree is thought to grow with this power of its root's shortfall.
_GROWTH = 3


@dataclass(frozen=True, eq=False)
class PolyhedronPacket(CellPacket[PolyhedronProblem]):
    def run(self, stop: Ints | None = None) -> CellFindings:
        problem = self.problem
        if stop is None:
            problem, stop = copy.deepcopy(problem), np.zeros(1, dtype=np.int64)
        scratch, cells = polyhedron_scratch(problem), np.array(self.nodes, order="C")
        # A better point would end the packet, and a forecast has no use for one.
        ceiling = scratch.best[BOUND] = self.cutoff if self.patience >= 0 else -math.inf
        most = max(_MOST_LEFT_BYTES // cells[0].nbytes, 2 * len(cells))
        left = np.empty((most + len(scratch.stack), cells.shape[1]))
        products = problem.size * (len(problem.offsets) + 3 * problem.width)
        weight = _PIVOT_WORK + products / _MULTIPLICATIONS
        limits = float(self.cutoff), int(self.allowance), int(self.effort / weight)
        waiting, filled, examined, is_stuck = CONFLICT_KERNELS.module.search_polyhedra(
            problem, scratch, cells, left, *limits, stop
        )
        return CellFindings(
            np.concatenate([cells[:waiting], left[: filled - is_stuck]]),
            left[filled - 1].copy() if is_stuck else None,
            problem.constant,
            scratch.best if scratch.best[BOUND] < ceiling else None,
            examined,
            len(cells) - waiting,
            int(weight * scratch.pivots[0]),
        )


def whitened(choices: Choices) -> Whitening:
    """Raises `Unsuited` unless conflicts can bound these choices."""
    owners, objective = choices.owner[choices.owner != HARD], choices.objective
    if choices.is_reverse.any() or (np.diff(owners) == 0).any():
        raise Unsuited("some binaries have several rows, or two sides")
    if not np.vstack([choices.prices, choices.weights])[:, owners].all(axis=1).any():
        raise Unsuited("no price and no budget counts every release")
    width, ties = len(choices.columns), choices.equalities
    matrix, rows = objective.matrix(width).toarray(), choices.rows.matrix.toarray()
    white = whiten(matrix, objective.linear(width), ties.matrix.toarray(), -ties.offset, rows)
    if white.flat > 1 or white.linear.any() or white.flat == len(white.linear):
        raise Unsuited("its objective is flat in more than an intercept")
    return white


class PolyhedronTable:
    """`problem` is what the kernels search. The methods lead from its cells back to the choices.

    Raises:
        Unsuited: See `whitened`.
    """

    kernels, packet, has_guesses, sampled = CONFLICT_KERNELS, PolyhedronPacket, False, 12

    def __init__(self, choices: Choices) -> None:
        self.choices, white = choices, whitened(choices)
        rows, sizes, flat = choices.rows, abs(choices.rows.matrix), white.flat
        noise = sizes @ white.noise
        slopes, offsets = beyond_rounding(rows.matrix @ white.basis, noise), rows(white.origin)
        # The equalities mix the errors of all the variables that they tie.
        is_tied = abs(choices.equalities.matrix).sum(axis=0) > 0
        origin_noise = np.abs(white.origin) + np.linalg.norm(white.origin[is_tied]) * is_tied
        # A proof cancels the flat variable by scaling rows, so its slopes' errors pass to the rest.
        moves = slopes[:, :flat] != 0
        margin = ROW_MARGIN * (
            1 + (noise[:, :flat][moves] / abs(slopes[:, :flat][moves])).max(initial=1)
        )

        lengths, scales = np.linalg.norm(slopes[:, flat:], axis=1), np.ones(slopes.shape[1])
        scales[:flat] = _typical(lengths) / _typical(np.abs(slopes[:, :flat]).ravel())
        lengths = np.hypot(lengths, np.abs(slopes[:, :flat]) @ scales[:flat] / 3)
        lengths[lengths == 0] = 1.0
        scales[:flat] *= _STRETCH
        self._origin, self._basis = white.origin, white.basis * scales
        slopes, offsets = slopes * scales / lengths[:, None], offsets / lengths

        count, size = slopes.shape
        padding, width = (0, -count % PAIR), size + -size % LANES
        table = np.pad(np.c_[slopes, offsets], (padding, (0, 0)))
        charges = np.vstack([choices.prices, choices.weights]) * (1 - SUM_MARGIN)
        charges = np.pad(charges, ((0, 0), (0, 1)))[:, choices.owner]
        terms = choices.objective.magnitude(white.origin)
        self.problem = PolyhedronProblem(
            size,
            flat,
            width,
            _in_lines(np.pad(slopes, (padding, (0, width - size)))),
            _in_lines(table.reshape(-1, PAIR, size + 1).transpose(0, 2, 1)),
            np.pad(offsets, padding),
            np.pad(margin * (sizes @ origin_noise + np.abs(rows.offset)) / lengths, padding),
            np.pad(margin * np.linalg.norm(noise[:, flat:], axis=1) / lengths, padding),
            np.ascontiguousarray(np.pad(charges, ((0, 0), padding))),
            np.r_[math.inf, choices.budgets],
            charges[:, choices.owner != HARD].mean(axis=1),
            float(white.constant + choices.objective.constant - ROW_MARGIN * terms),
        )
        farthest = _HORIZON * _typical(np.abs(offsets)) ** 2
        self.horizon = self.problem.constant + float(choices.prices.sum()) + farthest

    def roots(self) -> Floats:
        sides = np.full(len(self.problem.offsets), HOLDS)
        sides[np.flatnonzero(self.choices.owner != HARD)] = FREE
        return np.r_[self.problem.constant, 0.0, 1.0, np.zeros(self.problem.size), sides][None]

    def decisions(self, cell: Floats, floor: float, cutoff: float) -> Decisions:
        kept, (near, released) = self._owners(cell, HOLDS), self.candidate(cell)
        return Decisions(kept, released, cutoff - floor, float(cell[BOUND]), near)

    def candidate(self, cell: Floats) -> tuple[Floats, Bools]:
        point = self._origin + self._basis @ cell[GUIDE : GUIDE + self.problem.size]
        return point, self._owners(cell, FAILS)

    def refitted(self, cell: Floats) -> None:
        """The point is the optimum of some of its rows already."""

    def descendants(
        self,
        cells: Floats,
        children: Callable[[Floats], Floats],
        width: int,
        random: np.random.Generator,
    ) -> float:
        """Knuth's estimate, from about `width` of each level. Large subtrees are likelier kept."""
        cells[:, WEIGHT], total = 1.0, 0.0
        while len(cells):
            sizes = cells[:, WEIGHT] * (cells[:, SHORTFALL] + 0.5) ** _GROWTH
            chances = (width * sizes / sizes.sum()).clip(float(len(cells) <= width), 1)
            is_kept = np.diff(np.floor(np.r_[0, chances].cumsum() + random.random())) > 0
            cells[:, WEIGHT] /= chances
            total += cells[is_kept, WEIGHT].sum()
            cells = children(cells[is_kept])
        return total

    def _owners(self, cell: Floats, side: float) -> Bools:
        sides = cell[GUIDE + self.problem.size :][: len(self.choices.owner)]
        return self.choices.owners_of(sides == side)


def _in_lines(numbers: Floats) -> Floats:
    flat = _aligned(numbers.size)
    flat[:] = numbers.ravel()
    return flat


def _typical(sizes: Floats) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
