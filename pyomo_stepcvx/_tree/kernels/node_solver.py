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
from pyomo_stepcvx._tree.kernels.newton_matrix import build_system, measure_rows
from pyomo_stepcvx._tree.kernels.newton_step import find_step, take_step
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    BOUND,
    BUDGET,
    DEPTH,
    FAILED,
    FREE,
    HELD,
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


@inner_kernel
def solve_node(
    problem: DenseProblem,
    node: Node,
    point: DualPoint,
    system: NewtonSystem,
    cutoff: float,
    stop: Ints,
) -> int:
    """Unless the node is closed or fails, `point` and `system.variance` then belong together."""
    state, header, tune = point.state[0], node.header, problem.tune
    classify_rows(problem, node, point)
    degree = problem.size + tune[6] * state["general"]
    is_leaf, stale, moved = state["undecided"] == 0, True, True
    most = tune[2]
    if state["linear"] or header[DEPTH] == 0:
        most = _MOST_ITERATIONS + len(point.rows) * is_leaf
    for iteration in range(int(most) + 1):
        if stale:
            _restart(problem, node, point)
        if not state["bound"] > -math.inf:
            header[HELD] = problem.flat == 0
            return FAILED
        header[BOUND] = max(header[BOUND], state["bound"])
        if header[BOUND] >= cutoff:
            return SOLVED
        if stop[0]:
            return STOPPED
        # The barrier's weight is such that a centred node that is still open cannot be closed.
        room = max(cutoff - state["bound"] - state["slack"], state["noise"])
        height = abs(state["bound"] + state["slack"] - problem.constant) + problem.unit**2 / 100
        wanted = tune[0] * min(room, max(tune[8] * state["charged"], tune[15] * height)) / degree
        barrier = header[BARRIER]
        barrier = max(wanted, tune[7] * barrier) if wanted < barrier else min(wanted, 2 * barrier)
        if wanted > header[BARRIER] and iteration and header[DEPTH]:
            barrier = header[BARRIER]
        stale = False
        if not state["general"]:
            header[BARRIER] = barrier
        elif not 0.7 < barrier / header[BARRIER] < 1.4:
            header[BARRIER] = barrier
            if not _restart(problem, node, point):
                header[HELD] = problem.flat == 0
                return FAILED

        choose_rows(problem, node, point, system)
        measure_rows(problem, node, point, system)
        if iteration == int(most) or not moved:
            break
        build_system(problem, node, point, system)
        gain = find_step(problem, node, point, system)
        state["iterations"] += 1
        state["sum"] += state["unknowns"]
        count, unknowns, size = state["count"], state["unknowns"], problem.size
        state["work"] += 10000 + (count * size * (count + size) + unknowns**3 / 3) / 2
        state["work"] += (size + 40) * len(point.kind) + 20 * unknowns**2
        if gain != gain:
            break
        centred = header[BARRIER] <= 1.5 * (
            tune[0] * room / degree if tune[16] and header[DEPTH] else wanted
        )
        if not state["linear"]:
            if (
                gain < tune[1] * (header[BARRIER] * degree * (1 - tune[17]) + tune[17] * room)
                and centred
            ):
                return SOLVED
        else:
            tolerance, drift = accuracy(problem, node, point), 0.0
            for c in range(problem.flat):
                drift = max(drift, abs(point.w[c] - node.centre[c]))
            if _is_stationary(point, system, tolerance) or not (
                is_leaf or gain > tune[9] * drift**2
            ):
                if is_leaf and drift <= tolerance:
                    return SOLVED
                if not is_leaf and centred and state["slack"] < tune[1] * room:
                    return SOLVED
                for c in range(problem.flat):
                    node.centre[c] = point.w[c]
                stale = True
                continue
        moved = gain > 0 and take_step(problem, node, point, system, gain, cutoff)
        moved = moved or not centred
    return STALLED
