"""Depth-first search of a stack of nodes: the one kernel that Python calls."""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel, kernel
from pyomo_stepcvx._tree.kernels.fixing import (
    hold_flat_directions,
    measure_fixings,
    narrow_rows,
    propagate,
)
from pyomo_stepcvx._tree.kernels.newton_step import move, safe_length
from pyomo_stepcvx._tree.kernels.node_solver import solve_node
from pyomo_stepcvx._tree.kernels.records import (
    BOUND,
    CLASSES,
    DEPTH,
    FAILED,
    FREE,
    HEADER,
    HELD,
    MIXED,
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


@inlined_kernel
def _copy(source: Floats, target: Floats) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@inner_kernel
def _choose_literal(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem, score: Floats
) -> tuple[int, bool]:
    """The literal to branch on, or -1 if all are fixed; and whether a step asked for it."""
    state, undecided = point.state[0], point.undecided[: point.state[0]["undecided"]]
    for j in undecided:
        score[2 * j] = score[2 * j + 1] = 0.0
    if state["linear"]:
        for i in range(problem.first_binary_row):
            literal = problem.literal[i]
            if literal >= 0 and node.value[literal >> 1] == UNDECIDED:
                kept = 1.0 if problem.monotone[literal >> 1] else point.root[literal ^ 1] ** 2
                score[literal] = max(score[literal], point.x[i] * kept)
    for slot in range(0 if state["linear"] else state["count"]):
        i = point.rows[slot]
        u, weight = node.multiplier[i], system.moment[slot] * math.sqrt(system.variance[i])
        if point.kind[i] == FREE and point.x[i] > 0:
            score[problem.literal[i]] += u * point.x[i] * weight
        elif point.kind[i] == MIXED and i < problem.first_binary_row:
            for entry in range(problem.starts[i], problem.starts[i + 1]):
                j, coefficient = problem.columns[entry], problem.values[entry]
                if node.value[j] == UNDECIDED:
                    mixing = (point.root[2 * j] * point.root[2 * j + 1]) ** 2
                    score[2 * j + (coefficient > 0)] += u * abs(coefficient) * mixing * weight
    chosen, best, fallback, mixed = -1, 0.0, -1, -1.0
    for j in undecided:
        if node.value[j] == UNDECIDED:
            if score[2 * j] + score[2 * j + 1] > best:
                chosen = 2 * j + (score[2 * j + 1] > score[2 * j])
                best = score[2 * j] + score[2 * j + 1]
            z = point.root[2 * j] ** 2
            if not z * (1 - z) <= mixed:
                fallback, mixed = 2 * j + (z < 0.5), abs(z * (1 - z))
    return (chosen, True) if chosen >= 0 else (fallback, False)


@inlined_kernel
def _size_class(bound: float, cutoff: float, span: float) -> int:
    return int((CLASSES - 1) * min(math.sqrt(max(cutoff - bound, 0.0) / span), 1.0))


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
    state, header, rise = point.state[0], node.header, system.second
    aside, values = len(stack), HEADER + 3 * len(point.kind)
    while top and top + 2 <= aside and state["work"] < effort and state["nodes"] < most_nodes:
        top -= 1
        _copy(stack[top], node.vector)
        parent = _size_class(header[BOUND], cutoff, span)
        outcome = FAILED
        if header[BOUND] < cutoff:
            offspring[parent, CLASSES] += 1
            state["work"] += 2000 + 10 * len(node.vector)
            if not propagate(problem, node, system.first):
                continue
            state["nodes"] += 1
            outcome = solve_node(problem, node, point, system, cutoff, stop)
        if header[BOUND] >= cutoff:
            state["closed"] = min(state["closed"], header[BOUND])
            continue
        if outcome == STOPPED:
            _copy(node.vector, stack[top])
            return top + 1, aside, -1
        if state["undecided"] == 0 and header[DEPTH] < 0:
            return top, aside, outcome
        if state["undecided"] == 0 or outcome == FAILED:
            # Multipliers that came down the tree may be too large for a leaf to be accurate.
            for i in range(len(node.multiplier)):
                node.multiplier[i] = 0.0
            header[HELD] = problem.flat == 0
        if state["undecided"] == 0:
            header[DEPTH] = -1
            _copy(node.vector, stack[top])
            top += 1
            continue

        literal, wanted = 2 * point.undecided[0], True
        rise[literal] = rise[literal + 1] = 0.0
        base = -math.inf
        if outcome != FAILED:
            base = state["bound"]
            narrow_rows(problem, node, point, system, ceiling)
            if state["linear"] and hold_flat_directions(problem, node, point, system):
                _copy(node.vector, stack[top])
                top += 1
                continue
            measure_fixings(problem, node, point, system, rise)
            for j in point.undecided[: state["undecided"]]:
                worse = int(rise[2 * j + 1] > rise[2 * j])
                if base + rise[2 * j + worse] >= cutoff:
                    state["closed"] = min(state["closed"], base + rise[2 * j + worse])
                    node.value[j] = 1 - worse
                header[BOUND] = max(header[BOUND], base + rise[2 * j + 1 - worse])
            literal, wanted = _choose_literal(problem, node, point, system, system.first)
            if outcome == SOLVED and not state["linear"]:
                move(node, point, system, problem.tune[22] * safe_length(point, system))
        header[DEPTH] += 1
        if literal < 0:
            _copy(node.vector, stack[top])
            top += 1
            continue
        j, bound = literal >> 1, header[BOUND]
        for child in (literal, literal ^ 1):
            node.value[j], header[BOUND] = child & 1, max(bound, base + rise[child])
            offspring[parent, _size_class(header[BOUND], cutoff, span)] += 1
            if dive and child == literal:
                aside -= 1
                _copy(node.vector, stack[aside])
            else:
                _copy(node.vector, stack[top])
                top += 1
        if not wanted and top < aside:
            # No step is violated, so rounding may well give a point. This leaf is an extra one.
            _copy(node.vector, stack[top])
            for j in point.undecided[: state["undecided"]]:
                if node.value[j] == UNDECIDED:
                    stack[top, values + j] = point.root[2 * j] ** 2 > 0.5
            top += 1
    return top, aside, -1


def warm_up() -> None:
    problem = empty_problem()
    node, stop = node_views(problem), np.zeros(1, dtype=np.int64)
    arrays = node, dual_point(problem), newton_system(problem), np.zeros((1, len(node.vector)))
    explore(problem, *arrays, 0, 0.0, 0.0, 1.0, 0.0, 0, False, stop, np.zeros((1, 1)))
