"""Steps that differ only in their constants: `a'w + h <= 0` for heights `h₁ >= h₂ >= ...`.

If a budget cannot release the first `k + 1`, the row holds at `h_{k+1}` whatever happens. The rungs
above that get ordered binaries `u₁ >= u₂ >= ...`, each at most its step's literal, and one row

    a'w + h₁ - Σ (h_j - h_{j+1}) u_j <= 0.

This is the extended formulation of Luedtke, Ahmed and Nemhauser, "An integer programming approach
for linear programs with probabilistic constraints" (2010).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, entry_rows, no_ints
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED
from pyomo_stepcvx._presolve.chance.allowances import allowances, with_smaller_m
from pyomo_stepcvx._presolve.far_sides import FAR_SIDE

LADDERS = "ladders"
"""The name that `methods` takes."""

# A solver's own cuts find what a shorter ladder says.
_LEAST_RUNGS = 3
_ENTRIES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Rungs:
    """Steps whose rows are positive multiples of each other, ladder by ladder and worst first.

    Attributes:
        step: The position of each among the program's steps.
        ladder: A number that the rungs of one ladder share. It does not decrease.
        length: What the row is divided by, to have its ladder's slopes.
        height: Its constant after that.
    """

    step: Ints
    ladder: Ints
    length: Floats
    height: Floats

    @staticmethod
    def of(steps: Steps) -> Rungs:
        step, leader, length = _multiples(steps.x.matrix)
        height = steps.x.offset[step] / length
        return Rungs(step, leader, length, height)[np.lexsort((-height, leader))]

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, chosen: Ints | Bools) -> Rungs:
        return Rungs(*(a[chosen] for a in (self.step, self.ladder, self.length, self.height)))

    @property
    def is_top(self) -> Bools:
        return np.diff(self.ladder, prepend=-1) != 0

    @property
    def number(self) -> Ints:
        """Of each rung's ladder, counting from 0."""
        return np.cumsum(self.is_top) - 1

    def running_sums(self, values: Floats) -> Floats:
        sums = np.cumsum(values)
        return sums - (sums - values)[self.is_top][self.number]

    def greatest(self, values: Floats) -> Floats:
        """For each rung, the greatest of the values in its ladder."""
        return np.maximum.reduceat(values, np.flatnonzero(self.is_top))[self.number]

    def in_long_ladders(self) -> Rungs:
        return self[np.bincount(self.number)[self.number] >= _LEAST_RUNGS]


def cut_ladders(program: Program) -> Transformation | None:
    """Each ladder ends where a budget runs out. That rung is a plain row, and those below it go."""
    steps = program.steps
    if not (budgets := allowances(program)) or not len(rungs := Rungs.of(steps)):
        return None
    # A scenario with two rungs in a ladder is paid for once.
    literal = 2 * steps.indicator[rungs.step].astype(np.int64) + steps.negated[rungs.step]
    is_new = np.zeros(len(rungs), dtype=bool)
    is_new[np.unique(rungs.number * 2 * program.width + literal, return_index=True)[1]] = True
    holds = np.zeros(len(rungs), dtype=bool)
    for budget in budgets:
        holds |= rungs.running_sums(budget.weights[rungs.step] * is_new) > budget.allowed
    if not holds.any():
        return None
    floor = rungs.greatest(np.where(holds, rungs.height, -np.inf))
    big_m, stated = np.full(len(steps), np.inf), np.zeros(len(steps), dtype=bool)
    big_m[rungs.step] = beyond_rounding(rungs.height - floor, np.abs(rungs.height)) * rungs.length
    stated[rungs.step[holds & (rungs.running_sums(1 * holds) == 1)]] = True
    return Transformation(program, with_smaller_m(program, big_m, stated))


@dataclass(frozen=True, eq=False)
class LadderForm(Transformation):
    """The extended formulation, with a binary for each of the `rungs` after the last variable."""

    rungs: Rungs

    @staticmethod
    def of(original: Program, deepest: float = FAR_SIDE) -> LadderForm | None:
        """A ladder ends at the best bound that any of its steps' M gives, so it needs no budget."""
        steps = original.steps
        rungs = Rungs.of(steps)
        rungs = rungs[original.binary[steps.indicator[rungs.step]]].in_long_ladders()
        if not len(rungs):
            return None
        floor = rungs.greatest(rungs.height - steps.big_m[rungs.step] / rungs.length)
        depth = (rungs.greatest(rungs.height) - floor) * rungs.greatest(rungs.length)
        replaced = rungs.step[is_near := depth < deepest]
        is_needed = is_near & ((rungs.height > floor) | rungs.is_top)
        if not len(rungs := rungs[is_needed]):
            return None
        program = original.with_variables(np.zeros(len(rungs)), np.ones(len(rungs)))
        program = replace(
            program,
            integer=np.r_[original.integer, np.ones(len(rungs), dtype=bool)],
            rows=LinearRows.stack([program.rows, _rows(program, rungs, floor[is_needed])]),
            steps=program.steps[np.delete(np.arange(len(steps)), replaced)],
        )
        return LadderForm(original, program, rungs)

    def restore(self, point: Floats) -> Floats:
        return point[: self.original.width]

    def extended(self, point: Floats) -> Floats:
        """A point of the original, with each ladder released as far down as its steps are."""
        is_enforced = self.original.steps.literals(point)[self.rungs.step] < 0.5
        return np.r_[point, self.rungs.running_sums(1 * is_enforced) == 0]


def _rows(program: Program, rungs: Rungs, floor: Floats) -> LinearRows:
    """Each ladder's row in the units of its top step, then `u <= literal`, then the order."""
    width, is_top, number = program.width, rungs.is_top, rungs.number
    columns = np.arange(width - len(rungs), width)
    below = np.where(np.roll(is_top, -1), floor, np.roll(rungs.height, -1))
    drops = (rungs.height - below) * rungs.length[is_top][number]
    relief = sp.csr_array((-drops, (number, columns)), (number[-1] + 1, width))
    relief.eliminate_zeros()
    u, lower = Affine.variables(columns, width), np.flatnonzero(~is_top)
    parts = [
        program.steps.x[rungs.step[is_top]] + Affine(relief, np.zeros(relief.shape[0])),
        u + -program.steps.literals[rungs.step],
        u[lower] + -u[lower - 1],
    ]
    return LinearRows.nonpositive(Affine.stack(parts))


def _multiples(matrix: sp.csr_array) -> tuple[Ints, Ints, Floats]:
    """The rows that have a positive multiple, one such row for each, and their lengths.

    A random projection proposes the groups, and a comparison of every entry decides.
    """
    counts = np.diff(matrix.indptr)
    if len(rows := np.flatnonzero(counts)) < 2:
        return no_ints(), no_ints(), np.zeros(0)
    lengths = np.ones(len(counts))
    lengths[rows] = np.abs(matrix.data[matrix.indptr[rows]])
    keys = (matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1]) / lengths)[rows]
    order = np.argsort(keys, kind="stable")
    rows, keys = rows[order], keys[order]
    is_first = np.r_[True, np.diff(keys) > INHERITED * (1 + np.abs(keys[1:]))]
    leaders = rows[is_first][np.cumsum(is_first) - 1]
    chosen = ~(is_first & np.roll(is_first, -1)) & (counts[rows] == counts[leaders])
    rows, leaders = rows[chosen], leaders[chosen]
    same = np.ones(len(rows), dtype=bool)
    # A run at a time, since the copies would be several times the matrix.
    for run in np.array_split(np.arange(len(rows)), 1 + matrix.nnz // _ENTRIES_AT_ONCE):
        own, theirs = matrix[rows[run]], matrix[leaders[run]]
        ratios = lengths[rows[run]] / lengths[leaders[run]]
        expected = theirs.data * np.repeat(ratios, counts[rows[run]])
        differs = np.abs(own.data - expected) > CANCELLED * np.abs(expected)
        same[run[entry_rows(own)[differs | (own.indices != theirs.indices)]]] = False
    return rows[same], leaders[same], lengths[rows[same]]
