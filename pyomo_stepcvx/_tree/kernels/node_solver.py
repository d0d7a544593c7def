"""Raise a node's bound until it passes the cutoff, or clearly will not."""

import math

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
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
    DEPTH,
    FAILED,
    FREE,
    MIXED,
    SOLVED,
    STALLED,
    STOPPED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.kernels.working_rows import accuracy, choose_rows

_RETREATS = 12
_MOST_ITERATIONS = 100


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
def _wanted_barrier(problem: DenseProblem, point: DualPoint, room: float) -> float:
    """A weight at which a centred node that is still open is unlikely to close.

    It stays below what the steps are charged, or their rows would fade out of the solution and
    leave nothing to branch by.
    """
    state, tune = point.state[0], problem.tune
    height = abs(state["bound"] + state["slack"] - problem.constant) + tune[19] * problem.unit**2
    scale = min(room, max(tune[8] * state["charged"], tune[15] * height))
    return tune[0] * scale / (problem.size + tune[6] * state["general"])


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
    stop: Ints,
) -> int:
    """Unless the node is closed or fails, `point` and `system.variance` then belong together.

    If it is `SOLVED` and still open, `system` holds a last step that was not taken.
    """
    state, header, tune = point.state[0], node.header, problem.tune
    classify_rows(problem, node, point)
    is_leaf, is_stale, moved = state["undecided"] == 0, True, True
    most = int(tune[2])
    if state["linear"] or header[DEPTH] == 0:
        most = _MOST_ITERATIONS + len(point.rows) * is_leaf
    for iteration in range(most + 1):
        if is_stale:
            _restart(problem, node, point)
        header[BOUND] = max(header[BOUND], state["bound"])
        if header[BOUND] >= cutoff:
            return SOLVED
        if stop[0]:
            return STOPPED
        room = max(cutoff - state["bound"] - state["slack"], state["noise"])
        wanted = _wanted_barrier(problem, point, room)
        change = min(max(wanted / header[BARRIER], tune[7]), tune[20])
        is_stale = False
        if not state["bound"] > -math.inf:
            break
        if state["linear"] and not state["general"]:
            header[BARRIER] = wanted
        elif state["general"]:
            # These binaries' relaxed values depend on the weight, so a change costs an evaluation.
            if not 0.7 < change < 2:
                header[BARRIER] *= change
                if not _restart(problem, node, point):
                    break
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
        gain = find_step(problem, node, point, system)
        state["iterations"] += 1
        state["sum"] += state["unknowns"]
        count, unknowns, size = state["count"], state["unknowns"], problem.size
        state["work"] += 10000 + (count * size * (count + size) + unknowns**3 / 3) / 2
        state["work"] += (size + 40) * len(point.kind) + 20 * unknowns**2
        if gain != gain:
            return STALLED
        is_centred = wanted / tune[21] <= header[BARRIER] <= tune[16] * wanted
        if not state["linear"]:
            scale = header[BARRIER] * (problem.size + tune[6] * state["general"]) / tune[0]
            if is_centred and gain < tune[1] * scale:
                return SOLVED
        else:
            # The proximal term follows the minimiser, until it no longer holds anything back.
            tolerance, drift = accuracy(problem, node, point), _drift(node, point)
            is_stationary = _is_stationary(point, system, tolerance)
            if is_stationary or (not is_leaf and gain <= tune[9] * drift**2 + state["noise"]):
                if drift <= tolerance if is_leaf else is_centred and state["slack"] < 0.02 * room:
                    return SOLVED
                for c in range(problem.flat):
                    node.centre[c] = point.w[c]
                is_stale = True
                continue
        moved = gain > 0 and take_step(problem, node, point, system, gain, cutoff)
        moved = moved or not is_centred
    return STALLED if state["bound"] > -math.inf else FAILED
