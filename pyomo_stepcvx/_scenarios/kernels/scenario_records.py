"""The arrays that the scenario kernels read and write. This module does not import Numba.

Rows come in *groups*. With `S` scenarios, group `s < S` has the rows of scenario `s`, and group `S`
those that always hold. Group `S + 1 + s` says that scenario `s` is violated: it has the reverse of
that scenario's row, or nothing if there are several. The rows of the box come before any group.
"""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints

DEPTH, WORK, NODES = range(3)
"""The places in `Path.counts`. Work is in multiplications."""

CUTOFF_VALUE, LEAST_CLOSED = range(2)
"""The places in `Path.levels`: the bound that closes a node, and the least of any closed so far."""

UNOPENED = -1
"""The turn of a node that has not yet chosen its cover."""

# A path seldom enforces more scenarios than there are variables. A deeper node stays unsettled.
_DEPTH_PER_VARIABLE, _DEPTH_BEYOND = 2, 100


class GroupedRows(NamedTuple):
    """Minimise `w'Qw + linear'w + constant` over a box, with rows `slopes @ w + offset <= 0`.

    Attributes:
        sizes: The most that each row's terms add up to on the box, for its rounding error.
        starts: The first row of each group, and the end of the last.
        weights: By scenario and budget.
        squares: `Q`, with no rows if the objective is linear.
    """

    slopes: Floats
    offset: Floats
    sizes: Floats
    starts: Ints
    weights: Floats
    squares: Floats
    linear: Floats
    constant: float
    lower: Floats
    upper: Floats


class Iterates(NamedTuple):
    """The active-set method's state, at each depth.

    With the Hessian `LL'` and the active slopes `N`, let `inv(L) N = Q [R; 0]`.

    Attributes:
        basis: `Q' inv(L)`. Its rows after the active ones span the moves that keep those active.
        triangle: `R`, by columns.
        active: The active rows, of which there are `rank`, with their `duals`.
        value: The objective, as the steps have added it up. It only guides.
    """

    basis: Floats
    triangle: Floats
    active: Ints
    rank: Ints
    duals: Floats
    point: Floats
    value: Floats


class Path(NamedTuple):
    """A depth-first search, which can stop between any two nodes.

    Attributes:
        order: The rows, with the `watched` ones first in each group. Only those are looked at.
        held: The groups that hold. Each depth has the first `held_count` of them.
        is_free: Whether each scenario is neither enforced nor released.
        room: By depth, what is left of each budget.
        cover: By depth, `cover_size` scenarios that cannot all be released.
        probes: The value of enforcing each of those; infinite if that closes the node.
        turn: By depth, how many of the cover have been enforced in their turn.
        excess: Scratch, for each scenario.
        scratch: Three vectors of the variables' size.
    """

    order: Ints
    watched: Ints
    held: Ints
    held_count: Ints
    is_free: Bools
    room: Floats
    cover: Ints
    cover_size: Ints
    probes: Floats
    turn: Ints
    excess: Floats
    scratch: Floats
    counts: Ints
    levels: Floats


def workspace(problem: GroupedRows) -> tuple[Iterates, Path]:
    """Nothing is solved yet, and only the groups of one row are watched."""
    (scenarios, budgets), size = problem.weights.shape, len(problem.linear)
    depth = min(scenarios, _DEPTH_PER_VARIABLE * size + _DEPTH_BEYOND) + 3

    def whole(*shape: int) -> Ints:
        return np.zeros(shape, dtype=np.int64)

    iterates = Iterates(
        basis=np.zeros((depth, size, size)),
        triangle=np.zeros((depth, size, size)),
        active=whole(depth, size),
        rank=whole(depth),
        duals=np.zeros((depth, size)),
        point=np.zeros((depth, size)),
        value=np.zeros(depth),
    )
    return iterates, Path(
        order=np.arange(len(problem.offset), dtype=np.int64),
        watched=(np.diff(problem.starts) == 1).astype(np.int64),
        held=whole(scenarios + 2),
        held_count=whole(depth),
        is_free=np.ones(scenarios, dtype=bool),
        room=np.zeros((depth, budgets)),
        cover=whole(depth, scenarios),
        cover_size=whole(depth),
        probes=np.zeros((depth, scenarios)),
        turn=whole(depth),
        excess=np.zeros(scenarios),
        scratch=np.zeros((3, size)),
        counts=whole(3),
        levels=np.full(2, np.inf),
    )
