"""Families of subsets of a lift's rows, and the members that a matrix `Y` violates."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._numerics.memory import require_memory

_CHUNK = 200_000
_BYTES_PER_ENTRY = 160


def count_subsets(rows: int, order: int) -> int:
    """How many nonempty subsets of at most `order` rows there are."""
    return sum(math.comb(rows, size) for size in range(1, min(order, rows) + 1))


def require_room_for_subsets(sides: Iterable[int], order: int, owner: str) -> None:
    """Refuse an order that is out of reach, given the number of rows on each side."""
    sides = list(sides)
    entries = sum(
        math.comb(rows, size) * (size + 1) ** 2
        for rows in sides
        for size in range(1, min(order, rows, 60) + 1)
    )
    count = sum(count_subsets(rows, min(order, 60)) for rows in sides)
    require_memory(
        float(min(_BYTES_PER_ENTRY * entries, 10**30)),
        f"{owner} of order {order} on {sum(sides):,} rows, with {count:,} subsets,",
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


def all_subsets(lift: Lift, side: Bools, size: int) -> Iterator[Ints]:
    """In chunks, every subset of `size` rows from one `side` that can constrain anything."""
    for members in (np.flatnonzero(~side), np.flatnonzero(side)):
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


def most_violated_subsets(
    lift: Lift,
    side: Bools,
    size: int,
    matrix: Floats,
    point: Floats,
    most: int,
    tolerance: float,
    each_chunk: Callable[[], None] = lambda: None,
) -> Ints:
    """At most `most` subsets of `size` rows, not yet in `lift`, that the solution violates."""
    moments = _moments(lift, matrix, point)
    present = {tuple(s) for b in lift.subsets if b.shape[1] == size for s in b.tolist()}
    worst, amounts = np.zeros((0, size), dtype=np.intp), np.zeros(0)
    for chunk in all_subsets(lift, side, size):
        each_chunk()
        amount = violations(lift, chunk, *moments)
        violated = amount > tolerance
        worst, amounts = np.r_[worst, chunk[violated]], np.r_[amounts, amount[violated]]
        best = np.argsort(-amounts, kind="stable")[: most + len(present)]
        worst, amounts = worst[best], amounts[best]
    new = np.array([tuple(subset) not in present for subset in worst.tolist()], dtype=bool)
    return worst[new][:most]


def without_slack(lift: Lift, first: Lift, matrix: Floats, point: Floats, slack: float) -> Lift:
    """`lift` without the subsets added since `first` that hold with more than this `slack`."""
    moments, own = _moments(lift, matrix, point), {b.shape[1]: len(b) for b in first.subsets}
    batches = []
    for batch in lift.subsets:
        kept = violations(lift, batch, *moments) > -slack
        kept[: own.get(batch.shape[1], 0)] = True
        batches += [batch[kept]] if kept.any() else []
    return replace(lift, subsets=tuple(batches))


def _moments(lift: Lift, matrix: Floats, point: Floats) -> tuple[Floats, Floats, Floats]:
    """`X`, `x` and the literals."""
    half = lift.factor @ matrix
    products = half @ lift.factor.T
    # The ridge keeps the blocks of parallel rows invertible, and only understates a violation.
    products[np.diag_indices(len(products))] += 1e-9 * np.abs(products.diagonal()) + 1e-12
    z = point[lift.indicator]
    return products, half[:, 0], np.where(lift.negated, 1 - z, z)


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
