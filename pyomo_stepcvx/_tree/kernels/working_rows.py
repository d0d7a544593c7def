"""Which rows get an unknown in the next Newton step: those with `u > 0`, and a few that want to."""

import math

from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.lagrangian import evaluate_rows, gather_rows
from pyomo_stepcvx._tree.kernels.records import (
    ABSENT,
    BARRIER,
    FREE,
    HARD,
    MIXED,
    UNDECIDED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.kernels.square_terms import curved_part, is_curved, room_for_rows
from pyomo_stepcvx._tree.tree_tolerances import CONVERGED, NOISE, PROXIMAL

# A row enters only if `x² / G`, about what it could add, is this share of the barrier's weight.
_LEAST_PROMISE = 0.005


@inlined_kernel
def relaxed_row(problem: DenseProblem, node: Node, point: DualPoint, i: int) -> float:
    """A row at the minimiser, with its undecided binaries at their relaxed values."""
    value = point.x[i]
    if is_curved(problem, i):
        value += curved_part(problem, point, i)
    for entry in range(problem.starts[i], problem.starts[i + 1]):
        j = problem.columns[entry]
        if node.value[j] == UNDECIDED:
            value += problem.values[entry] * point.root[2 * j] ** 2
    return value


@inlined_kernel
def accuracy(problem: DenseProblem, node: Node, point: DualPoint) -> float:
    """How near to 0 a row can be brought."""
    length, total_multiplier = problem.unit, 0.0
    for c in range(problem.size):
        length = max(length, abs(point.w[c]))
    for slot in range(point.state[0]["count"]):
        total_multiplier += node.multiplier[point.rows[slot]]
    return CONVERGED * length + NOISE * total_multiplier / (PROXIMAL if problem.flat else 1.0)


@inner_kernel
def choose_rows(problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem) -> None:
    """Set the working rows, those with a single entry in Newton's equations first."""
    state, x, rows, barrier = point.state[0], point.x, point.rows, node.header[BARRIER]
    evaluate_rows(problem, point)
    least = accuracy(problem, node, point) if state["linear"] else 0.0
    threshold = 0.0 if state["linear"] else _LEAST_PROMISE * barrier
    waiting, urgency, best = system.candidates, system.violation, system.promise
    favourite, room = system.favourite, room_for_rows(problem, point)
    for j in point.undecided[: state["undecided"]]:
        system.head[j], best[2 * j], best[2 * j + 1] = 0, 0.0, 0.0
    count = candidates = 0
    for i in range(len(point.kind)):
        kind, variance = point.kind[i], system.variance[i]
        if node.multiplier[i] > 0:
            rows[count] = i
            count += 1
        elif kind == FREE:
            # Of a literal's steps, only the most violated one enters.
            if x[i] > 0 and x[i] * x[i] > threshold * variance:
                own = problem.literal[i]
                share = x[i] / math.sqrt(x[i] * x[i] + barrier * variance) - point.root[own]
                if share > best[own]:
                    best[own], favourite[own] = share, i
        elif kind != ABSENT:
            excess = x[i]
            if kind == MIXED:
                excess = relaxed_row(problem, node, point, i)
            elif not state["linear"]:
                excess += node.secant[i] * (excess * excess + barrier * variance)
            if excess > least and (kind == MIXED or excess * excess > threshold * variance):
                waiting[candidates], urgency[candidates] = i, excess
                candidates += 1
    for entered in range(min(candidates, room - count, 4 + problem.size // 2)):
        most = entered
        for other in range(entered + 1, candidates):
            most = other if urgency[other] > urgency[most] else most
        rows[count], waiting[most], urgency[most] = (
            waiting[most],
            waiting[entered],
            urgency[entered],
        )
        count += 1
    for j in point.undecided[: state["undecided"]]:
        for literal in range(2 * j, 2 * j + 2):
            if best[literal] > 0 and count < room:
                rows[count] = favourite[literal]
                count += 1

    for i in rows[:count]:
        if node.multiplier[i] == 0:
            point.bend[i] = 0.0
        if point.kind[i] == FREE:
            system.head[problem.literal[i] >> 1] += 1
    singles = 0
    for slot in range(count):
        i = rows[slot]
        j = problem.literal[i] >> 1
        alone = point.kind[i] == FREE and problem.monotone[j] and system.head[j] == 1
        if alone or point.kind[i] == HARD:
            rows[slot], rows[singles] = rows[singles], i
            singles += 1
    state["count"], state["singles"] = count, singles
    gather_rows(problem, point)
