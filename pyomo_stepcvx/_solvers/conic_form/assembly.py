"""Collect rows as plain triplets. A SciPy matrix for each part would cost more than a solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats, Ints, entry_rows, no_floats, no_ints
from pyomo_stepcvx._solvers.conic_form.cone_blocks import Block, Kind, rotate


@dataclass(frozen=True, eq=False)
class Terms:
    """Entries of a sparse matrix. Those in one position add up."""

    rows: Ints
    columns: Ints
    values: Floats

    @staticmethod
    def of(matrix: sp.csr_array, first_column: int = 0) -> Terms:
        return Terms(entry_rows(matrix), first_column + matrix.indices, matrix.data)

    @staticmethod
    def dense(matrix: Floats, columns: Ints) -> Terms:
        row, column = np.nonzero(matrix)
        return Terms(row, columns[column], matrix[row, column])

    @staticmethod
    def each(columns: Ints, value: float = 1.0) -> Terms:
        """One row for each column."""
        return Terms(np.arange(columns.size), columns.ravel(), np.full(columns.size, float(value)))

    @staticmethod
    def joined(parts: Sequence[Terms]) -> Terms:
        return Terms(
            np.concatenate([no_ints(), *(part.rows for part in parts)]),
            np.concatenate([no_ints(), *(part.columns for part in parts)]),
            np.concatenate([no_floats(), *(part.values for part in parts)]),
        )

    def __add__(self, other: Terms) -> Terms:
        return Terms.joined([self, other])

    def moved(self, rows: Ints) -> Terms:
        """With row `i` moved to `rows[i]`."""
        return Terms(rows[self.rows], self.columns, self.values)

    def picked(self, rows: Ints, factors: Floats) -> Terms:
        """The sorted, distinct `rows`, renumbered from 0, each times its entry in `factors`."""
        position = np.full(len(factors), -1)
        position[rows] = np.arange(len(rows))
        kept = position[self.rows] >= 0
        source = self.rows[kept]
        return Terms(position[source], self.columns[kept], self.values[kept] * factors[source])


class Assembly:
    """Constraints `terms @ x + offset ∈ cone`, added block by block."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.height = 0
        self.blocks: list[Block] = []
        self._terms: list[Terms] = []
        self._offsets = [no_floats()]

    def new_columns(self, count: int) -> Ints:
        self.width += count
        return np.arange(self.width - count, self.width)

    def add(self, kind: Kind, terms: Terms, offset: Floats, sizes: Ints | None = None) -> Block:
        rows = slice(self.height, self.height + len(offset))
        block = Block(kind, rows, no_ints() if sizes is None else sizes)
        if len(offset):
            self.blocks.append(block)
            self._terms.append(Terms(terms.rows + self.height, terms.columns, terms.values))
            self._offsets.append(offset)
            self.height = rows.stop
        return block

    def add_rotated(self, terms: Terms, offset: Floats, sizes: Ints) -> Block:
        """Cones `(t, r, w)` with `tr >= |w|²`, as the plain cones that `rotate` gives."""
        starts = np.cumsum(sizes) - sizes
        partner = np.zeros(len(offset), dtype=np.intp)
        partner[starts], partner[starts + 1] = 1, -1
        step = partner[terms.rows]
        head = step != 0
        own = Terms(terms.rows, terms.columns, terms.values * np.where(head, step / 2, 1))
        crossed = Terms((terms.rows + step)[head], terms.columns[head], terms.values[head] / 2)
        return self.add(Kind.SECOND_ORDER, own + crossed, rotate(offset, starts), sizes)

    def finish(self) -> tuple[Terms, Floats]:
        return Terms.joined(self._terms), np.concatenate(self._offsets)
