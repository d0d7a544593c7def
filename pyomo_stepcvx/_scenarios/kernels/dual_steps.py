"""A node's convex program, by the dual method of Goldfarb and Idnani.

See "A numerically stable dual method for solving strictly convex quadratic programs" (1983). A
child starts from its parent's factors, and its value only rises, so most children close after two
or three steps. The method works on an objective with a trace of added curvature. The bounds do not:
each is the least value of the true Lagrangian over the box.
"""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, SINGULAR
from pyomo_stepcvx._scenarios.kernels.scenario_records import (
    CUTOFF_VALUE,
    LEAST_CLOSED,
    WORK,
    GroupedRows,
    Iterates,
    Path,
)
from pyomo_stepcvx._tree.kernels.vectors import add_multiple, dot

_STEPS_PER_VARIABLE, _STEPS_BEYOND = 10, 100
# What a loop over the variables costs to start, in multiplications.
LOOP_COST = 24


@inlined_kernel
def row_at(problem: GroupedRows, row: int, point: Floats) -> float:
    total = problem.offset[row]
    for j in range(len(point)):
        total += problem.slopes[row, j] * point[j]
    return total


@inner_kernel
def inherit(iterates: Iterates, depth: int) -> None:
    """Start `depth` from the solution one above it."""
    size, above = iterates.point.shape[1], depth - 1
    iterates.rank[depth], iterates.value[depth] = iterates.rank[above], iterates.value[above]
    for i in range(size):
        iterates.point[depth, i] = iterates.point[above, i]
        _copy(iterates.basis[above, i], iterates.basis[depth, i], size)
    for i in range(iterates.rank[above]):
        iterates.active[depth, i] = iterates.active[above, i]
        iterates.duals[depth, i] = iterates.duals[above, i]
        _copy(iterates.triangle[above, i], iterates.triangle[depth, i], i + 1)


@inner_kernel
def closes(problem: GroupedRows, iterates: Iterates, path: Path, depth: int) -> bool:
    """Solve with the watched rows of the groups that hold. True once a bound passes the cutoff.

    Otherwise the point is optimal, unless rounding has stalled the method.
    """
    point, duals, size = iterates.point[depth], iterates.duals[depth], len(problem.linear)
    image, rates, move = path.scratch[0], path.scratch[1], path.scratch[2]
    basis, row, excess, dual = iterates.basis[depth], -1, 0.0, 0.0
    for _ in range(_STEPS_PER_VARIABLE * size + _STEPS_BEYOND):
        if row < 0:
            row, dual = _most_violated(problem, path, point, path.held_count[depth]), 0.0
            if row < 0:
                break
            excess = row_at(problem, row, point)
            for i in range(size):
                image[i] = dot(basis[i], problem.slopes[row])
        path.counts[WORK] += 4 * size * (size + LOOP_COST)
        rank, free = iterates.rank[depth], 0.0
        for i in range(rank, size):
            free += image[i] ** 2
        if free <= SINGULAR**2 * dot(image, image):
            free = 0.0
        leaving = _blocking(iterates.triangle[depth], duals, image, rates, rank)
        full = excess / free if free > 0 else np.inf
        step = full if leaving < 0 else min(full, duals[leaving] / rates[leaving])
        if not step < np.inf:
            # The dual rises without limit, if the rows along that ray do contradict each other.
            for i in range(rank):
                rates[i] = -rates[i]
            return lagrangian(problem, iterates, depth, rates, row, 1.0, 0.0, move) > 0
        for j in range(size):
            move[j] = 0.0
        for i in range(rank, size if free > 0 else rank):
            add_multiple(move, image[i], basis[i])
        add_multiple(point, -step, move)
        for i in range(rank):
            duals[i] -= step * rates[i]
        iterates.value[depth] += step * (excess - step * free / 2)
        dual, excess = dual + step, excess - step * free
        if iterates.value[depth] >= path.levels[CUTOFF_VALUE]:
            bound = lagrangian(problem, iterates, depth, duals, row, dual, 1.0, rates)
            if bound >= path.levels[CUTOFF_VALUE]:
                path.levels[LEAST_CLOSED] = min(path.levels[LEAST_CLOSED], bound)
                return True
        if step < full:
            _drop(iterates, depth, leaving, image)
        else:
            iterates.active[depth, rank], duals[rank], row = row, dual, -1
            _append(iterates, depth, image, move, free)
    return False


@inner_kernel
def lagrangian(
    problem: GroupedRows,
    iterates: Iterates,
    depth: int,
    duals: Floats,
    row: int,
    dual: float,
    weight: float,
    slopes: Floats,
) -> float:
    """A bound on `weight` times the objective, whatever the multipliers and the point are.

    `duals` go with the active rows, and `dual` with one more. The squares lie above their tangent.
    """
    point, rank, size = iterates.point[depth], iterates.rank[depth], len(slopes)
    total = weight * problem.constant
    terms, near, far = abs(total), 0.0, 0.0
    for j in range(size):
        reach = max(abs(problem.lower[j]), abs(problem.upper[j]))
        slopes[j] = weight * problem.linear[j]
        terms += abs(slopes[j]) * reach
        if len(problem.squares):
            pull = weight * dot(problem.squares[j], point)
            slopes[j] += 2 * pull
            total -= pull * point[j]
            root = math.sqrt(weight * abs(problem.squares[j, j]))
            near, far = near + root * abs(point[j]), far + root * reach
    # No entry of a convex Q is above the product of the roots of its two squares.
    terms += near * (near + 2 * far)
    for i in range(rank + 1):
        own = iterates.active[depth, i] if i < rank else row
        multiplier = max(duals[i] if i < rank else dual, 0.0)
        add_multiple(slopes, multiplier, problem.slopes[own])
        total += multiplier * problem.offset[own]
        terms += multiplier * problem.sizes[own]
    for j in range(size):
        total += slopes[j] * (problem.lower[j] if slopes[j] > 0 else problem.upper[j])
    bound = total - CANCELLED * terms
    return bound if bound < np.inf else -np.inf


@inner_kernel
def _most_violated(problem: GroupedRows, path: Path, point: Floats, groups: int) -> int:
    size, worst, chosen = len(point), INHERITED, -1
    for j in range(size):
        if point[j] - problem.upper[j] > worst:
            worst, chosen = point[j] - problem.upper[j], j
        elif problem.lower[j] - point[j] > worst:
            worst, chosen = problem.lower[j] - point[j], size + j
    for i in range(groups):
        first, count = problem.starts[path.held[i]], path.watched[path.held[i]]
        path.counts[WORK] += count * (size + LOOP_COST)
        for place in range(first, first + count):
            excess = row_at(problem, path.order[place], point)
            if excess > worst:
                worst, chosen = excess, path.order[place]
    return chosen


@inner_kernel
def _blocking(triangle: Floats, duals: Floats, image: Floats, rates: Floats, rank: int) -> int:
    """Find how fast each dual falls, and return the place of the first to reach 0, or -1."""
    _copy(image, rates, rank)
    leaving, least = -1, np.inf
    for i in range(rank - 1, -1, -1):
        rate = rates[i] = rates[i] / triangle[i, i]
        for j in range(i):
            rates[j] -= rate * triangle[i, j]
        if rate > SINGULAR and duals[i] < least * rate:
            leaving, least = i, duals[i] / rate
    return leaving


@inner_kernel
def _append(iterates: Iterates, depth: int, image: Floats, move: Floats, free: float) -> None:
    """One more active row, by a Householder reflection of the free rows of the basis."""
    basis, rank = iterates.basis[depth], iterates.rank[depth]
    pivot = -math.copysign(math.sqrt(free), image[rank])
    add_multiple(move, -pivot, basis[rank])
    image[rank] -= pivot
    factor = 1 / (pivot * image[rank])
    for i in range(rank, len(image)):
        add_multiple(basis[i], factor * image[i], move)
    _copy(image, iterates.triangle[depth, rank], rank)
    iterates.triangle[depth, rank, rank], iterates.rank[depth] = pivot, rank + 1


@inner_kernel
def _drop(iterates: Iterates, depth: int, leaving: int, image: Floats) -> None:
    """One active row fewer. Givens rotations restore the triangle, and turn `image` with it."""
    basis, triangle = iterates.basis[depth], iterates.triangle[depth]
    rank = iterates.rank[depth] = iterates.rank[depth] - 1
    for i in range(leaving, rank):
        iterates.active[depth, i] = iterates.active[depth, i + 1]
        iterates.duals[depth, i] = iterates.duals[depth, i + 1]
        _copy(triangle[i + 1], triangle[i], i + 2)
    for i in range(leaving, rank):
        length = math.sqrt(triangle[i, i] ** 2 + triangle[i, i + 1] ** 2)
        cos, sin = triangle[i, i] / length, triangle[i, i + 1] / length
        for j in range(i, rank):
            triangle[j, i], triangle[j, i + 1] = _turn(cos, sin, triangle[j, i], triangle[j, i + 1])
        first, second = basis[i], basis[i + 1]
        for j in range(len(image)):
            first[j], second[j] = _turn(cos, sin, first[j], second[j])
        image[i], image[i + 1] = _turn(cos, sin, image[i], image[i + 1])


@inlined_kernel
def _turn(cos: float, sin: float, first: float, second: float) -> tuple[float, float]:
    return cos * first + sin * second, cos * second - sin * first


@inlined_kernel
def _copy(source: Floats, target: Floats, count: int) -> None:
    for j in range(count):
        target[j] = source[j]
