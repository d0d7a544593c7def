"""A program as choices: each binary is kept, which is free, or released, at a price.

Keeping a binary enforces its *forward* rows, and releasing it enforces its *reverse* rows, if it
has any. A release also takes its weight from each budget. No price or weight is negative, so at
any point the best binaries are known: release those with a violated forward row, and no others.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._cells.cell_tolerances import BUDGET_MARGIN
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program

HARD = -1
"""The owner of a row that always holds."""

# Each budget adds a pass over the rows to every cell. More than this is logic, not budgets.
_MOST_BUDGETS = 8


class Unsuited(Exception):
    """The cell tree cannot take the program. The message says why, as a clause."""


@dataclass(frozen=True, eq=False)
class Choices:
    """Minimise `objective(w) + prices @ released`, where `weights @ released <= budgets`.

    Attributes:
        columns: The program's continuous variables, which are `w`.
        binaries: The program's binaries.
        kept_value: The value of each binary while it is kept.
        rows: Each is `<= 0` while it is enforced. They are in order of their owners, hard rows
            last, and the bounds of `w` are among them.
        owner: For each row, its binary's place in `binaries`, or `HARD`.
        is_reverse: Whether it is the release of its owner that enforces a row.
        limited: For a hard row that states a step's M, that step's owner; for any other, `HARD`.
        equalities: Each is 0.
        quota: If not 0, the one budget is a count that has to be used up. Releases are then free,
            so a point with fewer is made up to it.
    """

    program: Program
    columns: Ints
    binaries: Ints
    kept_value: Floats
    objective: Quadratic
    prices: Floats
    weights: Floats
    budgets: Floats
    rows: Affine
    owner: Ints
    is_reverse: Bools
    limited: Ints
    equalities: Affine
    quota: int

    @staticmethod
    def of(program: Program) -> Choices:
        """Raises `Unsuited`."""
        _check_kinds(program)
        columns, binaries = np.flatnonzero(~program.integer), np.flatnonzero(program.integer)
        on_binaries, plain = _split_rows(program, columns, binaries)
        objective, width = program.objective, program.width
        costs = (objective.linear(width) + objective.matrix(width).diagonal())[binaries]
        steps = program.steps
        kept_value = 1.0 * ~np.isin(binaries, steps.indicator[~steps.negated])
        quota = 0 if costs.any() else _quota(on_binaries, kept_value)
        budget_rows = _budget_rows(on_binaries, kept_value, quota)
        kept_value = _free_values(np.vstack([costs, budget_rows.matrix.toarray()]), kept_value)
        toward_release = 1 - 2 * kept_value
        weights = budget_rows.matrix.toarray() * toward_release
        budgets = -budget_rows(kept_value) + BUDGET_MARGIN * budget_rows.magnitude(kept_value)

        x = Affine(steps.x.matrix[:, columns], steps.x.offset)
        owner = binaries.searchsorted(steps.indicator)
        is_reverse = steps.negated != (kept_value[owner] == 1)
        needed = np.flatnonzero(~_is_idle(x, owner, is_reverse, len(binaries)))
        needed = needed[np.argsort(owner[needed], kind="stable")]
        binds = steps.x.largest(program.lower, program.upper) > steps.big_m
        hard = Affine.stack(
            [_sides(plain[plain.lower < plain.upper]), _less(x[binds], steps.big_m[binds])]
        )
        tied = plain[plain.lower == plain.upper]
        at_kept = np.zeros(width)
        at_kept[binaries] = kept_value
        embedding = Affine.variables(columns, width).matrix.T.tocsr()
        return Choices(
            program,
            columns,
            binaries,
            kept_value,
            objective.after(Affine(embedding, at_kept)),
            costs * toward_release,
            weights,
            budgets,
            Affine.stack([x[needed], hard]),
            np.r_[owner[needed], np.full(len(hard), HARD)],
            np.r_[is_reverse[needed], np.zeros(len(hard), bool)],
            np.r_[np.full(len(needed) + len(hard) - binds.sum(), HARD), owner[binds]],
            Affine(tied.matrix, -tied.upper),
            quota,
        )

    @property
    def is_forward(self) -> Bools:
        return (self.owner != HARD) & ~self.is_reverse

    def owners_of(self, rows: Bools) -> Bools:
        """Which binaries have a forward row among `rows`."""
        found = np.zeros(len(self.binaries), bool)
        found[self.owner[rows & self.is_forward]] = True
        return found

    def enforced(self, kept: Bools, released: Bools) -> Bools:
        """The rows that hold once these binaries are decided."""
        by_owner = np.r_[kept, True][self.owner], np.r_[released, True][self.owner]
        return np.where(self.is_reverse, by_owner[1], by_owner[0])

    def point(self, w: Floats, released: Bools) -> Floats:
        """The program's variables."""
        point = np.zeros(self.program.width)
        point[self.columns] = w
        released = released | (np.cumsum(~released) <= self.quota - released.sum())
        point[self.binaries] = np.where(released, 1 - self.kept_value, self.kept_value)
        return point.clip(self.program.lower, self.program.upper)


def _check_kinds(program: Program) -> None:
    objective, integer = program.objective, program.integer
    if program.quadratics or len(program.cones) or program.lifts:
        raise Unsuited("it has quadratic constraints or cones")
    if (integer & ~program.binary).any():
        raise Unsuited("it has general integers")
    if (program.lower == program.upper)[integer].any():
        raise Unsuited("a binary is fixed")
    if not len(program.steps) or not integer[program.steps.indicator].all():
        raise Unsuited("it has no steps on binaries")
    if integer[objective.coupled_columns].any():
        raise Unsuited("its objective multiplies a binary by another variable")
    if integer[program.steps.x.matrix.indices].any():
        raise Unsuited("a step's row has a binary in it")


def _split_rows(program: Program, columns: Ints, binaries: Ints) -> tuple[LinearRows, LinearRows]:
    """The rows on binaries, and the rows and bounds on the rest."""
    rows = program.rows
    on_binaries, on_columns = rows.matrix[:, binaries], rows.matrix[:, columns]
    has_binary = np.diff(on_binaries.indptr) > 0
    if (has_binary & (np.diff(on_columns.indptr) > 0)).any():
        raise Unsuited("a row that is no step has both binary and continuous variables")
    identity = sp.csr_array(sp.identity(len(columns)))
    bounds = LinearRows(identity, program.lower[columns], program.upper[columns])
    plain = LinearRows(on_columns, rows.lower, rows.upper)[~has_binary]
    logic = LinearRows(on_binaries, rows.lower, rows.upper)[has_binary]
    return logic, LinearRows.stack([plain, bounds])


def _quota(rows: LinearRows, kept_value: Floats) -> int:
    """How many are released, if the one row on the binaries says just that; and otherwise 0."""
    if len(rows) != 1 or rows.lower[0] != rows.upper[0]:
        return 0
    weights = rows.matrix.toarray()[0] * (1 - 2 * kept_value)
    if (weights != weights[0]).any():
        return 0
    count = float((rows.upper - rows.matrix @ kept_value)[0] / weights[0])
    return round(count) if abs(count - round(count)) <= BUDGET_MARGIN * count else 0


def _budget_rows(rows: LinearRows, kept_value: Floats, quota: int) -> Affine:
    """The sides of the rows on binaries that can bind. Of a quota, that is the upper limit."""
    sides, count = _sides(rows), len(kept_value)
    if quota:
        return sides[sides(kept_value) < 0]
    sides = sides[sides.largest(np.zeros(count), np.ones(count)) > 0]
    if len(sides) > _MOST_BUDGETS:
        raise Unsuited(f"it has over {_MOST_BUDGETS} rows on its binaries")
    return sides


def _free_values(charges: Floats, otherwise: Floats) -> Floats:
    """The value of each binary that is no worse in any row of `charges`."""
    rising, falling = (charges > 0).any(axis=0), (charges < 0).any(axis=0)
    if (rising & falling).any():
        raise Unsuited("its rows on binaries are not budgets that only a release uses up")
    return np.where(rising | falling, falling, otherwise)


def _is_idle(x: Affine, owner: Ints, is_reverse: Bools, count: int) -> Bools:
    """The reverse rows that hold whenever a release is needed, as `-x <= 0` does beside `x`."""
    forward_rows = np.bincount(owner[~is_reverse], minlength=count)
    forward = np.zeros(count, int)
    forward[owner[~is_reverse]] = np.flatnonzero(~is_reverse)
    is_idle = is_reverse & (forward_rows[owner] == 0)
    paired = np.flatnonzero(is_reverse & (forward_rows[owner] == 1))
    sums = x[paired] + x[forward[owner[paired]]]
    is_idle[paired] = (abs(sums.matrix).sum(axis=1) == 0) & (sums.offset <= 0)
    return is_idle


def _sides(rows: LinearRows) -> Affine:
    """Each finite side, as a row `<= 0`."""
    below, above = rows[np.isfinite(rows.upper)], rows[np.isfinite(rows.lower)]
    return Affine.stack([Affine(below.matrix, -below.upper), Affine(-above.matrix, above.lower)])


def _less(rows: Affine, amounts: Floats) -> Affine:
    return Affine(rows.matrix, rows.offset - amounts)
