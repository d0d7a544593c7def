"""Units for a matrix's columns that bring its entries to one size, whatever units it came in."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.graph import component_labels

_SWEEPS = 4
# A sweep at a small power moves a unit far, which a sweep at the last power could not.
_POWERS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2)
# A power of anything smaller is lost beside 1, and is kept from underflowing.
_LEAST_LOG = -100.0
# Of more entries than this, about so many for each row and column tell as much as all.
_MANY_ENTRIES, _ENTRIES_PER_LINE = 500_000, 40


def equilibrated(rows: Ints, columns: Ints, values: Floats, width: int) -> tuple[Floats, Ints]:
    """The columns' units, and labels for the groups of columns that the rows connect.

    Only ratios within a group mean anything. The start makes the entries of a spanning tree equal
    to 1, which undoes any scaling of the rows and columns exactly. Geometric means then even out
    the rest, and means of rising powers take away the pull of entries that are next to 0.
    """
    height = int(rows.max(initial=-1)) + 1
    if len(values) > _MANY_ENTRIES:
        kept = _thinned(rows, columns)
        rows, columns, values = rows[kept], columns[kept], values[kept]
    logs = np.log(np.abs(values))
    labels = component_labels(width + height, columns, width + rows)
    units = _along_a_tree(columns, width + rows, logs, labels)[:width]
    in_row = np.bincount(rows, minlength=height).clip(1)
    in_column = np.bincount(columns, minlength=width).clip(1)

    def centred_terms() -> Floats:
        terms = logs + units[columns]
        return terms - (np.bincount(rows, terms, height) / in_row)[rows]

    for _ in range(_SWEEPS):
        units -= np.bincount(columns, centred_terms(), width) / in_column
    for power in _POWERS:
        shares = np.exp(power * centred_terms().clip(_LEAST_LOG, -_LEAST_LOG))
        for _ in range(_SWEEPS):
            shares /= (np.bincount(rows, shares, height) / in_row)[rows]
            means = np.bincount(columns, shares, width) / in_column
            means[means == 0] = 1
            shares /= means[columns]
            units -= np.log(means) / power
    groups = np.unique(labels[:width], return_inverse=True)[1]
    units -= (np.bincount(groups, units) / np.bincount(groups))[groups]
    return np.exp(units), groups


def _thinned(rows: Ints, columns: Ints) -> Ints:
    """A fixed sample of the entries. One in a short row or a short column always stays."""
    draws = np.random.default_rng(0).random(len(rows), np.float32) / _ENTRIES_PER_LINE
    in_row, in_column = (np.bincount(line).astype(np.float32)[line] for line in (rows, columns))
    return np.flatnonzero(draws * np.minimum(in_row, in_column) < 1)


def _along_a_tree(first: Ints, second: Ints, logs: Floats, labels: Ints) -> Floats:
    """A number for each node, such that `second`'s is `first`'s plus `logs` on a spanning tree."""
    root, heads = len(labels), np.unique(labels, return_index=True)[1]
    tails, tips = np.r_[first, np.full(len(heads), root)], np.r_[second, heads]
    graph = sp.csr_array((np.ones(len(tails)), (tails, tips)), (root + 1, root + 1))
    parent = breadth_first_order(graph, root, directed=False)[1]
    parent[root] = root
    rise = np.zeros(root + 1)
    down, up = parent[second] == first, parent[first] == second
    rise[second[down]], rise[first[up]] = logs[down], -logs[up]
    while (parent != root).any():
        rise, parent = rise + rise[parent], parent[parent]
    return rise
