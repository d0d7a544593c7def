"""Raise a node's bound until it passes the cutoff, or clearly will not."""

import math

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.fixing import narrow_rows
from pyomo_stepcvx._tree.kernels.lagrangian import (
    classify_rows,
    evaluate,
    evaluate_rows,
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
from pyomo_stepcvx._tree.kernels.newton_step import find_step, move, take_step
from pyomo_stepcvx._tree.kernels.records import (
    ABSENT,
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
from pyomo_stepcvx._tree.kernels.square_terms import (
    add_turning_unknowns,
    linear_multiplier,
    room_for_rows,
)
from pyomo_stepcvx._tree.kernels.working_rows import accuracy, choose_rows, relaxed_row
from pyomo_stepcvx._tree.tree_tolerances import NOISE, PROXIMAL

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
# A root goes on only while that many iterations close this share of its room.
_LEAST_PROGRESS = 0.2
_RETREATS = 12
# A drift that keeps this share of the last one is not converging.
_STEADY = 0.9
# The share of its drift by which the centre passes rows that need not bind.
_OVERSHOOT = 0.1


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
        if node.multiplier[i] > 0 and count < room_for_rows(problem, point):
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
    count, unknowns = state["slots"], state["unknowns"]
    state["iterations"] += 1
    state["work"] += 10000 + (count * size * (count + size) + unknowns**3 / 3) / 2
    state["work"] += (size + 40) * len(point.kind) + 20 * unknowns**2


@inlined_kernel
def _drift(node: Node, point: DualPoint) -> float:
    drift = 0.0
    for c in range(len(node.centre)):
        drift = max(drift, abs(point.w[c] - node.centre[c]))
    return drift


@inlined_kernel
def _is_one_sided(problem: DenseProblem, node: Node, point: DualPoint, c: int) -> bool:
    """Whether only the proximal term opposes the rows along this flat direction.

    Their multipliers must then be exactly 0 for any bound, which they only approach from outside.
    """
    rises = falls = False
    for i in point.rows[: point.state[0]["slots"]]:
        term = linear_multiplier(node, point, i) * problem.matrix[i * problem.width + c]
        rises, falls = rises or term > 0, falls or term < 0
    return rises != falls and problem.linear[c] == 0 and problem.curvature[c] == 0


@inner_kernel
def _recentre(problem: DenseProblem, node: Node, point: DualPoint, previous: float) -> bool:
    """Move the proximal term to the minimiser. False if nothing stops the objective's fall.

    A drift that has not shrunk since the `previous` one follows a slope, and may have very far to
    go. The centre then goes on to the first row in its way, as in a simplex method's ratio test.
    """
    drift, length, heaviest = _drift(node, point), 0.0, problem.unit
    if drift > _STEADY * previous:
        descent = curvature = 0.0
        for c in range(problem.flat):
            moved = point.w[c] - node.centre[c]
            descent += PROXIMAL * moved * moved
            curvature += problem.curvature[c] * moved * moved
        length = descent / curvature
        for i in range(problem.first_binary_row):
            if point.kind[i] != ABSENT and node.multiplier[i] == 0:
                rise = 0.0
                for c in range(problem.flat):
                    rise += problem.matrix[i * problem.width + c] * (point.w[c] - node.centre[c])
                if rise > 0:
                    excess = relaxed_row(problem, node, point, i)
                    length = min(length, max(-excess, 0.0) / rise)
    is_stopped = length < math.inf
    for c in range(problem.flat):
        beyond = _OVERSHOOT * _is_one_sided(problem, node, point, c) + (length if is_stopped else 0)
        node.centre[c] = point.w[c] + beyond * (point.w[c] - node.centre[c])
    # A multiplier that is rounding error beside the others would still leave a slope.
    for i in point.rows[: point.state[0]["count"]]:
        heaviest = max(heaviest, node.multiplier[i])
    for i in point.rows[: point.state[0]["count"]]:
        node.multiplier[i] *= node.multiplier[i] > NOISE * heaviest
    return is_stopped


@inner_kernel
def _adjust_barrier(
    problem: DenseProblem, node: Node, point: DualPoint, wanted: float, is_first: bool
) -> bool:
    """Move the barrier's weight towards `wanted`. False if the multipliers are lost by that."""
    state, header = point.state[0], node.header
    change = min(max(wanted / header[BARRIER], _FASTEST_FALL), _FASTEST_RISE)
    if state["general"]:
        # These binaries' relaxed values depend on the weight, so a change costs an evaluation.
        if not 0.7 < change < 2:
            header[BARRIER] *= change
            return _restart(problem, node, point)
    elif state["linear"]:
        header[BARRIER] = wanted
    elif change < 1 or change > 2 or is_first:
        header[BARRIER] *= change
    return True


@inner_kernel
def _newton_direction(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem
) -> float:
    """Leave Newton's step in `system`, and return its gain."""
    add_single_unknowns(problem, node, point, system)
    link_shared_steps(problem, node, point, system)
    add_other_unknowns(problem, node, point, system)
    if problem.cones:
        add_turning_unknowns(problem, node, point, system)
    assemble(node, point, system)
    gain = find_step(node, point, system)
    _count_iteration(problem, point)
    return gain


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
    is_leaf, is_stale, moved, last_drift = state["undecided"] == 0, True, True, math.inf
    degree, most = problem.size + _GENERAL_DEGREE * state["general"], _ITERATIONS
    if state["linear"] or header[ORIGIN] == ROOT:
        most = _MOST_ITERATIONS + len(point.rows) * is_leaf
    earlier = -math.inf
    for iteration in range(most + 1):
        if is_stale:
            _restart(problem, node, point)
        header[BOUND], is_stale = max(header[BOUND], state["bound"]), False
        if header[BOUND] >= cutoff:
            return SOLVED
        if stop[0]:
            return STOPPED
        if not state["estimate"] > -math.inf:
            return FAILED
        # A heavier barrier lowers the bound, which must not in turn ask for a heavier barrier.
        present = state["estimate"]
        best = max(header[BOUND], present)
        room = max(min(cutoff - present, 3 * (cutoff - best)), state["noise"])
        wanted = _LOOSENESS * _room_that_counts(problem, point, best, room) / degree
        if not _adjust_barrier(problem, node, point, wanted, iteration == 0):
            return FAILED
        choose_rows(problem, node, point, system)
        measure_rows(problem, node, point, system)
        if not state["linear"] and iteration % _ITERATIONS == 0 and iteration > _ITERATIONS:
            moved, earlier = moved and best - earlier > _LEAST_PROGRESS * (cutoff - best), best
        if iteration == most or not moved:
            return STALLED
        gain = _newton_direction(problem, node, point, system)
        if gain != gain:
            return STALLED
        is_centred = header[BARRIER] <= 1.5 * wanted
        if state["linear"]:
            # The proximal term follows the minimiser, until it no longer holds anything back.
            tolerance, drift = accuracy(problem, node, point), _drift(node, point)
            is_close = not is_leaf and gain <= PROXIMAL * drift**2 / 1000 + state["noise"]
            if is_close or _is_stationary(point, system, tolerance):
                is_sure = state["estimate"] - state["bound"] < _LEAST_GAIN * room
                if is_sure and (drift <= tolerance if is_leaf else is_centred):
                    return SOLVED
                if drift > 0 and gain > 0:
                    move(node, point, system, 1.0)
                    evaluate(problem, node, point)
                    evaluate_rows(problem, point)
                moved = _recentre(problem, node, point, last_drift)
                is_stale, last_drift = True, drift
                continue
        elif is_centred and gain < _LEAST_GAIN * header[BARRIER] * degree / _LOOSENESS:
            return SOLVED
        else:
            narrow_rows(problem, node, point, system, ceiling)
        moved = gain > 0 and take_step(problem, node, point, system, gain, cutoff)
        is_stale = not gain > 0
        moved = moved or not is_centred
    return STALLED
