"""The arrays that the kernels read and write. This module does not import Numba."""

from __future__ import annotations

import mmap
from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints

LANES = 8
_LARGE = 2**16

# A binary that is not fixed, in `Node.value`.
UNDECIDED = -1.0

# What a row on binaries alone is for. A budget's multiplier stays positive, since it is the whole
# price of some binary. An unpriced row is propagated, but is left out of the bound.
ORDINARY, BUDGET, UNPRICED = range(3)

# What a row is at a node: without effect; `x <= 0`; a step whose binary is undecided; or a row that
# is curved or has undecided binaries in it.
ABSENT, HARD, FREE, MIXED = range(4)

# The entries of `Node.header`.
BOUND, BARRIER, HELD, ORIGIN = range(4)
HEADER = 4

# How a node came about: by enforcing or releasing a literal's steps, as a root, or as a leaf that
# is to be solved again from nothing.
ENFORCED, RELEASED, ROOT, AFRESH = range(4)

# How the solve of a node ended.
SOLVED, STALLED, FAILED, STOPPED = range(4)

# Nodes are counted by their room below the cutoff and their origin, to estimate their subtrees.
CLASSES = 48


class DenseProblem(NamedTuple):
    """Minimise `Σ curvature w² + linear'w + cost'z + constant` for binary `z`.

    Row `i` is `a'w + g'z + offset <= 0`. It is a step if it has a literal, and then has no `g`.
    Literal `2j` is `z[j]`, literal `2j + 1` is `1 - z[j]`, and a step is released where its
    literal is 1. The rows from `first_binary_row` on have no `a`.

    The leading rows are curved: each of the first `cones` has `|y|` added, and each later one
    `|y|²`. The entries of `y` are *squares*: affine functions, stored as rows after the last.

    Attributes:
        size: The length of `w`, padded to a multiple of 4.
        width: That, padded to a multiple of `LANES`.
        flat: How many leading entries of `w` have next to no curvature.
        domain: The least and the largest value of each of those, in turn; infinite if unknown.
        matrix: The rows `a`, each `width` long.
        transposed: Their transpose, each row as long as `offset`, which is padded too.
        literal: Each row's literal, or -1.
        equality: Whether a row that is enforced can only be 0.
        starts: With `columns` and `values`, the rows `g` in compressed form.
        monotone: Whether, in the bound, a binary at 1 only releases steps and uses up budgets.
        harmless: Whether it may as well be 1 once no row on binaries is in the way.
        unit: A typical length of `w`.
        square_starts: The first square of each curved row, and then the end of the last.
    """

    size: int
    width: int
    flat: int
    first_binary_row: int
    constant: float
    unit: float
    curvature: Floats
    linear: Floats
    domain: Floats
    matrix: Floats
    transposed: Floats
    offset: Floats
    literal: Ints
    equality: Bools
    role: Ints
    starts: Ints
    columns: Ints
    values: Floats
    cost: Floats
    monotone: Bools
    harmless: Bools
    cones: int
    square_starts: Ints


class Node(NamedTuple):
    """Views of one `vector`, which is all that is stored of an open node.

    Attributes:
        header: The bound, the barrier's weight, whether hard rows hold the flat directions, and
            the origin.
        multiplier: For each row, `u >= 0`.
        secant: For each row, `1 / R` where `-R <= x` wherever it is enforced below the ceiling.
            For a quadratic row, 1 over a typical `|y|²`.
        spread: For each step, the estimate `s` of `√E[x²]` by which it shares its binary's price.
        direction: For each square of a cone, its coefficient in that cone's cut.
        value: For each binary, 0, 1 or `UNDECIDED`.
        centre: Where the proximal term of the flat directions is 0.
    """

    vector: Floats
    header: Floats
    multiplier: Floats
    secant: Floats
    spread: Floats
    direction: Floats
    value: Floats
    centre: Floats


STATE = np.dtype(
    [
        ("undecided", np.int64),  # How many binaries are.
        ("general", np.int64),  # How many of those are not monotone.
        ("linear", np.int64),  # Whether every `d` is 0, so that the node is a quadratic program.
        ("count", np.int64),  # Of working rows.
        ("slots", np.int64),  # Those, and the squares of the curved ones among them.
        ("singles", np.int64),  # Of those, the leading ones with a single entry.
        ("unknowns", np.int64),
        ("constant", np.float64),  # The Lagrangian's, apart from the working rows.
        ("constant_size", np.float64),  # The sum of the sizes of its terms.
        ("bound", np.float64),  # Valid, or minus infinity.
        ("estimate", np.float64),  # The bound, if no slope were left along a flat direction.
        ("smooth", np.float64),  # The bound without margins, and with the binaries' barrier.
        ("log_det", np.float64),
        ("noise", np.float64),  # The rounding error in `smooth`.
        ("charged", np.float64),  # `Σ d s²`: about the price of all that is released.
        ("closed", np.float64),  # The least bound of anything that was discarded.
        ("work", np.float64),  # Roughly, in multiplications.
        ("nodes", np.int64),
        ("iterations", np.int64),
    ]
)


class DualPoint(NamedTuple):
    """A node's Lagrangian at its present multipliers.

    Attributes:
        state: One `STATE`.
        kind: What each row is at this node.
        offset: Each row's offset, with the terms of fixed binaries.
        undecided: The undecided binaries.
        base: The part of the Lagrangian's matrix that no multiplier changes.
        gradient: Likewise, half of its linear part.
        rows: The working rows; all others have `u = 0`. Their squares follow them. A position in
            this list is a slot.
        gathered: Their vectors `a`.
        weighted: Those times `d`.
        bend: For each working row, `d` in its term `u x - d x²`.
        tilt: For each square, what stands for `u` in that term. It may be negative.
        factor: With `reciprocal`, the Cholesky factor of the Lagrangian's matrix `S`.
        w: The minimiser.
        touch: The same, while tangents are taken there.
        x: Every row there.
        price: For each binary, its cost and its terms in linear rows.
        load: For each literal, `Σ u s` over its steps.
        root: For each literal, the square root of its relaxed value.
    """

    state: Floats
    kind: Ints
    offset: Floats
    undecided: Ints
    base: Floats
    gradient: Floats
    rows: Ints
    gathered: Floats
    weighted: Floats
    bend: Floats
    tilt: Floats
    factor: Floats
    reciprocal: Floats
    w: Floats
    touch: Floats
    x: Floats
    price: Floats
    load: Floats
    root: Floats


class NewtonSystem(NamedTuple):
    """Newton's equations for the working rows. See `newton_matrix`.

    Attributes:
        solved: `U'⁻¹ A'` for the working rows.
        gram: `G`, by slot.
        variance: For each row, its diagonal entry of `G` when it last was a working row.
        moment: For each slot, `x² + μ G`.
        bend_by_binary: For each slot, the derivative of its `d` by its binary's relaxed value.
        head: With `following`, a linked list of each binary's slots.
        rate: For each literal, the derivative of its root by its binary's relaxed value.
        stiffness: For each binary, the second derivative of its own terms.
        slot: For each unknown, its row's.
        slope: With `bend` and `entry_slot`, the entries; those of `k` end at `entry_end[k + 1]`.
        pull: With `pulled` and `pull_end`, likewise each unknown's mixed derivatives with binaries.
        matrix: With `reciprocal`, minus the Hessian and then its factor.
        lowest: The most that each unknown may fall, as a negative number.
        origin: The unknowns' values before the step.
        columns: Those of the inverse, for the unknowns that are `blocked` at their lowest.
        target: The maximum of Newton's model, with those unknowns held.
        by_slope: With `by_bend`, for each slot, its share in one row of the Hessian.
        by_literal: Likewise for each binary.
        candidates: Rows that may get a multiplier, each with its `violation`.
        favourite: For each literal, its most violated step, with that step's `promise`.
    """

    solved: Floats
    gram: Floats
    variance: Floats
    moment: Floats
    bend_by_binary: Floats
    head: Ints
    following: Ints
    rate: Floats
    stiffness: Floats
    slot: Ints
    slope: Floats
    bend: Floats
    entry_slot: Ints
    entry_end: Ints
    pull: Floats
    pulled: Ints
    pull_end: Ints
    matrix: Floats
    reciprocal: Floats
    diagonal: Floats
    gradient: Floats
    lowest: Floats
    step: Floats
    origin: Floats
    columns: Floats
    blocked: Ints
    target: Floats
    by_slope: Floats
    by_bend: Floats
    by_literal: Floats
    candidates: Ints
    violation: Floats
    favourite: Ints
    promise: Floats


def padded(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def node_views(problem: DenseProblem) -> Node:
    rows = len(problem.literal)
    directions = problem.square_starts[problem.cones] - rows
    ends = np.cumsum([HEADER, rows, rows, rows, directions, len(problem.cost), problem.flat])
    vector = np.zeros(ends[-1])
    return Node(vector, *np.split(vector, ends[:-1]))


def _squares(problem: DenseProblem) -> int:
    return int(problem.square_starts[-1] - problem.square_starts[0])


def most_slots(problem: DenseProblem) -> int:
    budgets = int((problem.role == BUDGET).sum())
    wanted = 4 * problem.size + min(4 * len(problem.cost), 1000) + budgets + 32
    wanted += len(problem.square_starts) - 1
    return padded(min(len(problem.literal), wanted) + _squares(problem) + 1)


def _aligned(count: int) -> Floats:
    """Zeros that start a cache line."""
    if count > _LARGE:
        # Little of a large array is ever used, and the system clears a page only when it is.
        return np.frombuffer(mmap.mmap(-1, 8 * count))
    spare = np.zeros(count + LANES)
    skipped = -spare.ctypes.data // 8 % LANES
    return spare[skipped : skipped + count]


def _indices(count: int) -> Ints:
    return np.zeros(count, dtype=np.int64)


def dual_point(problem: DenseProblem) -> DualPoint:
    rows, binaries, width = len(problem.offset), len(problem.cost), problem.width
    slots = most_slots(problem)
    return DualPoint(
        state=np.zeros(1, STATE),
        kind=_indices(len(problem.literal)),
        offset=_aligned(rows),
        undecided=_indices(binaries),
        base=_aligned(width * width),
        gradient=_aligned(width),
        rows=_indices(slots),
        gathered=_aligned(slots * width),
        weighted=_aligned(slots * width),
        bend=_aligned(rows),
        tilt=np.zeros(_squares(problem)),
        factor=_aligned(width * width),
        reciprocal=_aligned(width),
        w=_aligned(width),
        touch=_aligned(width),
        x=_aligned(rows),
        price=np.zeros(binaries),
        load=np.zeros(2 * binaries),
        root=np.zeros(2 * binaries),
    )


def newton_system(problem: DenseProblem) -> NewtonSystem:
    rows, binaries, slots = len(problem.literal), len(problem.cost), most_slots(problem)
    unknowns = 2 * slots
    entries, pulls = unknowns * (slots + 1), unknowns + len(problem.values)
    return NewtonSystem(
        solved=_aligned(problem.size * slots),
        gram=_aligned(slots * slots),
        variance=np.ones(rows),
        moment=_aligned(slots),
        bend_by_binary=_aligned(slots),
        head=_indices(binaries),
        following=_indices(slots),
        rate=np.zeros(2 * binaries),
        stiffness=np.zeros(binaries),
        slot=_indices(unknowns),
        slope=_aligned(entries),
        bend=_aligned(entries),
        entry_slot=_aligned(entries).view(np.int64),
        entry_end=_indices(unknowns + 1),
        pull=np.zeros(pulls),
        pulled=_indices(pulls),
        pull_end=_indices(unknowns + 1),
        matrix=_aligned(unknowns * unknowns),
        reciprocal=_aligned(unknowns),
        diagonal=_aligned(unknowns),
        gradient=_aligned(unknowns),
        lowest=_aligned(unknowns),
        step=_aligned(unknowns),
        origin=_aligned(unknowns),
        columns=_aligned(unknowns * unknowns),
        blocked=_indices(unknowns),
        target=_aligned(unknowns),
        by_slope=_aligned(slots),
        by_bend=_aligned(slots),
        by_literal=np.zeros(2 * binaries + 1),
        candidates=_indices(rows + _squares(problem)),
        violation=np.zeros(rows),
        favourite=_indices(2 * binaries),
        promise=np.zeros(2 * binaries),
    )


def empty_problem() -> DenseProblem:
    """One of the same types as any other, to compile the kernels with."""
    floats, ints, bools = np.zeros(0), _indices(0), np.zeros(0, dtype=bool)
    rows = floats, floats, floats, ints, bools, ints, ints, ints, floats
    rest = floats, bools, bools, 0, _indices(1)
    return DenseProblem(0, 0, 0, 0, 0.0, 1.0, floats, floats, floats, *rows, *rest)
