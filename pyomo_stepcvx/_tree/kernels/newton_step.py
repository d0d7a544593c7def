"""Newton's step within `u >= 0`, and how far to follow it."""

import math

from pyomo_stepcvx._numerics.compiled import inner_kernel
from pyomo_stepcvx._tree.kernels.lagrangian import evaluate
from pyomo_stepcvx._tree.kernels.lanes import (
    load,
    minus_product,
    plus_product,
    repeat,
    store,
    times,
    total,
)
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    FREE,
    LANES,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.kernels.tiles import backward, cholesky, forward, rounded_up

# In the barrier's own norm, where any change under 1 keeps `S` positive definite.
_SAFE_CHANGE = 0.8
# The loss, as a share of the barrier's weight, for which it does not pay to correct a step.
_HARMLESS_CUT = 0.05
_HALVINGS = 30
_SUFFICIENT = 0.01
_EXTENSIONS = 20


@inner_kernel
def find_step(node: Node, point: DualPoint, system: NewtonSystem) -> float:
    """Go towards the model's maximum, holding each unknown at the bound that it meets.

    Returns the step's first-order gain, or NaN if the matrix could not be factored.
    """
    state, step, lowest, target = point.state[0], system.step, system.lowest, system.target
    unknowns, matrix, reciprocal = state["unknowns"], system.matrix, system.reciprocal
    size, width, columns = rounded_up(unknowns, 4), rounded_up(unknowns, LANES), system.columns
    if not cholesky(matrix, reciprocal, size, width):
        return math.nan
    for k in range(width):
        step[k], target[k] = 0.0, system.gradient[k] if k < unknowns else 0.0
    forward(matrix, reciprocal, size, width, target)
    backward(matrix, reciprocal, size, width, target)
    # A step's own curvature keeps it from mattering much to the others, so it may just be cut.
    harmless = _HARMLESS_CUT * node.header[BARRIER]
    for held in range(unknowns + 1):
        share, blocking = 1.0, -1
        for k in range(unknowns):
            over = lowest[k] - target[k]
            if over > 0:
                is_step = point.kind[point.rows[system.slot[k]]] == FREE
                if not (is_step and system.diagonal[k] * over * over < harmless):
                    reached = (step[k] - lowest[k]) / (step[k] - target[k])
                    share, blocking = (reached, k) if reached <= share else (share, blocking)
        for k in range(unknowns):
            moved = target[k] if blocking < 0 else step[k] + share * (target[k] - step[k])
            step[k] = max(moved, lowest[k])
        if blocking < 0 or held == unknowns:
            break
        state["work"] += 4 * width * width
        column = columns[held * width : (held + 1) * width]
        for j in range(0, width, LANES):
            store(column, j, repeat(0.0))
        column[blocking] = 1.0
        forward(matrix, reciprocal, size, width, column)
        backward(matrix, reciprocal, size, width, column)
        for earlier in range(held):
            at = earlier * width
            ratio = repeat(columns[at + blocking] / columns[at + system.blocked[earlier]])
            for j in range(0, width, LANES):
                store(column, j, minus_product(load(column, j), ratio, load(columns, at + j)))
        if not column[blocking] > 0:
            break
        system.blocked[held] = blocking
        ratio = repeat((target[blocking] - lowest[blocking]) / column[blocking])
        for j in range(0, width, LANES):
            store(target, j, minus_product(load(target, j), ratio, load(column, j)))
        for k in system.blocked[: held + 1]:
            target[k] = lowest[k]
    gain = 0.0
    for k in range(unknowns):
        i = point.rows[system.slot[k]]
        if i >= len(node.multiplier):
            system.origin[k] = node.direction[i - len(node.multiplier)]
        else:
            system.origin[k] = node.multiplier[i] if k < state["count"] else node.spread[i]
        gain += system.gradient[k] * step[k]
    return gain


@inner_kernel
def safe_length(point: DualPoint, system: NewtonSystem) -> float:
    """The share of the step that, to first order, keeps `S` positive definite."""
    state, bends = point.state[0], system.by_bend
    count, width = state["slots"], rounded_up(state["slots"], LANES)
    for slot in range(width):
        bends[slot] = system.bend[slot] * system.step[slot] if slot < state["singles"] else 0.0
    for k in range(state["singles"], state["unknowns"]):
        for at in range(system.entry_end[k], system.entry_end[k + 1]):
            bends[system.entry_slot[at]] += system.bend[at] * system.step[k]
    squared = 0.0
    for j in range(0, width, LANES):
        partial = repeat(0.0)
        for slot in range(count):
            row = load(system.gram, slot * width + j)
            partial = plus_product(partial, times(row, row), repeat(bends[slot]))
        squared += total(times(partial, load(bends, j)))
    return _SAFE_CHANGE / math.sqrt(max(squared, _SAFE_CHANGE**2))


@inner_kernel
def move(node: Node, point: DualPoint, system: NewtonSystem, length: float) -> None:
    state, origin = point.state[0], system.origin
    for k in range(state["unknowns"]):
        i, change = point.rows[system.slot[k]], length * system.step[k]
        if k < state["count"]:
            node.multiplier[i] = max(origin[k] + change, 0.0)
        elif i < len(node.multiplier):
            node.spread[i] = origin[k] * math.sqrt(1 + 2 * change)
        else:
            cone = system.entry_slot[system.entry_end[k]]
            node.direction[i - len(node.multiplier)] = origin[k] + change / origin[cone]


@inner_kernel
def take_step(
    problem: DenseProblem,
    node: Node,
    point: DualPoint,
    system: NewtonSystem,
    gain: float,
    cutoff: float,
) -> bool:
    """Search along the step. If nothing there is better, stay and return false."""
    state, barrier = point.state[0], node.header[BARRIER]
    start = state["smooth"] + barrier * state["log_det"] - state["noise"]
    length, extensions = 1.0 if state["linear"] else safe_length(point, system), 0
    for trial in range(_HALVINGS + 1):
        length = length if trial < _HALVINGS else 0.0
        move(node, point, system, length)
        if evaluate(problem, node, point):
            gained = state["smooth"] + barrier * state["log_det"] - start
            if state["bound"] >= cutoff:
                break
            # Along a ray, which shows that the node is infeasible, only damping ends the step.
            straight = abs(gained - length * gain) < _SUFFICIENT * length * gain
            straight &= gain > state["noise"] / _SUFFICIENT
            if straight and state["linear"] and trial == extensions < _EXTENSIONS:
                length, extensions = 8 * length, extensions + 1
                continue
            if gained >= _SUFFICIENT * length * gain:
                break
        length /= 2
    return length > 0
