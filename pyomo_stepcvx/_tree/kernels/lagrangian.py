"""A node's bound at given multipliers. Every prune rests on this module.

Each working row adds `u x - d x²` to the objective, with `u >= 0`:

- A hard row has `d = -u / R`, and its term is at most 0 on its range `-R <= x <= 0`.
- A step whose binary is undecided has `d = u ζ / (2 s)`, for any positive `ζ` and `s`. Its term is
  at most 0 while `x <= 0`, and at most `u s / (2 ζ)` anywhere, which its literal is charged.
- A linear row with undecided binaries has `d = 0`, and adds to their prices.
- So does a curved row, whose squares have terms of their own: see `square_terms`.

The least value of the sum, over all `w` and all binary `z`, is the bound.
"""

import math

from pyomo_stepcvx._numerics.compiled import inlined_kernel, inner_kernel
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._tree.kernels.lanes import load, plus_product, repeat, store, times
from pyomo_stepcvx._tree.kernels.records import (
    ABSENT,
    BARRIER,
    FREE,
    HARD,
    HELD,
    LANES,
    MIXED,
    UNDECIDED,
    UNPRICED,
    DenseProblem,
    DualPoint,
    Node,
)
from pyomo_stepcvx._tree.kernels.square_terms import (
    is_curved,
    linear_multiplier,
    take_tangents,
    weigh_squares,
)
from pyomo_stepcvx._tree.kernels.tiles import (
    backward,
    cholesky,
    combine_rows,
    forward,
    rounded_up,
    subtract_product,
)
from pyomo_stepcvx._tree.tree_tolerances import MARGIN, NO_CURVATURE, NOISE, PROXIMAL

# The multiple of `x²` that is added for a row which can only be 0.
_EQUALITY_WEIGHT = 1000.0
_ROOT_ITERATIONS = 8


@inner_kernel
def classify_rows(problem: DenseProblem, node: Node, point: DualPoint) -> None:
    """Find what each row is under the node's fixings, and the undecided binaries."""
    state = point.state[0]
    undecided = general = 0
    for j in range(len(node.value)):
        if node.value[j] == UNDECIDED:
            point.undecided[undecided] = j
            undecided += 1
            general += not problem.monotone[j]
    state["undecided"], state["general"] = undecided, general
    # A leaf is a quadratic program, and so is a node with a direction that nothing holds yet.
    state["linear"] = node.header[HELD] == 0 or (undecided == 0 and problem.flat == 0)
    for i in range(len(point.kind)):
        literal, offset = problem.literal[i], problem.offset[i]
        kind = HARD if i < problem.first_binary_row else ABSENT
        if literal >= 0:
            value = node.value[literal >> 1]
            if value == UNDECIDED:
                unused = state["linear"] or (literal & 1 and problem.monotone[literal >> 1])
                kind = ABSENT if unused else FREE
            elif value != literal & 1:
                kind = ABSENT
        elif problem.role[i] != UNPRICED:
            for entry in range(problem.starts[i], problem.starts[i + 1]):
                value = node.value[problem.columns[entry]]
                if value == UNDECIDED:
                    kind = MIXED
                else:
                    offset += value * problem.values[entry]
        point.kind[i], point.offset[i] = MIXED if is_curved(problem, i) else kind, offset
        if kind == ABSENT:
            node.multiplier[i] = 0
    for r in range(problem.square_starts[0], problem.square_starts[-1]):
        point.offset[r] = problem.offset[r]


@inner_kernel
def set_objective(problem: DenseProblem, node: Node, point: DualPoint) -> None:
    """The terms of the Lagrangian that no multiplier changes."""
    state, width, base = point.state[0], problem.width, point.base
    constant, magnitude = problem.constant, abs(problem.constant)
    for j in range(len(node.value)):
        if node.value[j] == 1:
            constant += problem.cost[j]
            magnitude += abs(problem.cost[j])
    for at in range(0, problem.size * width, LANES):
        store(base, at, repeat(0.0))
    for c in range(problem.size):
        base[c * width + c], point.gradient[c] = problem.curvature[c], problem.linear[c] / 2
    if state["linear"]:
        for c in range(problem.flat):
            base[c * width + c] += PROXIMAL
    else:
        for i in range(problem.first_binary_row):
            if problem.equality[i] and point.kind[i] == HARD:
                constant += _EQUALITY_WEIGHT * point.offset[i] ** 2
                magnitude += _EQUALITY_WEIGHT * (point.offset[i] ** 2 + problem.unit**2)
                for c in range(problem.size):
                    weight = _EQUALITY_WEIGHT * problem.matrix[i * width + c]
                    point.gradient[c] += weight * point.offset[i]
                    for j in range(c & -LANES, width if weight else 0, LANES):
                        row, at = load(problem.matrix, i * width + j), c * width + j
                        store(base, at, plus_product(load(base, at), repeat(weight), row))
    state["constant"], state["constant_size"] = constant, magnitude


@inner_kernel
def gather_rows(problem: DenseProblem, point: DualPoint) -> None:
    state, width = point.state[0], problem.width
    count = state["count"]
    for slot in range(state["count"]):
        i = point.rows[slot]
        if is_curved(problem, i):
            for r in range(problem.square_starts[i], problem.square_starts[i + 1]):
                point.rows[count] = r
                count += 1
    state["slots"] = count
    for slot in range(count):
        for j in range(0, width, LANES):
            row = load(problem.matrix, point.rows[slot] * width + j)
            store(point.gathered, slot * width + j, row)
    for at in range(count * width, rounded_up(count, LANES) * width, LANES):
        store(point.gathered, at, repeat(0.0))


@inlined_kernel
def _smaller_root(price: float, own: float, other: float, barrier: float) -> float:
    """`√z` for the `z <= 1/2` that minimises `price z - own √z - other √(1 - z)` with a barrier."""
    pushed = max(price + other / 2 + barrier, 0.0)
    inverse = (
        2 * pushed / (own / 2 + math.sqrt(own * own / 4 + 4 * barrier * pushed) + NO_CURVATURE)
    )
    for _ in range(_ROOT_ITERATIONS):
        inverse = max(inverse, math.sqrt(2.0))
        z = 1 / (inverse * inverse)
        rest = 1 / math.sqrt(1 - z)
        excess = (
            inverse * (barrier * inverse + own / 2) - price - rest * (other / 2 + barrier * rest)
        )
        slope = 2 * barrier * inverse + own / 2
        slope += z / inverse * rest**3 * (other / 2 + 2 * barrier * rest)
        change = excess / slope
        inverse -= change
        if abs(change) < math.sqrt(NOISE) * inverse:
            break
    return 1 / max(inverse, math.sqrt(2.0))


@inlined_kernel
def charges(point: DualPoint, j: int) -> tuple[float, float]:
    """What a binary that is not monotone adds to the Lagrangian at 0, and at 1."""
    at_one = point.price[j] - point.load[2 * j] / (2 * point.root[2 * j])
    return -point.load[2 * j + 1] / (2 * point.root[2 * j + 1]), at_one


@inner_kernel
def _price_binaries(
    problem: DenseProblem, node: Node, point: DualPoint
) -> tuple[float, float, float]:
    """Choose each literal's `ζ`. Returns the binaries' least sum, exact and smoothed, and size."""
    state, price, loads, root = point.state[0], point.price, point.load, point.root
    for j in range(len(price)):
        price[j], loads[2 * j], loads[2 * j + 1] = problem.cost[j], 0.0, 0.0
    exact = smooth = magnitude = 0.0
    for slot in range(state["count"]):
        i = point.rows[slot]
        if point.kind[i] == FREE:
            loads[problem.literal[i]] += node.multiplier[i] * node.spread[i]
        elif point.kind[i] == MIXED:
            for entry in range(problem.starts[i], problem.starts[i + 1]):
                term = node.multiplier[i] * problem.values[entry]
                price[problem.columns[entry]] += term
                magnitude += abs(term)
    barrier = node.header[BARRIER]
    for j in point.undecided[: state["undecided"]]:
        up, down = loads[2 * j], loads[2 * j + 1]
        magnitude += abs(problem.cost[j])
        if problem.monotone[j]:
            # The steps are charged the whole price, so the binary adds nothing at 0 or at 1.
            root[2 * j] = up / max(2 * price[j], NO_CURVATURE)
            continue
        low = price[j] > (up - down) / math.sqrt(2.0)
        own, other = (up, down) if low else (down, up)
        smaller = _smaller_root(price[j] if low else -price[j], own, other, barrier)
        larger = math.sqrt(1 - smaller * smaller)
        root[2 * j], root[2 * j + 1] = (smaller, larger) if low else (larger, smaller)
        at_zero, at_one = charges(point, j)
        exact += min(at_zero, at_one)
        magnitude += abs(at_zero) + abs(at_one)
        smooth += at_one * root[2 * j] ** 2 + at_zero * root[2 * j + 1] ** 2
        smooth -= 2 * barrier * math.log(smaller * larger)
    return exact, smooth, magnitude


@inner_kernel
def _add_rows(problem: DenseProblem, node: Node, point: DualPoint) -> tuple[float, float, float]:
    """Set each row's `d`, and put half of the linear part in `w`.

    Returns:
        The constant part, the size of its terms, and `1 + Σ |d|`.
    """
    state, width, w = point.state[0], problem.width, point.w
    value, magnitude, bends, charged = state["constant"], state["constant_size"], 1.0, 0.0
    for j in range(0, width, LANES):
        store(w, j, load(point.gradient, j))
    for slot in range(state["slots"]):
        i = point.rows[slot]
        u, b, d = linear_multiplier(node, point, i), point.offset[i], 0.0
        if slot >= state["count"]:
            d = point.bend[i]
        elif point.kind[i] == FREE:
            d = u * point.root[problem.literal[i]] / (2 * node.spread[i])
            charged += d * node.spread[i] ** 2
        elif point.kind[i] == HARD and not state["linear"]:
            d = -u * node.secant[i]
        point.bend[i] = d
        value += (u - d * b) * b
        magnitude += (abs(u) + abs(d * b)) * abs(b)
        bends += abs(d)
        for j in range(0, width, LANES):
            row = load(point.gathered, slot * width + j)
            store(point.weighted, slot * width + j, times(repeat(d), row))
            store(w, j, plus_product(load(w, j), repeat(u / 2 - d * b), row))
    state["charged"] = charged
    return value, magnitude, bends


@inner_kernel
def _minimise_coupled(
    problem: DenseProblem, node: Node, point: DualPoint, excess: float, bends: float
) -> tuple[float, float]:
    """Turn `w` into the minimiser. Returns the least value of the terms in `w`, and their size."""
    size, w, descent, squared, total_multiplier = problem.size, point.w, 0.0, 0.0, 0.0
    forward(point.factor, point.reciprocal, size, problem.width, w)
    for c in range(size):
        descent += w[c] * w[c]
        w[c] = -w[c]
    backward(point.factor, point.reciprocal, size, problem.width, w)
    for c in range(size):
        squared += w[c] * w[c]
    for i in point.rows[: point.state[0]["count"]]:
        total_multiplier += node.multiplier[i] if i < problem.first_binary_row else 0.0
    for r in point.rows[point.state[0]["count"] : point.state[0]["slots"]]:
        total_multiplier += abs(linear_multiplier(node, point, r))
        total_multiplier += 2 * abs(point.bend[r] * point.offset[r])
    # The factor is exact for a matrix near `S`, which matters as far out as a better point can be.
    extent = squared + problem.unit**2 + abs(excess - descent)
    return -descent, descent + bends * extent + total_multiplier * math.sqrt(extent)


@inner_kernel
def _minimise_separately(
    problem: DenseProblem, node: Node, point: DualPoint
) -> tuple[float, float, float]:
    """The same with every `d` at 0, where a proximal term holds the flat entries of `w`.

    That term only steers the multipliers. The bound does without it, and follows the rule of
    `_numerics/domain.py` for the slope that is then left.

    Returns:
        The least value with the proximal term, the size of its terms, and what the bound loses.
    """
    count, w, least, magnitude, lost = point.state[0]["slots"], point.w, 0.0, 0.0, 0.0
    for c in range(problem.size):
        slope, terms, curvature = 2 * w[c], abs(problem.linear[c]), problem.curvature[c]
        for slot in range(count):
            entry = point.gathered[slot * problem.width + c]
            terms += abs(linear_multiplier(node, point, point.rows[slot]) * entry)
        if c >= problem.flat:
            w[c] = -slope / 2
            least -= w[c] * w[c]
            magnitude += (terms + abs(w[c])) * abs(w[c])
            continue
        centre = node.centre[c]
        moved = -(slope + 2 * curvature * centre) / (2 * (curvature + PROXIMAL))
        w[c] = at = centre + moved
        own = (slope + curvature * at) * at
        least += own + PROXIMAL * moved * moved
        magnitude += (terms + curvature * abs(at)) * abs(at) + PROXIMAL * moved * moved
        lost += PROXIMAL * moved * moved
        if abs(slope) > CANCELLED * terms or curvature > 0:
            best = -slope / (2 * curvature) if curvature > 0 else -math.copysign(math.inf, slope)
            best = min(max(best, problem.domain[2 * c]), problem.domain[2 * c + 1])
            if abs(best) == math.inf:
                lost = math.inf
            else:
                lost += own - (slope + curvature * best) * best
                lost += MARGIN * (terms + curvature * abs(best)) * abs(best)
    return least, magnitude, lost


@inner_kernel
def evaluate(problem: DenseProblem, node: Node, point: DualPoint) -> bool:
    """Minimise the Lagrangian, and set the bound. False if these multipliers cannot be used."""
    state, size, width = point.state[0], problem.size, problem.width
    count, has_squares = state["slots"], state["slots"] > state["count"]
    state["bound"] = state["estimate"] = -math.inf
    state["work"] += 2000 + size * size * (count + size / 3) / 2 + 100 * count
    if has_squares:
        weigh_squares(problem, node, point)
    exact, smooth, of_binaries = _price_binaries(problem, node, point)
    value, of_rows, bends = _add_rows(problem, node, point)
    depth = 0 if state["linear"] and not has_squares else count
    subtract_product(point.factor, point.base, point.gathered, point.weighted, depth, size, width)
    if not cholesky(point.factor, point.reciprocal, size, width):
        return False
    log_det, product, lost = 0.0, 1.0, 0.0
    for c in range(0 if state["linear"] else size):
        product *= point.reciprocal[c]
        if c & 15 == 15 or c == size - 1:
            log_det, product = log_det - 2 * math.log(product), 1.0
    if state["linear"] and has_squares:
        touching = take_tangents(problem, node, point)
        value, of_rows, _ = _add_rows(problem, node, point)
        value, of_rows = value - touching, of_rows + touching
        least, of_w, lost = _minimise_separately(problem, node, point)
        # It is the same point, but only the faint proximal term holds the one found just now.
        for c in range(size):
            point.w[c] = point.touch[c]
    elif state["linear"]:
        least, of_w, lost = _minimise_separately(problem, node, point)
    else:
        least, of_w = _minimise_coupled(
            problem, node, point, value + exact - problem.constant, bends
        )
    magnitude = of_binaries + of_rows + of_w
    estimate = value + least + exact - MARGIN * magnitude
    if not abs(estimate) + abs(smooth) + abs(log_det) < math.inf:
        return False
    state["estimate"], state["bound"], state["noise"] = estimate, estimate - lost, NOISE * magnitude
    state["smooth"], state["log_det"] = value + least + smooth, log_det
    return True


@inlined_kernel
def evaluate_rows(problem: DenseProblem, point: DualPoint) -> None:
    combine_rows(point.x, point.offset, point.w, problem.transposed, problem.size, len(point.x))
