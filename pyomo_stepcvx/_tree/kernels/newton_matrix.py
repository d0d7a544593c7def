"""The gradient and the Hessian of the bound plus `μ log det S`.

An unknown is a working row's `u`, or the logarithm of a step's `s` where that matters. It acts
through entries: changes to the slope `u - 2 d x` and to the bend `d` of some slots. With
`G = A S⁻¹ A'`, the Hessian is `G / 2` on slopes and `μ G∘G` on bends. The binaries' relaxed values
are eliminated by a Schur complement: a `pull` is an unknown's mixed derivative with one of them,
and its `stiffness` is its own second derivative. Through it, the unknown bends all of its steps.

The first `singles` unknowns have one entry and one pull each, and are assembled in vectors.
"""

import math

from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._tree.kernels.lanes import load, load_column, plus_product, repeat, store, times
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    BUDGET,
    FREE,
    LANES,
    MIXED,
    UNDECIDED,
    DenseProblem,
    DualPoint,
    NewtonSystem,
    Node,
)
from pyomo_stepcvx._tree.kernels.square_terms import add_entry, add_square_entries, is_curved
from pyomo_stepcvx._tree.kernels.tiles import forward_columns, gram, rounded_up
from pyomo_stepcvx._tree.kernels.working_rows import relaxed_row
from pyomo_stepcvx._tree.tree_tolerances import DAMPING, NO_CURVATURE

# The most that a budget's multiplier, and half the square of a spread, may lose in one step.
_BUDGET_FALL = 0.7
_SPREAD_FALL = 0.45


@inner_kernel
def measure_rows(problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem) -> None:
    """Form `G`, and each working row's second moment `x² + μ G`."""
    state, size = point.state[0], problem.size
    count, width = state["count"], rounded_up(state["slots"], LANES)
    for slot in range(0, width, LANES):
        for c in range(size):
            column = load_column(point.gathered, slot * problem.width + c, problem.width)
            store(system.solved, c * width + slot, column)
    forward_columns(point.factor, point.reciprocal, size, problem.width, system.solved, width)
    gram(system.gram, system.solved, size, rounded_up(state["slots"], 4), width)
    for slot in range(count):
        i = point.rows[slot]
        system.variance[i] = system.gram[slot * width + slot]
        system.moment[slot] = point.x[i] ** 2 + node.header[BARRIER] * system.variance[i]


@inner_kernel
def add_single_unknowns(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem
) -> None:
    state = point.state[0]
    for j in point.undecided[: state["undecided"]]:
        system.head[j] = -1
        system.stiffness[j], system.rate[2 * j] = max(2 * point.price[j], NO_CURVATURE), 1.0
    for slot in range(state["singles"]):
        i = point.rows[slot]
        u, x, moment = node.multiplier[i], point.x[i], system.moment[slot]
        bend = 0.0 if state["linear"] else -node.secant[i]
        pull, pulled, own = 0.0, 2 * len(node.value), 0.0
        if point.kind[i] == FREE:
            # A monotone binary's only step has `d = u² / (4 price)`, whatever its spread.
            pulled = problem.literal[i] >> 1
            pull = node.spread[i] = math.sqrt(moment)
            softness = 1 / system.stiffness[pulled]
            bend, own = u * softness, moment * softness
            point.root[2 * pulled], system.bend_by_binary[slot] = bend * pull, u / (2 * pull)
            system.head[pulled], system.following[slot] = slot, -1
        slope, gradient = 1 - 2 * x * bend, x - bend * moment
        if u == 0 and gradient <= 0:
            slope = bend = pull = gradient = 0.0
        system.slot[slot], system.entry_slot[slot] = slot, slot
        system.slope[slot], system.bend[slot] = slope, bend
        system.pull[slot], system.pulled[slot] = pull, pulled
        system.gradient[slot], system.lowest[slot], system.diagonal[slot] = gradient, -u, own


@inner_kernel
def link_shared_steps(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem
) -> None:
    """List the other steps by binary, and find each binary's derivatives."""
    state, rows, root, barrier = point.state[0], point.rows, point.root, node.header[BARRIER]
    for slot in range(state["singles"], state["count"]):
        if point.kind[rows[slot]] == FREE:
            j = problem.literal[rows[slot]] >> 1
            system.following[slot], system.head[j] = system.head[j], slot
    for j in point.undecided[: state["undecided"]]:
        factor = 1.0
        if not problem.monotone[j]:
            system.stiffness[j] = 0.0
            for literal in range(2 * j, 2 * j + 2):
                system.rate[literal] = (0.5 - (literal & 1)) / root[literal]
                stiffness = point.load[literal] * root[literal] / 4 + barrier
                system.stiffness[j] += stiffness / root[literal] ** 4
        elif system.head[j] < state["singles"]:
            continue
        elif point.load[2 * j] > 0:
            # Only the ratios of a monotone binary's spreads matter, so fit their scale.
            slot, fitted = system.head[j], 0.0
            while slot >= 0:
                fitted += (
                    node.multiplier[rows[slot]] / node.spread[rows[slot]] * system.moment[slot]
                )
                slot = system.following[slot]
            factor = math.sqrt(fitted / point.load[2 * j])
            root[2 * j] *= factor
        slot = system.head[j]
        while slot >= 0:
            i = rows[slot]
            u = node.multiplier[i]
            node.spread[i] = node.spread[i] * factor if u > 0 else math.sqrt(system.moment[slot])
            system.bend_by_binary[slot] = u * system.rate[problem.literal[i]] / (2 * node.spread[i])
            slot = system.following[slot]


@inlined_kernel
def _add_pull(
    node: Node, point: DualPoint, system: NewtonSystem, k: int, j: int, pull: float
) -> None:
    at = system.pull_end[k + 1]
    system.pulled[at], system.pull[at], system.pull_end[k + 1] = j, pull, at + 1
    slot, moved = system.head[j], pull / system.stiffness[j]
    while slot >= 0:
        i, bend = point.rows[slot], system.bend_by_binary[slot] * moved
        add_entry(system, k, slot, -2 * point.x[i] * bend, bend)
        system.gradient[k] += (node.spread[i] ** 2 - system.moment[slot]) * bend
        slot = system.following[slot]


@inner_kernel
def add_other_unknowns(
    problem: DenseProblem, node: Node, point: DualPoint, system: NewtonSystem
) -> None:
    """The other multipliers; then the spreads, less one for each monotone binary."""
    state = point.state[0]
    k = singles = state["singles"]
    others, square = state["count"] - singles, state["count"]
    system.entry_end[k] = system.pull_end[k] = k
    for turn in range(2 * others):
        of_spread = turn >= others
        slot = singles + turn - others * of_spread
        i = point.rows[slot]
        u, x, literal = node.multiplier[i], point.x[i], problem.literal[i]
        if of_spread:
            if point.kind[i] == MIXED or u == 0:
                continue
            sibling, leads = system.head[literal >> 1], problem.monotone[literal >> 1]
            while leads and sibling >= 0:
                leads = node.multiplier[point.rows[sibling]] <= u
                sibling = system.following[sibling]
            if leads:
                continue
        system.entry_end[k + 1], system.pull_end[k + 1] = system.entry_end[k], system.pull_end[k]
        system.slot[k], system.lowest[k], system.diagonal[k] = slot, -u, 0.0
        if point.kind[i] == MIXED:
            system.gradient[k] = relaxed_row(problem, node, point, i)
            if i < problem.first_binary_row:
                add_entry(system, k, slot, 1.0, 0.0)
                if is_curved(problem, i):
                    square = add_square_entries(problem, node, point, system, k, square)
            elif problem.role[i] == BUDGET and not state["linear"]:
                system.lowest[k] *= _BUDGET_FALL
            for entry in range(problem.starts[i], problem.starts[i + 1]):
                j = problem.columns[entry]
                if node.value[j] == UNDECIDED:
                    rate = 2 * point.root[2 * j] if problem.monotone[j] else 1.0
                    _add_pull(node, point, system, k, j, -rate * problem.values[entry])
        else:
            spread, root = node.spread[i], point.root[literal]
            slope, bend, pull = 1.0, root / (2 * spread), spread * system.rate[literal]
            system.gradient[k] = x - spread * root
            if of_spread:
                slope, bend, pull, system.gradient[k] = 0.0, -u * bend, u * pull, 0.0
                system.lowest[k], system.diagonal[k] = -_SPREAD_FALL, u * spread * root
            add_entry(system, k, slot, slope - 2 * x * bend, bend)
            system.gradient[k] += (spread * spread - system.moment[slot]) * bend
            _add_pull(node, point, system, k, literal >> 1, pull)
            # Spreads meet only each other through a binary, so they get their own index.
            system.pulled[system.pull_end[k]] += len(node.value) * of_spread
        k += 1
    state["unknowns"] = k


@inner_kernel
def assemble(node: Node, point: DualPoint, system: NewtonSystem) -> None:
    state, matrix, barrier = point.state[0], system.matrix, node.header[BARRIER]
    singles, unknowns, slope, bend = state["singles"], state["unknowns"], system.slope, system.bend
    width, gram_width = rounded_up(unknowns, LANES), rounded_up(state["slots"], LANES)
    by_slope, by_bend, zero = system.by_slope, system.by_bend, repeat(0.0)
    for slot in range(rounded_up(singles, LANES)):
        by_slope[slot] = slope[slot] if slot < singles else 0.0
        by_bend[slot] = bend[slot] if slot < singles else 0.0
    for k in range(rounded_up(unknowns, 4)):
        end = rounded_up(singles, LANES) if k < singles else k & -LANES
        of_slopes, of_bends = repeat(slope[k] / 2), repeat(barrier * bend[k])
        for j in range(k & -LANES, end, LANES):
            row = load(system.gram, k * gram_width + j)
            inner = times(of_slopes, load(by_slope, j))
            inner = plus_product(inner, times(of_bends, load(by_bend, j)), row)
            store(matrix, k * width + j, times(inner, row))
        for j in range(end, width, LANES):
            store(matrix, k * width + j, zero)

    given, binaries = system.by_literal, len(node.value)
    for k in range(singles, unknowns):
        for j in range(0, gram_width, LANES):
            slopes = bends = zero
            for at in range(system.entry_end[k], system.entry_end[k + 1]):
                row = load(system.gram, system.entry_slot[at] * gram_width + j)
                slopes = plus_product(slopes, repeat(slope[at]), row)
                bends = plus_product(bends, repeat(bend[at]), times(row, row))
            store(by_slope, j, times(slopes, repeat(0.5)))
            store(by_bend, j, times(bends, repeat(barrier)))
        for at in range(system.pull_end[k], system.pull_end[k + 1]):
            j = system.pulled[at]
            stiffness = system.stiffness[j] if j < binaries else -system.stiffness[j - binaries]
            given[j] = system.pull[at] / stiffness
        for other in range(singles):
            value = slope[other] * by_slope[other] + bend[other] * by_bend[other]
            matrix[other * width + k] = value + system.pull[other] * given[system.pulled[other]]
        for other in range(singles, k + 1):
            value = 0.0
            for at in range(system.entry_end[other], system.entry_end[other + 1]):
                slot = system.entry_slot[at]
                value += slope[at] * by_slope[slot] + bend[at] * by_bend[slot]
            for at in range(system.pull_end[other], system.pull_end[other + 1]):
                value += system.pull[at] * given[system.pulled[at]]
            matrix[other * width + k] = value
        for at in range(system.pull_end[k], system.pull_end[k + 1]):
            given[system.pulled[at]] = 0.0
    for k in range(rounded_up(unknowns, 4)):
        at = k * width + k
        if k < unknowns:
            system.diagonal[k] += matrix[at]
        matrix[at] = system.diagonal[k] * (1 + DAMPING) + NO_CURVATURE if k < unknowns else 1.0
