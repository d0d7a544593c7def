"""Plain rows, steps and bounds in one form, in which they can be added to each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, entry_rows, no_ints
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._model.transformation import Transformation

NONE = -1


@dataclass(frozen=True, eq=False)
class Relinking(Transformation):
    """A program in the same columns, whose steps say more directly what each indicator forces.

    Attributes:
        spelling: What was seen through, in words for the user.
        columns: The variables that stood between a row and its indicator.
        replaced: The labels of the steps that have gone, or that now have another row.
        made: The labels of the new steps. One that replaces a step takes over its label.
        parents: For each of those, the label of the step that it came from.
    """

    spelling: str
    columns: Ints
    replaced: Ints
    made: Ints
    parents: Ints

    def restore_sizes(self, sizes: Floats) -> Floats:
        """The sizes of the variables, with those of the ones that `restore` computes filled in."""
        return sizes


@dataclass(frozen=True, eq=False)
class CaseRows:
    """Row `i` is `matrix[i] @ v <= limits[i, z]`, where `z` is the value of its indicator.

    A plain row has the indicator `NONE` and two equal limits. `label` is that of the step that a
    row came from, and `position` the place in the program of its plain row; either may be `NONE`.
    """

    matrix: sp.csr_array
    limits: Floats
    indicator: Ints
    label: Ints
    position: Ints

    @staticmethod
    def plain(matrix: sp.csr_array, limit: Floats, position: Ints | None = None) -> CaseRows:
        none = np.full(len(limit), NONE)
        position = none if position is None else position
        return CaseRows(matrix, np.column_stack([limit, limit]), none, none, position)[
            np.isfinite(limit)
        ]

    @staticmethod
    def using(program: Program, chosen: Bools) -> CaseRows:
        """Each side of every row and step that holds one of the `chosen` variables."""
        position = np.flatnonzero(holds_any(program.rows.matrix, chosen))
        rows = program.rows[position]
        steps = program.steps[holds_any(program.steps.x.matrix, chosen)]
        strict, loose = -steps.x.offset, steps.big_m - steps.x.offset
        limits = np.where(steps.negated, [loose, strict], [strict, loose]).T
        none = np.full(len(steps), NONE)
        return CaseRows.stack(
            [
                CaseRows.plain(rows.matrix, rows.upper, position),
                CaseRows.plain(-rows.matrix, -rows.lower, position),
                CaseRows(steps.x.matrix, limits, steps.indicator, steps.label, none),
            ]
        )

    @staticmethod
    def bounds(columns: Ints, lower: Floats, upper: Floats) -> CaseRows:
        matrix = Affine.variables(columns, len(lower)).matrix
        sides = CaseRows.plain(matrix, upper[columns]), CaseRows.plain(-matrix, -lower[columns])
        return CaseRows.stack(sides)

    @staticmethod
    def stack(parts: Sequence[CaseRows]) -> CaseRows:
        arrays = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(CaseRows)[1:])
        return CaseRows(sp.vstack([part.matrix for part in parts], format="csr"), *arrays)

    def __len__(self) -> int:
        return len(self.indicator)

    def __getitem__(self, rows: Ints | Bools) -> CaseRows:
        return CaseRows(*(getattr(self, f.name)[rows] for f in fields(self)))

    @property
    def body(self) -> Affine:
        return Affine(self.matrix, np.zeros(len(self)))

    @property
    def lengths(self) -> Ints:
        return np.diff(self.matrix.indptr)

    def can_fail(self, program: Program) -> Bools:
        """Whether the variables' bounds leave each row anything to say."""
        return self.body.largest(program.lower, program.upper) > self.limits.min(axis=1)

    def limits_at(self, point: Floats) -> Floats:
        """Between the two limits where the indicator is fractional."""
        z = np.where(self.indicator == NONE, 0.0, point[self.indicator]).clip(0, 1)
        weights = np.c_[1 - z, z]
        return (weights * np.where(weights > 0, self.limits, 0.0)).sum(axis=1)

    def without_own_indicators(self) -> CaseRows:
        """The same rows, with each one's term in its indicator moved into its limits."""
        row = entry_rows(self.matrix)
        own = self.matrix.indices == self.indicator[row]
        matrix, limits = self.matrix.copy(), self.limits.copy()
        limits[row[own], 1] -= matrix.data[own]
        matrix.data[own] = 0
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix, limits=limits)


def holds_any(matrix: sp.csr_array, chosen: Bools) -> Bools:
    """The rows that have an entry in one of the `chosen` columns."""
    return np.diff(matrix[:, np.flatnonzero(chosen)].indptr) > 0


def relinked(
    program: Program, old: CaseRows | None, new: CaseRows, unused: Ints, first_label: int
) -> tuple[Program, Ints, Ints, Ints]:
    """The program with `new` rows for `old` ones, and with the `unused` variables fixed at 0.

    Also returns the labels that were replaced, those that were made, and the parents of these.
    Labels that are new start at `first_label`.
    """
    gone_rows, replaced = no_ints(), no_ints()
    if old is not None:
        gone_rows, replaced = old.position, np.unique(old.label[old.label != NONE])
    new = new.without_own_indicators()
    # A row without variables has no units: it only says in which case it fails.
    new = replace(
        new, limits=np.where(new.lengths[:, None] > 0, new.limits, -1.0 * (new.limits < 0))
    )
    is_step = new.limits[:, 0] != new.limits[:, 1]
    plain, cases = new[~is_step], new[is_step]
    rows = [
        program.rows[~np.isin(np.arange(len(program.rows)), gone_rows)],
        LinearRows.between(-np.inf, plain.body, plain.limits[:, 0]),
    ]

    inherits = np.zeros(len(cases), dtype=bool)
    inherits[np.unique(cases.label, return_index=True)[1]] = True
    inherits &= np.isin(cases.label, replaced)
    made = np.where(inherits, cases.label, first_label + np.cumsum(~inherits) - 1)
    strict, loose = cases.limits.min(axis=1), cases.limits.max(axis=1)
    negated = cases.limits[:, 1] < cases.limits[:, 0]
    added = Steps(Affine(cases.matrix, -strict), cases.indicator, negated, loose - strict, made)
    steps = Steps.stack([program.steps[~np.isin(program.steps.label, replaced)], added])

    lower, upper = program.lower.copy(), program.upper.copy()
    lower[unused] = upper[unused] = 0.0
    steps = steps[steps.label.argsort()]
    changed = replace(program, lower=lower, upper=upper, rows=LinearRows.stack(rows), steps=steps)
    return changed, replaced, made, cases.label
