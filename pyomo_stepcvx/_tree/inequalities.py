"""A program's constraints as rows `a'v + g'z + b <= 0` in continuous `v` and binary `z`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints
from pyomo_stepcvx._model.program import LinearRows, Program


@dataclass(frozen=True, eq=False)
class Inequalities:
    """The rows `continuous @ v + binary @ z + offset <= 0`.

    Attributes:
        literal: For a step, `2j` if `z[j]` releases it and `2j + 1` if `1 - z[j]` does; else -1.
        depth: How far below 0 each row can go; infinite if that is not known.
        height: For a step, its big-M; infinite if it has none.
        implied: Whether the bounds of the variables keep the row below its height.
    """

    continuous: Floats
    binary: sp.csr_array
    offset: Floats
    literal: Ints
    depth: Floats
    height: Floats
    implied: Bools

    @staticmethod
    def linear(continuous: Floats, binary: sp.csr_array, offset: Floats) -> Inequalities:
        count, unknown = len(offset), np.full(len(offset), np.inf)
        no_literal, never = np.full(count, -1), np.zeros(count, dtype=bool)
        return Inequalities(continuous, binary, offset, no_literal, unknown, unknown, never)

    @staticmethod
    def stack(parts: Sequence[Inequalities]) -> Inequalities:
        arrays = [[getattr(part, f.name) for part in parts] for f in fields(Inequalities)]
        binary = sp.csr_array(sp.vstack(arrays[1], format="csr"))
        return Inequalities(np.vstack(arrays[0]), binary, *map(np.concatenate, arrays[2:]))

    def __getitem__(self, rows: Bools | Ints) -> Inequalities:
        return Inequalities(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.offset)

    def divided(self, lengths: Floats) -> Inequalities:
        return replace(
            self,
            continuous=self.continuous / lengths[:, None],
            binary=Affine(self.binary, self.offset).scaled(1 / lengths).matrix,
            offset=self.offset / lengths,
            depth=self.depth / lengths,
            height=self.height / lengths,
        )

    def literals(self) -> Affine:
        """Each step's literal, as a function of `z`."""
        return Affine.variables(self.literal >> 1, self.binary.shape[1], self.literal & 1 == 1)


def continuous_columns(program: Program) -> Ints:
    """The continuous variables, and the binaries that need a continuous copy.

    A binary needs one if it is multiplied in the objective, is in a constraint's squares or in a
    cone, or is a term of a step's row.
    """
    objective, needed = program.objective, ~program.integer
    needed[objective.coupled_columns] = True
    needed[program.steps.x.matrix.indices] = True
    needed[program.cones.entries.matrix.indices] = True
    for quadratic in program.quadratics:
        needed[quadratic.rows] = True
    return np.flatnonzero(needed)


def split_constraints(program: Program) -> tuple[Inequalities, Affine]:
    """The inequalities, and the equalities without binaries, in the continuous columns."""
    columns, binaries = continuous_columns(program), np.flatnonzero(program.integer)
    lower, upper, steps = program.lower, program.upper, program.steps
    bounds = LinearRows.between(
        lower[columns], Affine.variables(columns, program.width), upper[columns]
    )
    count = len(program.rows)
    rows = LinearRows.stack([program.rows, bounds])
    # A bound acts on a binary's copy, and any other row on the binary itself.
    on_binaries = rows.body.scaled((np.arange(len(rows)) < count) * 1.0).matrix[:, binaries]
    on_continuous = rows.matrix[:, columns].toarray()
    on_continuous[:count, program.integer[columns]] = 0
    equal = (rows.lower == rows.upper) & (np.diff(on_binaries.indptr) == 0)
    equal &= on_continuous.any(axis=1)

    parts = []
    for sign, side in ((1, rows.upper), (-1, rows.lower)):
        kept = np.isfinite(side) & ~equal
        body = Affine(sign * rows.matrix[kept], -sign * side[kept])
        part = Inequalities.linear(
            sign * on_continuous[kept], sign * on_binaries[kept], body.offset
        )
        parts.append(replace(part, depth=-body.smallest(lower, upper)))
    copied = np.flatnonzero(program.integer[columns])
    originals = Affine.variables(binaries.searchsorted(columns[copied]), len(binaries))
    for sign in (1, -1):
        copies = sign * np.eye(len(columns))[copied]
        parts.append(Inequalities.linear(copies, -sign * originals.matrix, originals.offset))
    parts.append(
        Inequalities(
            steps.x.matrix[:, columns].toarray(),
            sp.csr_array((len(steps), len(binaries))),
            steps.x.offset,
            2 * binaries.searchsorted(steps.indicator) + steps.negated,
            -steps.x.smallest(lower, upper),
            steps.big_m,
            steps.x.largest(lower, upper) <= steps.big_m,
        )
    )
    equalities = Affine(sp.csr_array(on_continuous[equal]), -rows.upper[equal])
    return Inequalities.stack(parts), equalities
