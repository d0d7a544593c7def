"""What follows from a node's fixings, and from its multipliers."""

import math

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inner_kernel
from pyomo_stepcvx._tree.kernels.lagrangian import charges
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    BOUND,
    FREE,
    HARD,
    HELD,
    MIXED,
    UNDECIDED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.tree_tolerances import DEPENDENT, SATISFIED, WIDENING

# A hard row holds a flat direction if its range is at most this many times the problem's unit.
_LONGEST_RANGE = 3000.0
# A range below this share of the ellipsoid would add so much curvature that `S` lost its digits.
_SHORTEST_RANGE = 0.02


@inner_kernel
def propagate(problem: DenseProblem, node: Node, constrained: Floats) -> bool:
    """Fix what the rows on binaries force, and release what is free to. False if they conflict."""
    value, changed = node.value, True
    while changed:
        changed = False
        for j in range(len(value)):
            constrained[j] = not problem.harmless[j]
        for i in range(problem.first_binary_row, len(problem.literal)):
            least = most = problem.offset[i]
            magnitude = abs(least)
            for entry in range(problem.starts[i], problem.starts[i + 1]):
                fixed, coefficient = value[problem.columns[entry]], problem.values[entry]
                least += min(coefficient, 0.0) if fixed == UNDECIDED else fixed * coefficient
                most += max(coefficient, 0.0) if fixed == UNDECIDED else fixed * coefficient
                magnitude += abs(coefficient)
            tolerance = SATISFIED * magnitude
            if least > tolerance:
                return False
            for entry in range(problem.starts[i], problem.starts[i + 1] if most > tolerance else 0):
                j, coefficient = problem.columns[entry], problem.values[entry]
                constrained[j] += coefficient > 0
                if value[j] == UNDECIDED and least + abs(coefficient) > tolerance:
                    value[j], changed = coefficient < 0, True
    for j in range(len(value)):
        if value[j] == UNDECIDED and not constrained[j]:
            value[j] = 1
    return True


@inner_kernel
def narrow_rows(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem, ceiling: float
) -> None:
    """Bound each working row below, for where it is enforced and the objective is under `ceiling`.

    There the objective is at least the bound, plus `(x - x̄)² / G`, less the row's own term.
    """
    state = point.state[0]
    room = (ceiling - state["bound"]) * (1 + WIDENING)
    shortest = _SHORTEST_RANGE * math.sqrt(room)
    for slot in range(state["count"]):
        i = point.rows[slot]
        u, x, variance = node.multiplier[i], point.x[i], system.variance[i]
        if point.kind[i] == MIXED or problem.equality[i]:
            continue
        if state["linear"]:
            node.secant[i] = max(node.secant[i], min(u / room, 1 / shortest))
            continue
        depth, square = math.sqrt(room * variance) - x, 1 / variance + point.bend[i]
        half, constant = x / variance + u / 2, x * x / variance - room
        if square > 0 and constant < 0:
            root = math.sqrt(half * half - square * constant)
            depth = min(depth, -constant / (half + root) if half > 0 else (root - half) / square)
        node.secant[i] = max(node.secant[i], 1 / max(depth, shortest))


@inner_kernel
def _extends(problem: DenseProblem, basis: Floats, found: int, i: int) -> bool:
    """Whether a row's flat part is outside the orthonormal `basis`; if so, it is added there."""
    flat, at = problem.flat, found * problem.flat
    for c in range(flat):
        basis[at + c] = problem.matrix[i * problem.width + c]
    product = 0.0
    for earlier in range(0, at + 1, flat):
        product = 0.0
        for c in range(flat):
            product += basis[earlier + c] * basis[at + c]
        for c in range(flat if earlier < at else 0):
            basis[at + c] -= product * basis[earlier + c]
    for c in range(flat):
        basis[at + c] /= math.sqrt(product)
    return product > math.sqrt(DEPENDENT)


@inner_kernel
def hold_flat_directions(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem
) -> bool:
    """Whether quadratic rows and hard rows of finite range span the flat directions.

    If so, they are given multipliers.
    """
    flat, basis, found = problem.flat, point.factor, 0
    for i in range(problem.cones, len(problem.square_starts) - 1):
        for r in range(problem.square_starts[i], problem.square_starts[i + 1]):
            if found < flat and _extends(problem, basis, found, r):
                system.candidates[found] = i
                found += 1
    for turn in range(2 * problem.first_binary_row):
        # Rows that have a multiplier come first.
        i = turn % problem.first_binary_row
        in_use = node.multiplier[i] > 0 or problem.equality[i]
        if point.kind[i] != HARD or in_use != (turn == i) or found == flat:
            continue
        if node.secant[i] * _LONGEST_RANGE * problem.unit < 1 and not problem.equality[i]:
            continue
        if _extends(problem, basis, found, i):
            system.candidates[found] = i
            found += 1
    if found < flat:
        return False
    for i in system.candidates[:flat]:
        node.multiplier[i] = max(node.multiplier[i], node.header[BARRIER] * node.secant[i])
    node.header[HELD] = 1
    return True


@inner_kernel
def measure_fixings(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem, rise: Floats
) -> None:
    """Set `rise[2j + v]` to what the bound gains, at these multipliers, if binary `j` is `v`."""
    state = point.state[0]
    for j in point.undecided[: state["undecided"]]:
        rise[2 * j] = 0.0
        rise[2 * j + 1] = point.price[j] if problem.monotone[j] and point.load[2 * j] == 0 else 0.0
    for slot in range(state["count"]):
        i = point.rows[slot]
        if point.kind[i] == FREE:
            u, x, d, variance = node.multiplier[i], point.x[i], point.bend[i], system.variance[i]
            enforced, released = problem.literal[i], problem.literal[i] ^ 1
            rise[enforced] = max(rise[enforced], max(x, 0.0) ** 2 / variance)
            if d > 0:
                # The literal was charged for the parabola's peak.
                shortfall = (u - 2 * d * x) ** 2 / (4 * d * (1 + d * variance))
                rise[released] = max(rise[released], shortfall)
    for j in point.undecided[: state["undecided"]]:
        if not problem.monotone[j]:
            at_zero, at_one = charges(point, j)
            rise[2 * j + (at_one > at_zero)] += abs(at_one - at_zero)
        rise[2 * j] *= 1 - WIDENING
        rise[2 * j + 1] *= 1 - WIDENING


@inner_kernel
def fix_binaries(node: Node, point: DualPoint, rise: Floats, cutoff: float) -> None:
    """Rule out each value that would raise the bound to the cutoff."""
    state = point.state[0]
    for j in point.undecided[: state["undecided"]]:
        worse = int(rise[2 * j + 1] > rise[2 * j])
        if state["bound"] + rise[2 * j + worse] >= cutoff:
            state["closed"] = min(state["closed"], state["bound"] + rise[2 * j + worse])
            node.value[j] = 1 - worse
        node.header[BOUND] = max(node.header[BOUND], state["bound"] + rise[2 * j + 1 - worse])
