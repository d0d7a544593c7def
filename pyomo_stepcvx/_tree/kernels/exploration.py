"""Depth-first search of a stack of nodes: the one kernel that Python calls."""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel, kernel
from pyomo_stepcvx._tree.kernels.branching_rule import choose_literal
from pyomo_stepcvx._tree.kernels.fixing import (
    fix_binaries,
    hold_flat_directions,
    measure_fixings,
    narrow_rows,
    propagate,
)
from pyomo_stepcvx._tree.kernels.newton_step import move, safe_length
from pyomo_stepcvx._tree.kernels.node_solver import solve_node
from pyomo_stepcvx._tree.kernels.records import (
    AFRESH,
    BOUND,
    CLASSES,
    ENFORCED,
    FAILED,
    HELD,
    ORIGIN,
    RELEASED,
    SOLVED,
    STOPPED,
    UNDECIDED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
    dual_point,
    empty_problem,
    newton_system,
    node_views,
)


@inner_kernel
def _copy(source: Floats, target: Floats) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@inlined_kernel
def _size_class(header: Floats, cutoff: float, span: float) -> int:
    room = min(math.sqrt(max(cutoff - header[BOUND], 0.0) / span), 1.0)
    return 2 * int((CLASSES // 2 - 1) * room) + (header[ORIGIN] == RELEASED)


@inlined_kernel
def _forget_multipliers(node: Node) -> None:
    for i in range(len(node.multiplier)):
        node.multiplier[i] = 0.0
    node.header[HELD] = len(node.centre) == 0


@kernel
def explore(
    problem: DenseProblem,
    node: Node,
    point: DualPoint,
    system: NewtonSystem,
    stack: Floats,
    top: int,
    cutoff: float,
    ceiling: float,
    span: float,
    effort: float,
    most_nodes: int,
    dive: bool,
    stop: Ints,
    offspring: Floats,
) -> tuple[int, int, int]:
    """Work on `stack[:top]`, last first, until the effort is spent or a leaf is below the cutoff.

    With `dive`, the second child of each node is put aside at the far end of the stack.
    `offspring[a, b]` counts children of size class `b` from class `a`, and its last column parents.

    Returns:
        The new top, where the nodes put aside begin, and how the solve of a leaf left in `node`
        ended, or -1 if there is none.
    """
    state, header, aside, binaries = point.state[0], node.header, len(stack), len(node.value)
    constrained, rise, score = np.empty(binaries), np.empty(2 * binaries), np.empty(2 * binaries)
    while top and top + 2 <= aside and state["work"] < effort and state["nodes"] < most_nodes:
        top -= 1
        _copy(stack[top], node.vector)
        parent, outcome = _size_class(header, cutoff, span), FAILED
        if header[BOUND] < cutoff:
            offspring[parent, CLASSES] += 1
            state["work"] += 2000 + 10 * len(node.vector)
            if not propagate(problem, node, constrained):
                continue
            state["nodes"] += 1
            outcome = solve_node(problem, node, point, system, cutoff, ceiling, stop)
        if header[BOUND] >= cutoff:
            state["closed"] = min(state["closed"], header[BOUND])
            continue
        if outcome == STOPPED:
            _copy(node.vector, stack[top])
            return top + 1, aside, -1

        literal, is_wanted = -1, True
        if state["undecided"] == 0:
            if header[ORIGIN] == AFRESH:
                return top, aside, outcome
            # Multipliers that came down the tree may be too large for a leaf to be accurate.
            _forget_multipliers(node)
            header[ORIGIN] = AFRESH
        elif outcome == FAILED:
            _forget_multipliers(node)
            literal = 2 * point.undecided[0]
            rise[literal] = rise[literal + 1] = 0.0
        else:
            narrow_rows(problem, node, point, system, ceiling)
            if not (state["linear"] and hold_flat_directions(problem, node, point, system)):
                measure_fixings(problem, node, point, system, rise)
                fix_binaries(node, point, rise, cutoff)
                literal, is_wanted = choose_literal(problem, node, point, system, score)
                if outcome == SOLVED and not state["linear"]:
                    move(node, point, system, safe_length(point, system))
        if literal < 0:
            _copy(node.vector, stack[top])
            top += 1
            continue

        bound = header[BOUND]
        for origin in range(ENFORCED, RELEASED + 1):
            child = literal ^ origin
            node.value[child >> 1], header[ORIGIN] = child & 1, origin
            header[BOUND] = max(bound, state["bound"] + rise[child])
            offspring[parent, _size_class(header, cutoff, span)] += 1
            if dive and origin == ENFORCED:
                aside -= 1
                _copy(node.vector, stack[aside])
            else:
                _copy(node.vector, stack[top])
                top += 1
        if not is_wanted and top < aside:
            # No step is violated, so rounding may well give a point. This leaf is an extra one.
            node.value[literal >> 1], header[BOUND] = UNDECIDED, bound
            for j in point.undecided[: state["undecided"]]:
                if node.value[j] == UNDECIDED:
                    node.value[j] = point.root[2 * j] ** 2 > 0.5
            _copy(node.vector, stack[top])
            top += 1
    return top, aside, -1


def warm_up() -> None:
    problem = empty_problem()
    node, stop = node_views(problem), np.zeros(1, dtype=np.int64)
    arrays = node, dual_point(problem), newton_system(problem), np.zeros((1, len(node.vector)))
    explore(problem, *arrays, 0, 0.0, 0.0, 1.0, 0.0, 0, False, stop, np.zeros((1, 1)))
