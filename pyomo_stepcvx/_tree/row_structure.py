"""What the rows' pattern says: how deep each can go, and which binaries only ever release."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._tree.inequalities import Inequalities
from pyomo_stepcvx._tree.kernels.records import BUDGET, ORDINARY, UNPRICED
from pyomo_stepcvx._tree.tree_tolerances import DEPENDENT, PARALLEL_DIGITS, SATISFIED


def rounded_down(rows: Inequalities) -> Inequalities:
    """Rows that count binaries get a whole number for their side."""
    fractional = np.abs(np.abs(rows.binary.data) - 1) > CANCELLED
    counts = np.bincount(entry_rows(rows.binary), fractional, len(rows)) == 0
    counts &= np.diff(rows.binary.indptr) > 0
    whole = np.ceil(rows.offset - SATISFIED * (1 + np.abs(rows.offset)))
    return replace(rows, offset=np.where(counts, whole, rows.offset))


def _directions(rows: Inequalities, count: int) -> Iterator[tuple[bytes, bytes]]:
    """For each of the first rows, a key for its direction, and one for the opposite."""
    slopes = rows.continuous[:count]
    # An entry next to zero is kept, since its variable may have no bound.
    rounded = slopes.round(PARALLEL_DIGITS)
    for direction in np.where(rounded == 0, slopes.astype(np.float32), rounded):
        yield (direction + 0.0).tobytes(), (0.0 - direction).tobytes()


def depths(rows: Inequalities, count: int) -> Floats:
    """A row is no deeper than an opposite one allows, if that holds whenever the row does."""
    keys, plain = list(_directions(rows, count)), np.diff(rows.binary.indptr) == 0
    highest: dict[tuple[bytes, int], float] = {}
    for i in np.flatnonzero(plain[:count]):
        key = keys[i][0], rows.literal[i]
        highest[key] = max(highest.get(key, -math.inf), rows.offset[i])
    depth = rows.depth.copy()
    for i in np.flatnonzero(plain[:count]):
        opposite = max(
            highest.get((keys[i][1], owner), -math.inf) for owner in (-1, rows.literal[i])
        )
        depth[i] = min(depth[i], -opposite - rows.offset[i])
    depth[count:], depth[~plain] = math.inf, math.inf
    return depth


def monotone_binaries(rows: Inequalities, cost: Floats, count: int) -> tuple[Bools, Ints]:
    """The binaries whose price is always positive, and each row's role in that."""
    binary, row = rows.binary, entry_rows(rows.binary)
    steps = np.flatnonzero(rows.literal >= 0)
    keys = list(_directions(rows, count))
    # The second side of a two-sided row adds nothing to the bound while its price is positive.
    first_sides = {(keys[i][0], rows.literal[i]): rows.offset[i] for i in steps}
    monotone = cost >= 0
    for i in steps[rows.literal[steps] & 1 == 1]:
        first = first_sides.get((keys[i][1], rows.literal[i] - 1), math.inf)
        monotone[rows.literal[i] >> 1] &= (
            first + rows.offset[i] <= DEPENDENT * abs(first) < math.inf
        )
    monotone[binary.indices[row < count]] = False

    # "Exactly k" is as good as "at most k" for the bound, if nothing is lost by releasing more.
    role = np.full(len(rows), ORDINARY, dtype=np.int64)
    entries = [slice(*binary.indptr[i : i + 2]) for i in range(count, len(rows))]
    budgets = {
        (binary.indices[at].tobytes(), (-binary.data[at]).tobytes())
        for at in entries
        if (binary.data[at] > 0).all()
    }
    for i, at in enumerate(entries, count):
        members = binary.indices[at]
        if (members.tobytes(), binary.data[at].tobytes()) in budgets and monotone[members].all():
            role[i] = ORDINARY if cost[members].any() else UNPRICED
    monotone[binary.indices[(binary.data < 0) & (role[row] != UNPRICED)]] = False

    unpriced = monotone & (cost == 0)
    for i in count + np.argsort(-np.diff(binary.indptr)[count:], kind="stable"):
        members = binary.indices[entries[i - count]]
        if role[i] == ORDINARY and unpriced[members].any():
            role[i], unpriced[members] = BUDGET, False
    two_sided = np.isin(2 * np.arange(len(cost)) + 1, rows.literal)
    return monotone & ~(unpriced & two_sided), role
