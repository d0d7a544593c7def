"""Raise a node's bound until it passes the cutoff, or clearly will not."""

import math

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.fixing import narrow_rows
from pyomo_stepcvx._tree.kernels.lagrangian import (
    classify_rows,
    evaluate,
    gather_rows,
    set_objective,
)
from pyomo_stepcvx._tree.kernels.newton_matrix import (
    add_other_unknowns,
    add_single_unknowns,
    assemble,
    link_shared_steps,
    measure_rows,
)
from pyomo_stepcvx._tree.kernels.newton_step import find_step, take_step
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    BOUND,
    BUDGET,
    FAILED,
    FREE,
    MIXED,
    ORIGIN,
    ROOT,
    SOLVED,
    STALLED,
    STOPPED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.kernels.working_rows import accuracy, choose_rows
from pyomo_stepcvx._tree.tree_tolerances import PROXIMAL

# The barrier's weight times its degree, as a multiple of the room below the cutoff.
_LOOSENESS = 2.0
# The barrier of a binary that is not monotone costs the bound more than one direction's does.
_GENERAL_DEGREE = 3
# That room counts only up to a share of what the steps are charged, or of the bound's height.
_CHARGED_SHARE, _HEIGHT_SHARE, _GENERAL_HEIGHT_SHARE = 0.8, 0.1, 0.7
_FASTEST_FALL, _FASTEST_RISE = 0.4, 8.0
# A node is solved when a step promises less than this share of the room.
_LEAST_GAIN = 0.05
_ITERATIONS, _MOST_ITERATIONS = 10, 100
_RETREATS = 12


@inner_kernel
def _restart(problem: DenseProblem, node: Node, point: DualPoint) -> bool:
    """Evaluate the node's multipliers, shrinking those of its steps until they give a bound."""
    state = point.state[0]
    set_objective(problem, node, point)
    count = 0
    for i in range(len(point.kind)):
        if point.kind[i] == MIXED and problem.role[i] == BUDGET and not state["linear"]:
            node.multiplier[i] = max(node.multiplier[i], 0.01 * node.header[BARRIER])
    # Backwards, so that the budgets are sure of a slot.
    for i in range(len(point.kind) - 1, -1, -1):
        if node.multiplier[i] > 0 and count < len(point.rows):
            point.rows[count] = i
            count += 1
        else:
            node.multiplier[i] = 0
    state["count"] = count
    gather_rows(problem, point)
    for retreat in range(_RETREATS, -1, -1):
        if evaluate(problem, node, point):
            return True
        for i in point.rows[:count]:
            if point.kind[i] == FREE:
                node.multiplier[i] *= 0.7 if retreat > 1 else 0.0
    return False


@inlined_kernel
def _is_stationary(point: DualPoint, system: NewtonSystem, tolerance: float) -> bool:
    for k in range(point.state[0]["unknowns"]):
        gradient = system.gradient[k]
        if gradient > tolerance or (gradient < -tolerance and system.lowest[k] < 0):
            return False
    return True


@inlined_kernel
def _room_that_counts(problem: DenseProblem, point: DualPoint, best: float, room: float) -> float:
    """Under too heavy a barrier the steps fade, and leave nothing to branch by."""
    state = point.state[0]
    height = abs(best - problem.constant) + problem.unit**2
    share = _HEIGHT_SHARE + _GENERAL_HEIGHT_SHARE * state["general"] / max(state["undecided"], 1)
    return min(room, max(_CHARGED_SHARE * state["charged"], share * height))


@inlined_kernel
def _count_iteration(problem: DenseProblem, point: DualPoint) -> None:
    state, size = point.state[0], problem.size
    count, unknowns = state["count"], state["unknowns"]
    state["iterations"] += 1
    state["work"] += 10000 + (count * size * (count + size) + unknowns**3 / 3) / 2
    state["work"] += (size + 40) * len(point.kind) + 20 * unknowns**2


@inlined_kernel
def _drift(node: Node, point: DualPoint) -> float:
    drift = 0.0
    for c in range(len(node.centre)):
        drift = max(drift, abs(point.w[c] - node.centre[c]))
    return drift


@inner_kernel
def solve_node(
    problem: DenseProblem,
    node: Node,
    point: DualPoint,
    system: NewtonSystem,
    cutoff: float,
    ceiling: float,
    stop: Ints,
) -> int:
    """Unless the node is closed or fails, `point` and `system.variance` then belong together.

    If it is `SOLVED` and still open, `system` holds a last step that was not taken.
    """
    state, header = point.state[0], node.header
    classify_rows(problem, node, point)
    is_leaf, is_stale, moved = state["undecided"] == 0, True, True
    degree, most = problem.size + _GENERAL_DEGREE * state["general"], _ITERATIONS
    if state["linear"] or header[ORIGIN] == ROOT:
        most = _MOST_ITERATIONS + len(point.rows) * is_leaf
    for iteration in range(most + 1):
        if is_stale:
            _restart(problem, node, point)
        header[BOUND], is_stale = max(header[BOUND], state["bound"]), False
        if header[BOUND] >= cutoff:
            return SOLVED
        if stop[0]:
            return STOPPED
        if not state["bound"] > -math.inf:
            break
        # A heavier barrier lowers the bound, which must not in turn ask for a heavier barrier.
        present = state["bound"] + state["slack"]
        best = max(header[BOUND], present)
        room = max(min(cutoff - present, 3 * (cutoff - best)), state["noise"])
        wanted = _LOOSENESS * _room_that_counts(problem, point, best, room) / degree
        change = min(max(wanted / header[BARRIER], _FASTEST_FALL), _FASTEST_RISE)
        if state["general"]:
            # These binaries' relaxed values depend on the weight, so a change costs an evaluation.
            if not 0.7 < change < 2:
                header[BARRIER] *= change
                if not _restart(problem, node, point):
                    break
        elif state["linear"]:
            header[BARRIER] = wanted
        elif change < 1 or change > 2 or iteration == 0:
            header[BARRIER] *= change

        choose_rows(problem, node, point, system)
        measure_rows(problem, node, point, system)
        if iteration == most or not moved:
            return STALLED
        add_single_unknowns(problem, node, point, system)
        link_shared_steps(problem, node, point, system)
        add_other_unknowns(problem, node, point, system)
        assemble(node, point, system)
        gain = find_step(node, point, system)
        _count_iteration(problem, point)
        if gain != gain:
            return STALLED
        is_centred = header[BARRIER] <= 1.5 * wanted
        if state["linear"]:
            # The proximal term follows the minimiser, until it no longer holds anything back.
            tolerance, drift = accuracy(problem, node, point), _drift(node, point)
            is_close = not is_leaf and gain <= PROXIMAL * drift**2 / 1000 + state["noise"]
            if is_close or _is_stationary(point, system, tolerance):
                is_sure = is_centred and state["slack"] < _LEAST_GAIN * room
                if drift <= tolerance if is_leaf else is_sure:
                    return SOLVED
                for c in range(problem.flat):
                    node.centre[c] = point.w[c]
                is_stale = True
                continue
        elif is_centred and gain < _LEAST_GAIN * header[BARRIER] * degree / _LOOSENESS:
            return SOLVED
        else:
            narrow_rows(problem, node, point, system, ceiling)
        moved = gain > 0 and take_step(problem, node, point, system, gain, cutoff)
        is_stale = not gain > 0
        moved = moved or not is_centred
    return STALLED if state["bound"] > -math.inf else FAILED
