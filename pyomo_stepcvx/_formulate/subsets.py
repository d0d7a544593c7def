"""Families of subsets of a lift's rows, and the members that a matrix `Y` violates."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._numerics.memory import require_memory
from pyomo_stepcvx._numerics.tolerances import CANCELLED, SINGULAR

_CHUNK = 200_000
_BYTES_PER_ENTRY = 160


def count_subsets(rows: int, order: int) -> int:
    """How many nonempty subsets of at most `order` rows there are."""
    return sum(math.comb(rows, size) for size in range(1, min(order, rows) + 1))


def require_room_for_subsets(counts: Iterable[int], order: int, owner: str) -> None:
    """Refuse an order that cannot fit. Each subset is drawn from one of these `counts` of rows."""
    counts = list(counts)
    entries = sum(
        math.comb(rows, size) * (size + 1) ** 2
        for rows in counts
        for size in range(1, min(order, rows, 60) + 1)
    )
    count = sum(count_subsets(rows, min(order, 60)) for rows in counts)
    require_memory(
        float(min(_BYTES_PER_ENTRY * entries, 10**30)),
        f"{owner} of order {order} on {sum(counts):,} rows, with {count:,} subsets,",
        "Lower the order, or list the subsets that matter in CopositiveLift(subsets=...).",
    )


def with_subsets(lift: Lift, batches: Iterable[Ints]) -> Lift:
    """`lift` with these subsets after its own, less those that it has already."""
    by_size = {batch.shape[1]: batch for batch in lift.subsets}
    for batch in batches:
        if len(batch):
            size = batch.shape[1]
            joined = np.concatenate([by_size.get(size, batch[:0]), np.sort(batch, axis=1)])
            by_size[size] = joined[np.sort(np.unique(joined, axis=0, return_index=True)[1])]
    return replace(lift, subsets=tuple(by_size[size] for size in sorted(by_size)))


def all_subsets(lift: Lift, mirrored: Bools, size: int) -> Iterator[Ints]:
    """In chunks, every subset of `size` rows, all `mirrored` or none, that can ever bind."""
    for members in (np.flatnonzero(~mirrored), np.flatnonzero(mirrored)):
        for chunk in _combinations(len(members), size):
            subsets = members[chunk]
            yield subsets[~_holds_both_literals(lift, subsets)]


def violations(lift: Lift, subsets: Ints, products: Floats, x: Floats, literals: Floats) -> Floats:
    """By how much `max over f >= 0 of (f'x)₊² / f'Xf` exceeds each subset's sum of literals.

    `products` is `X`. Only a maximiser with full support, `f = X⁻¹x > 0`, is looked for: any other
    shows a smaller subset to be violated by at least as much.
    """
    x_subset = x[subsets]
    blocks = products[subsets[:, :, None], subsets[:, None, :]]
    if subsets.shape[1] == 2:
        first, cross, second = blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 1]
        f = np.c_[
            second * x_subset[:, 0] - cross * x_subset[:, 1],
            first * x_subset[:, 1] - cross * x_subset[:, 0],
        ]
        f /= (first * second - cross**2)[:, None]
    else:
        f = np.linalg.solve(blocks, x_subset[:, :, None])[:, :, 0]
    needed = np.where((f > 0).all(axis=1), (f * x_subset).sum(axis=1), 0.0)
    return needed - (literals[subsets] * lift.counted(subsets)).sum(axis=1)


class Moments:
    """What the subsets' constraints see of a solution: `X`, `x` and the literals."""

    def __init__(self, lift: Lift, matrix: Floats, indicators: Floats) -> None:
        """`indicators` has the value of `z` for each row."""
        half = lift.factor @ matrix
        self._lift, self._x, self._products = lift, half[:, 0], half @ lift.factor.T
        # The ridge keeps the blocks of parallel rows invertible, and only understates a violation.
        squares = np.abs(self._products.diagonal())
        self._products[np.diag_indices(len(half))] += SINGULAR * squares + CANCELLED
        self._literals = np.where(lift.negated, 1 - indicators, indicators).clip(0)

    def excess(self, subsets: Ints) -> Floats:
        """Each one's violation, relative to its literals plus the mean literal."""
        literals = self._literals
        with np.errstate(all="ignore"):
            amounts = violations(self._lift, subsets, self._products, self._x, literals)
            return np.nan_to_num(amounts / (literals[subsets].sum(axis=1) + literals.mean()))


def most_violated_subsets(
    lift: Lift, candidates: Iterable[Ints], size: int, moments: Moments, most: int, least: float
) -> tuple[Ints, Floats]:
    """At most `most` candidates, not yet in `lift`, whose excess is over `least`; the worst first.

    The candidates come in chunks, and have `size` rows each. Their excesses are returned too.
    """
    present = {tuple(s) for b in lift.subsets if b.shape[1] == size for s in b.tolist()}
    worst, amounts = np.zeros((0, size), dtype=np.intp), np.zeros(0)
    for chunk in candidates:
        amount = moments.excess(chunk)
        over = amount > least
        worst, amounts = np.r_[worst, chunk[over]], np.r_[amounts, amount[over]]
        best = np.argsort(-amounts, kind="stable")[: most + len(present)]
        worst, amounts = worst[best], amounts[best]
    new = np.array([tuple(subset) not in present for subset in worst.tolist()], dtype=bool)
    return worst[new][:most], amounts[new][:most]


def most_violated_products(lift: Lift, matrix: Floats, most: int, tolerance: float) -> Ints:
    """At most `most` pairs of bounds, not yet in `lift`, whose product is negative at `matrix`."""
    values = np.triu(lift.limits @ matrix @ lift.limits.T, 1)
    values[tuple(lift.products.T)] = 0
    pairs = np.argwhere(values < -tolerance)
    return pairs[np.argsort(values[tuple(pairs.T)], kind="stable")[:most]]


def _holds_both_literals(lift: Lift, subsets: Ints) -> Bools:
    """With `z` and `1 - z` the sum is at least 1, and `Y ⪰ 0` implies the constraint."""
    both = np.zeros(len(subsets), dtype=bool)
    if lift.negated.any():
        indicator, negated = lift.indicator[subsets], lift.negated[subsets]
        for a, b in itertools.combinations(range(subsets.shape[1]), 2):
            both |= (indicator[:, a] == indicator[:, b]) & (negated[:, a] != negated[:, b])
    return both


def _combinations(count: int, size: int) -> Iterator[Ints]:
    """`itertools.combinations(range(count), size)` in arrays of bounded length."""
    if size == 1:
        yield np.arange(count)[:, None]
        return
    stride = max(_CHUNK // max(count, 1), 1)
    for heads in _combinations(count, size - 1):
        for start in range(0, len(heads), stride):
            block = heads[start : start + stride]
            head, last = np.nonzero(block[:, -1:] < np.arange(count))
            yield np.c_[block[head], last]
