"""The squares `y` of the curved rows, in the Lagrangian and in Newton's equations.

A quadratic row `x + |y|² <= 0` adds `u x + u |y|²`, so each of its squares has `d = -u`. A cone
`x + |y| <= 0` adds its cut `u (x + p'y)`, which is valid for any direction `p` of length 1. The
direction is an unknown like `u`, so the cut turns until it touches the node's optimum.
"""

import math

from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    LANES,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.kernels.tiles import backward, forward, rounded_up
from pyomo_stepcvx._tree.tree_tolerances import PROXIMAL


@inlined_kernel
def is_curved(problem: DenseProblem, i: int) -> bool:
    return i + 1 < len(problem.square_starts)


@inlined_kernel
def room_for_rows(problem: DenseProblem, point: DualPoint) -> int:
    """How many working rows leave a slot for every square."""
    return len(point.rows) - (problem.square_starts[-1] - problem.square_starts[0])


@inlined_kernel
def linear_multiplier(node: Node, point: DualPoint, i: int) -> float:
    """That of a row or of a square."""
    rows = len(node.multiplier)
    return node.multiplier[i] if i < rows else point.tilt[i - rows]


@inlined_kernel
def curved_part(problem: DenseProblem, point: DualPoint, i: int) -> float:
    """`|y|` or `|y|²`, at the minimiser."""
    squared = 0.0
    for r in range(problem.square_starts[i], problem.square_starts[i + 1]):
        squared += point.x[r] * point.x[r]
    return math.sqrt(squared) if i < problem.cones else squared


@inner_kernel
def weigh_squares(problem: DenseProblem, node: Node, point: DualPoint) -> None:
    """Set each square's multiplier and `d`. The length of a cone's direction goes into its `u`."""
    rows = len(node.multiplier)
    for slot in range(point.state[0]["count"]):
        i = point.rows[slot]
        if not is_curved(problem, i):
            continue
        first, end, u = problem.square_starts[i], problem.square_starts[i + 1], node.multiplier[i]
        if i >= problem.cones:
            for r in range(first, end):
                point.tilt[r - rows], point.bend[r] = 0.0, -u
            continue
        squared = 0.0
        for r in range(first, end):
            squared += node.direction[r - rows] ** 2
        length = math.sqrt(squared)
        node.multiplier[i] = u = u * length
        for r in range(first, end):
            node.direction[r - rows] = node.direction[r - rows] / length if length else 0.0
            point.tilt[r - rows], point.bend[r] = u * node.direction[r - rows], 0.0


@inner_kernel
def take_tangents(problem: DenseProblem, node: Node, point: DualPoint) -> float:
    """Replace each `u y²` by its tangent at the minimiser, which lies below it everywhere.

    That leaves a sum over the entries of `w`, with the same minimiser. Returns `Σ u y²` there,
    which the tangents lose from the constant.
    """
    state, w, width, lost = point.state[0], point.touch, problem.width, 0.0
    for c in range(width):
        w[c] = (PROXIMAL * node.centre[c] if c < problem.flat else 0.0) - point.w[c]
    forward(point.factor, point.reciprocal, problem.size, width, w)
    backward(point.factor, point.reciprocal, problem.size, width, w)
    for slot in range(state["count"], state["slots"]):
        r = point.rows[slot]
        u, y = -point.bend[r], point.offset[r]
        for c in range(problem.size):
            y += point.gathered[slot * width + c] * w[c]
        point.tilt[r - len(node.multiplier)] += 2 * u * y
        point.bend[r] = 0.0
        lost += u * y * y
    return lost


@inlined_kernel
def add_entry(system: NewtonSystem, k: int, slot: int, slope: float, bend: float) -> None:
    at = system.entry_end[k + 1]
    system.entry_slot[at], system.slope[at], system.bend[at] = slot, slope, bend
    system.entry_end[k + 1] = at + 1


@inner_kernel
def add_square_entries(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem, k: int, first: int
) -> int:
    """For the multiplier of the curved row in slot `k`, whose squares have slots from `first`.

    Returns the slot after those.
    """
    state, i, rows = point.state[0], point.rows[k], len(node.multiplier)
    end = first + problem.square_starts[i + 1] - problem.square_starts[i]
    if i >= problem.cones:
        bend, width = 0.0 if state["linear"] else -1.0, rounded_up(state["slots"], LANES)
        for slot in range(first, end):
            add_entry(system, k, slot, 2 * point.x[point.rows[slot]], bend)
            system.gradient[k] -= bend * node.header[BARRIER] * system.gram[slot * width + slot]
        return end
    length = curved_part(problem, point, i)
    system.gradient[k] = point.x[i]
    for slot in range(first, end):
        r = point.rows[slot]
        if node.multiplier[i] == 0:
            node.direction[r - rows] = point.x[r] / length if length else 1 / math.sqrt(end - first)
        add_entry(system, k, slot, node.direction[r - rows], 0.0)
        system.gradient[k] += node.direction[r - rows] * point.x[r]
    return end


@inner_kernel
def add_turning_unknowns(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem
) -> None:
    """An unknown for each entry of `u p`, in the cones that have a multiplier.

    Its first entry is on the cone's own slot. The length of `u p` has the second derivative
    `(I - p p') / u`. We take `I / u`, so that a move along `p` is left to `u` and its bound.
    """
    state, rows = point.state[0], len(node.multiplier)
    k, end = state["unknowns"], state["count"]
    for own in range(state["singles"], state["count"]):
        i, first = point.rows[own], end
        if is_curved(problem, i):
            end += problem.square_starts[i + 1] - problem.square_starts[i]
        if i >= problem.cones or node.multiplier[i] == 0:
            continue
        stiffness = max(curved_part(problem, point, i), -point.x[i]) / node.multiplier[i]
        for slot in range(first, end):
            r = point.rows[slot]
            system.entry_end[k + 1] = system.entry_end[k]
            system.pull_end[k + 1] = system.pull_end[k]
            system.slot[k], system.lowest[k], system.diagonal[k] = slot, -math.inf, stiffness
            system.gradient[k] = point.x[r] + node.direction[r - rows] * point.x[i]
            add_entry(system, k, own, node.direction[r - rows], 0.0)
            add_entry(system, k, slot, 1.0, 0.0)
            k += 1
    state["unknowns"] = k
