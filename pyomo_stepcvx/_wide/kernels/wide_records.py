"""The arrays that the kernels read and write. This module does not import Numba."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints

# What a node says of a binary.
OPEN, OFF, ON = range(3)

# Why a search came back: it is done for now, it has a better point, or a leaf is left open.
PAUSED, POINT, LEAF = range(3)

# The entries of `NodeIterate.tally`. Work is in nominal nanoseconds.
WORK, CLOSED, NODES, ACTIVE, SLOTS, GAP, MARGIN, DAMPING = range(8)

# So many pieces may be active, so many variables have their products kept, and Newton's method
# takes so many unknowns. None of these grows with the model.
MOST_ACTIVE, _MOST_SLOTS, _MOST_UNKNOWNS = 1200, 1800, 500
# A node keeps the values of this many pieces, plus this share of all, as a start for its solve.
_KEPT, _KEPT_SHARE = 128, 1 / 16


class PackedColumns(NamedTuple):
    """A matrix by compressed columns, with sorted indices. A full column is read as a dense one."""

    starts: Ints
    indices: Ints
    values: Floats

    @staticmethod
    def of(matrix: Any) -> PackedColumns:
        indices = matrix.indices.astype(np.int32, copy=False)
        return PackedColumns(
            matrix.indptr.astype(np.int64), indices, np.asarray(matrix.data, float)
        )


class WideProblem(NamedTuple):
    """Minimise `x'Rx + Σ diagonal piece² / z + linear'x + price'z + constant`.

    `R = squares + factor'factor - diag(diagonal)` is positive semidefinite. Each `x` is the sum of
    its pieces, and each piece is `z t` for the `z` of its block and a `t` between its ends. The
    last block is always on. The rows are `row_lower <= x'on_x + z'on_z <= row_upper`.

    Attributes:
        first: Where each block's pieces start, and where the last one's end.
        variable: The `x` of each piece.
        height: How many rows `factor` has.
        norms: The roots of the diagonal of `squares + factor'factor`.
        linear_terms: The size of the terms that `linear` was added up from.
        constant_terms: Likewise.
        give: For each row, the mean square of its entries: on `x`, over the curvature; and on `z`.
    """

    first: Ints
    variable: Ints
    lower: Floats
    upper: Floats
    squares: PackedColumns
    factor: PackedColumns
    height: int
    diagonal: Floats
    norms: Floats
    linear: Floats
    linear_terms: Floats
    price: Floats
    constant: float
    constant_terms: float
    on_x: Floats
    on_z: Floats
    row_lower: Floats
    row_upper: Floats
    give: Floats


class NodeIterate(NamedTuple):
    """A node, and a point of its relaxation.

    Attributes:
        state: `OPEN`, `OFF` or `ON` for each block.
        gradient: That of `x'Rx + linear'x`.
        reduced: What each block adds to the Lagrangian at its best `t`, if it is on.
        centre: The multipliers about which the rows are penalised.
        penalty: Each row's weight in the augmented Lagrangian.
        multipliers: The slope of that in each row's `activity`.
        gains: For each variable, what its perspective has added to the nodes' bounds.
    """

    state: Ints
    z: Floats
    t: Floats
    gradient: Floats
    reduced: Floats
    centre: Floats
    penalty: Floats
    multipliers: Floats
    activity: Floats
    gains: Floats
    tally: Floats


class ActiveSet(NamedTuple):
    """The blocks that may move, with their pieces numbered from 0.

    Attributes:
        starts: Where each of these blocks' pieces start.
        slots: The `slot` of each piece's variable.
        hessian: `2R` on the pieces, flat, in rows as long as they are many.
        slope: The gradient on the pieces.
        move: A change of each piece.
        along: A change of each row.
        slot: Each variable's place in `products`, or -1.
        products: Entries of `squares + factor'factor`; NaN until one is needed.
        residual: As long as a column of `factor`.
        spare: As long as there are blocks or pieces.
    """

    blocks: Ints
    starts: Ints
    pieces: Ints
    slots: Ints
    hessian: Floats
    slope: Floats
    move: Floats
    along: Floats
    slot: Ints
    products: Floats
    residual: Floats
    spare: Floats


class Subspace(NamedTuple):
    """Newton's unknowns: a change of a block's `z` at fixed `t`, or of a piece at fixed `z`.

    Attributes:
        owner: Each unknown's place among the active blocks.
        piece: Its place among the active pieces, or -1 for a `z`.
        root: The upper Cholesky factor, flat.
        on_rows: What each unknown does to each row.
        vectors: Room for seven vectors over the unknowns.
        row_change: What the step does to each row.
        row_rate: What its present direction does.
        row_is_held: Whether the row's penalty is in `root`.
        z_change: What the step does to each active block.
        t_target: Where it takes each active `t`.
    """

    owner: Ints
    piece: Ints
    root: Floats
    on_rows: Floats
    vectors: Floats
    row_change: Floats
    row_rate: Floats
    row_is_held: Ints
    z_change: Floats
    t_target: Floats


class NodeViews(NamedTuple):
    """Three views of the same nodes, each a row of doubles.

    Attributes:
        doubles: The bound, how many pieces are kept, and the multipliers.
        singles: For each piece that is kept, its block, `z` and `t`.
        states: As in `NodeIterate`.
    """

    doubles: Floats
    singles: Floats
    states: Ints


def _ends(problem: WideProblem) -> tuple[int, int, int]:
    count = len(problem.variable) + int((np.diff(problem.first) == 0).sum())
    kept = min(count, _KEPT + int(_KEPT_SHARE * count))
    doubles = 2 + len(problem.row_lower)
    singles = doubles + (3 * kept + 1) // 2
    return doubles, singles, singles + (len(problem.price) + 7) // 8


def node_views_of(problem: WideProblem, nodes: Floats) -> NodeViews:
    doubles, singles, _ = _ends(problem)
    states = nodes.view(np.uint8)[:, 8 * singles : 8 * singles + len(problem.price)]
    return NodeViews(nodes, nodes.view(np.float32)[:, 2 * doubles : 2 * singles], states)


def root_node(problem: WideProblem) -> Floats:
    nodes = np.zeros((1, _ends(problem)[-1]))
    nodes[0, 0], nodes.view(np.uint8)[0, 8 * _ends(problem)[1] + len(problem.price) - 1] = (
        -np.inf,
        ON,
    )
    return nodes


def workspace(problem: WideProblem) -> tuple[NodeIterate, ActiveSet, Subspace]:
    """Pages that are never written cost nothing."""
    blocks, pieces = len(problem.price), len(problem.variable)
    variables, rows = problem.on_x.shape
    active, slots = min(pieces, MOST_ACTIVE), min(variables, _MOST_SLOTS)
    unknowns = min(blocks + pieces, _MOST_UNKNOWNS)
    lengths = blocks, pieces, variables, blocks, rows, rows, rows, rows, variables, 8
    return (
        NodeIterate(np.zeros(blocks, np.uint8), *map(np.zeros, lengths)),
        ActiveSet(
            np.zeros(blocks, np.int64),
            np.zeros(blocks + 1, np.int64),
            np.zeros(active, np.int64),
            np.zeros(active, np.int64),
            np.empty(active**2),
            np.zeros(active),
            np.zeros(active),
            np.zeros(rows),
            np.full(variables, -1, np.int64),
            np.empty((slots, slots)),
            np.zeros(problem.height),
            np.zeros(max(blocks, pieces)),
        ),
        Subspace(
            np.zeros(unknowns, np.int64),
            np.zeros(unknowns, np.int64),
            np.empty(unknowns**2),
            np.zeros((unknowns, rows)),
            np.zeros((7, unknowns)),
            np.zeros(rows),
            np.zeros(rows),
            np.zeros(rows, np.uint8),
            np.zeros(blocks),
            np.zeros(active),
        ),
    )
