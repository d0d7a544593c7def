"""Chooses the blocks that may move, and gathers the problem on them."""

import math

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.vectors import add_multiple, dot
from pyomo_stepcvx._wide.kernels.small_algebra import (
    add_column,
    clear,
    column_dot,
    entry,
    ranked,
)
from pyomo_stepcvx._wide.kernels.wide_records import (
    ACTIVE,
    ON,
    OPEN,
    SLOTS,
    WORK,
    ActiveSet,
    NodeIterate,
    WideProblem,
)

# Beside the support, the active set has this many of the most promising blocks, plus this share.
_CANDIDATES, _CANDIDATE_SHARE = 8, 0.4


@inlined_kernel
def price_rows(at: NodeIterate, lower: Floats, upper: Floats) -> None:
    """The multipliers at this activity. One that leads to a missing side is exactly 0."""
    for row in range(len(at.activity)):
        shifted = at.activity[row] + at.centre[row] / at.penalty[row]
        at.multipliers[row] = at.penalty[row] * (
            shifted - min(max(shifted, lower[row]), upper[row])
        )


@inner_kernel
def choose_blocks(problem: WideProblem, at: NodeIterate, active: ActiveSet) -> None:
    """The support, and then the open blocks with the least reduced costs. The rest get `z = 0`."""
    count = waiting = pieces = 0
    for block in range(len(at.z)):
        if at.z[block] > 0:
            count += 1
        elif at.state[block] == OPEN and at.reduced[block] < math.inf:
            active.spare[waiting], waiting = at.reduced[block], waiting + 1
    wanted = min(_CANDIDATES + int(_CANDIDATE_SHARE * count), waiting)
    limit = ranked(active.spare[:waiting], wanted - 1) if waiting else -math.inf
    count = 0
    # What is on for good comes first, in case room runs out.
    for turn in range(3):
        for block in range(len(at.z)):
            is_wanted = at.state[block] == OPEN and at.reduced[block] <= limit and wanted > 0
            own = 0 if at.state[block] == ON else 1 if at.z[block] > 0 else 2 if is_wanted else 3
            if own != turn:
                continue
            start, end = problem.first[block], problem.first[block + 1]
            if pieces + end - start > len(active.pieces):
                at.z[block] = 0.0
                continue
            for piece in range(start, end):
                active.pieces[pieces], pieces = piece, pieces + 1
            active.blocks[count], active.starts[count + 1] = block, pieces
            count, wanted = count + 1, wanted - (turn == 2)
    at.tally[ACTIVE] = count
    at.tally[WORK] += 10 * len(at.z)


@inner_kernel
def gather(problem: WideProblem, at: NodeIterate, active: ActiveSet) -> None:
    """The Hessian and the slopes on the active pieces, and the rows, all from `z` and `t`."""
    count, variable, slot = int(at.tally[ACTIVE]), problem.variable, active.slot
    size, products, work = active.starts[count], active.products, 0
    missing = 0
    for j in range(size):
        missing += slot[variable[active.pieces[j]]] < 0
    if at.tally[SLOTS] + missing > len(products) and len(products) < len(slot):
        at.tally[SLOTS] = 0
        for i in range(len(slot)):
            slot[i] = -1
    clear(at.activity)
    for place in range(count):
        block = active.blocks[place]
        add_multiple(at.activity, at.z[block], problem.on_z[block])
        for j in range(active.starts[place], active.starts[place + 1]):
            i = variable[active.pieces[j]]
            active.move[j] = at.z[block] * at.t[active.pieces[j]]
            add_multiple(at.activity, active.move[j], problem.on_x[i])
            if slot[i] < 0:
                slot[i] = int(at.tally[SLOTS])
                at.tally[SLOTS] += 1
                for other in range(len(products)):
                    products[slot[i], other] = math.nan
            active.slots[j] = slot[i]
    for j in range(size):
        i, row = variable[active.pieces[j]], active.hessian[j * size : (j + 1) * size]
        known, is_spread = products[slot[i]], False
        for k in range(size):
            own = active.slots[k]
            if math.isnan(known[own]):
                if not is_spread:
                    clear(active.residual)
                    add_column(active.residual, 1.0, problem.factor, i)
                other, is_spread = variable[active.pieces[k]], True
                product = column_dot(problem.factor, other, active.residual)
                known[own] = products[own, slot[i]] = product + entry(problem.squares, other, i)
                work += 30 + problem.height // 8
            row[k] = 2 * (known[own] - problem.diagonal[i] if own == slot[i] else known[own])
        active.slope[j] = problem.linear[i] + dot(row, active.move[:size])
    price_rows(at, problem.row_lower, problem.row_upper)
    at.tally[WORK] += work + size * (size + 20)
