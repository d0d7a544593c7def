"""Searches a stack of nodes: solves each, branches, and now and then rounds it to a point."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inner_kernel, kernel
from pyomo_stepcvx._numerics.tolerances import NEGLIGIBLE
from pyomo_stepcvx._wide.kernels.active_blocks import choose_blocks
from pyomo_stepcvx._wide.kernels.perspective_node import relax
from pyomo_stepcvx._wide.kernels.small_algebra import ranked
from pyomo_stepcvx._wide.kernels.wide_records import (
    ACTIVE,
    CLOSED,
    LEAF,
    NODES,
    OFF,
    ON,
    OPEN,
    PAUSED,
    POINT,
    WORK,
    ActiveSet,
    NodeIterate,
    NodeViews,
    PackedColumns,
    Subspace,
    WideProblem,
    node_views_of,
    root_node,
    workspace,
)

# Rounding takes this share of the work.
_ROUNDING_SHARE = 0.05


@inner_kernel
def load(problem: WideProblem, at: NodeIterate, nodes: NodeViews, node: int) -> None:
    """The blocks that were kept are the first candidates for the active set."""
    for block in range(len(at.z)):
        at.state[block], at.reduced[block] = nodes.states[node, block], math.inf
        at.z[block] = 1.0 if at.state[block] == ON else 0.0
    for piece in range(len(at.t)):
        at.t[piece] = min(max(0.0, problem.lower[piece]), problem.upper[piece])
    last = piece = -1
    for k in range(int(nodes.doubles[node, 1])):
        block, z = int(nodes.singles[node, 3 * k]), float(nodes.singles[node, 3 * k + 1])
        last, piece = block, piece + 1 if block == last else problem.first[block]
        if at.state[block] == OPEN:
            at.z[block], at.reduced[block] = z, 0.0
        if piece < problem.first[block + 1]:
            t = float(nodes.singles[node, 3 * k + 2])
            at.t[piece] = min(max(t, problem.lower[piece]), problem.upper[piece])
    for row in range(len(at.centre)):
        at.centre[row] = nodes.doubles[node, 2 + row]
    at.tally[WORK] += 1000 + 6 * len(at.z)


@inner_kernel
def store(at: NodeIterate, active: ActiveSet, nodes: NodeViews, node: int, bound: float) -> None:
    kept = 0
    for place in range(int(at.tally[ACTIVE])):
        block, start, end = active.blocks[place], active.starts[place], active.starts[place + 1]
        for j in range(start, max(end, start + 1)):
            if 3 * kept + 3 <= nodes.singles.shape[1]:
                nodes.singles[node, 3 * kept] = block
                nodes.singles[node, 3 * kept + 1] = at.z[block]
                nodes.singles[node, 3 * kept + 2] = at.t[active.pieces[j]] if j < end else 0.0
                kept += 1
    nodes.doubles[node, 0], nodes.doubles[node, 1] = bound, kept
    for row in range(len(at.centre)):
        nodes.doubles[node, 2 + row] = at.multipliers[row]
    for block in range(len(at.z)):
        nodes.states[node, block] = at.state[block]


@inner_kernel
def branching_block(problem: WideProblem, at: NodeIterate) -> tuple[int, bool]:
    """The open block to branch on, or -1; and whether every `z` is whole. It adds up `gains`.

    Of the fractional blocks, it is the one with the largest square, which is the dearest to lose.
    """
    chosen, best, is_whole = -1, -math.inf, True
    for block in range(len(at.z)):
        if at.state[block] != OPEN:
            continue
        z, score = at.z[block], -abs(at.reduced[block]) if at.z[block] == 0 else 0.0
        if NEGLIGIBLE < z < 1 - NEGLIGIBLE:
            is_whole, score = False, NEGLIGIBLE * z
            for piece in range(problem.first[block], problem.first[block + 1]):
                i, t = problem.variable[piece], at.t[piece]
                at.gains[i] += problem.diagonal[i] * t * t * z * (1 - z)
                score += (problem.norms[i] * z * t) ** 2
        if score > best or chosen < 0:
            chosen, best = block, score
    return chosen, is_whole


@inner_kernel
def is_decided(state: Ints) -> bool:
    count = 0
    for block in range(len(state)):
        count += state[block] == OPEN
    return count == 0


@inner_kernel
def round_off(at: NodeIterate, active: ActiveSet) -> None:
    """Fix every binary. The largest go on, as many as the open ones add up to."""
    count, total = 0, 0.0
    for block in range(len(at.z)):
        if at.state[block] == OPEN and at.z[block] > 0:
            active.spare[count], count, total = -at.z[block], count + 1, total + at.z[block]
    wanted = min(int(total + 0.5), count)
    least = -ranked(active.spare[:count], wanted - 1) if wanted else math.inf
    for block in range(len(at.z)):
        if at.state[block] == OPEN:
            at.state[block], at.z[block] = (ON, 1.0) if at.z[block] >= least else (OFF, 0.0)


@kernel
def search_supports(
    problem: WideProblem,
    at: NodeIterate,
    active: ActiveSet,
    space: Subspace,
    nodes: NodeViews,
    top: int,
    cutoff: float,
    horizon: float,
    effort: float,
    rounding_due: float,
    stop: Ints,
) -> tuple[int, int, int, float, float]:
    """Depth first from the top of the stack. A child beyond the `horizon` is put at its far end.

    Returns:
        How many nodes are left, where those put aside start, why it came back, the bound of a leaf,
        and the work at which the next rounding is due. A point or a leaf is in `at`.
    """
    aside, is_rounded, bound = len(nodes.doubles), False, -math.inf
    while is_rounded or (top and top + 1 < aside and at.tally[WORK] < effort and not stop[0]):
        if not is_rounded:
            top -= 1
            bound = nodes.doubles[top, 0]
            load(problem, at, nodes, top)
            at.tally[NODES] += 1
        is_leaf, before = is_decided(at.state), at.tally[WORK]
        best, last, has_converged = relax(problem, at, active, space, cutoff, is_leaf, stop)
        if is_rounded:
            is_rounded = False
            rounding_due = before + (at.tally[WORK] - before) / _ROUNDING_SHARE
            if has_converged:
                return top, aside, POINT, best, rounding_due
            continue
        bound = max(bound, best)
        if bound >= cutoff:
            at.tally[CLOSED] = min(at.tally[CLOSED], bound)
            continue
        if is_leaf and not stop[0]:
            return top, aside, LEAF, bound, rounding_due
        chosen, is_whole = branching_block(problem, at)
        choose_blocks(problem, at, active)
        if chosen < 0 or stop[0]:
            # Screening has left a leaf, which is solved again exactly; or time is up.
            store(at, active, nodes, top, bound)
            top += 1
            continue
        for state in (OFF, ON):
            rise = at.reduced[chosen] if state == ON else -at.reduced[chosen]
            own = max(bound, last + rise) if last > -math.inf else bound
            aside, top = (aside - 1, top) if own > horizon else (aside, top + 1)
            at.state[chosen] = state
            store(at, active, nodes, aside if own > horizon else top - 1, own)
        at.state[chosen] = OPEN
        is_rounded = is_whole or at.tally[WORK] >= rounding_due
        if is_rounded:
            round_off(at, active)
    return top, aside, PAUSED, bound, rounding_due


def warm_up() -> None:
    one, columns, rows = np.ones(1), PackedColumns.of(sp.csr_array(np.eye(1))), np.zeros((2, 0))
    first, none = np.array([0, 1, 1], np.int64), np.zeros(0)
    fields: list[Any] = [first, first[:1], -one, one, columns, columns, 1, one, one, one, one]
    fields += [np.zeros(2), 0.0, 0.0, rows[:1], rows, none, none, rows]
    problem = WideProblem(*fields)
    nodes = node_views_of(problem, np.tile(root_node(problem), (4, 1)))
    search_supports(problem, *workspace(problem), nodes, 0, 0.0, 0.0, 0.0, 0.0, first[:1])
