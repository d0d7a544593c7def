"""Which binary to branch on."""

import math

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inner_kernel
from pyomo_stepcvx._tree.kernels.records import (
    FREE,
    MIXED,
    UNDECIDED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)


@inner_kernel
def choose_literal(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem, score: Floats
) -> tuple[int, bool]:
    """The literal to branch on, or -1 if all are fixed; and whether a step asked for it.

    A row counts for its share `u x` of the bound, and for how much it varies in the relaxation.
    """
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
            # Far from the optimum `z` may be anything, but some binary has to be chosen.
            z = point.root[2 * j] ** 2
            if fallback < 0 or z * (1 - z) > mixed:
                fallback, mixed = 2 * j + (z < 0.5), z * (1 - z)
    return (chosen, True) if chosen >= 0 else (fallback, False)
