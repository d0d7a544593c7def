"""A Newton step on the coordinates that are between their ends.

Coordinate descent finds those, but crawls where features are correlated or rows tie them together.
The step solves a quadratic model. When it meets a bound or a row, the factor is updated and the
step goes on, so one factorisation serves many changes of the support.
"""

import math

from pyomo_stepcvx._numerics.compiled import inner_kernel
from pyomo_stepcvx._numerics.tolerances import CANCELLED, NEGLIGIBLE, ROUNDING
from pyomo_stepcvx._tree.kernels.vectors import add_multiple, dot
from pyomo_stepcvx._wide.kernels.active_blocks import price_rows
from pyomo_stepcvx._wide.kernels.small_algebra import (
    add_square,
    back_solve,
    clear,
    factorise,
    remove_unknown,
)
from pyomo_stepcvx._wide.kernels.wide_records import (
    ACTIVE,
    DAMPING,
    OPEN,
    WORK,
    ActiveSet,
    NodeIterate,
    Subspace,
    WideProblem,
)

# The rows of `Subspace.vectors`.
_PULL, _LEAST, _MOST, _STEP, _DIRECTION, _SPARE, _IS_FREE = range(7)
_MOST_BACKTRACKS = 30
# As in Levenberg and Marquardt's method, each backtrack damps the next steps, and a full step less.
_DAMPING_RISE, _DAMPING_FALL = 2.0, 4.0


@inner_kernel
def list_unknowns(problem: WideProblem, at: NodeIterate, active: ActiveSet, space: Subspace) -> int:
    """How many there are, or 0 if they are too many."""
    count = 0
    for place in range(int(at.tally[ACTIVE])):
        block, start, end = active.blocks[place], active.starts[place], active.starts[place + 1]
        z, is_split = at.z[block], at.state[block] == OPEN and at.z[block] < 1
        # Where no row has its `z`, a sweep has left a lone piece at its best `t` for any `z`.
        is_settled = is_split and end - start == 1
        is_settled = is_settled and dot(problem.on_z[block], problem.on_z[block]) == 0
        for j in range(start - is_split, end - is_settled if z > 0 else start - 1):
            least, most = -z, 1 - z
            if j >= start:
                piece = active.pieces[j]
                least = z * (problem.lower[piece] - at.t[piece])
                most = z * (problem.upper[piece] - at.t[piece])
            if least < 0 < most:
                if count == len(space.owner):
                    return 0
                space.owner[count], space.piece[count] = place, j if j >= start else -1
                space.vectors[_LEAST, count], space.vectors[_MOST, count] = least, most
                count += 1
    return count


@inner_kernel
def build_model(
    problem: WideProblem, at: NodeIterate, active: ActiveSet, space: Subspace, count: int
) -> None:
    """The factor of the Hessian on the unknowns, and their negated gradient."""
    size, rows = active.starts[int(at.tally[ACTIVE])], len(at.activity)
    image, floors, weighted = active.spare[:size], space.vectors[_SPARE, :count], active.along
    for row in range(rows):
        is_equality = problem.row_lower[row] == problem.row_upper[row]
        space.row_is_held[row] = is_equality or at.multipliers[row] != 0
    for u in range(count - 1, -1, -1):
        place, own, on_rows = space.owner[u], space.piece[u], space.on_rows[u]
        block, slope, bend = active.blocks[place], 0.0, 0.0
        clear(image)
        clear(on_rows)
        start, end = (
            (own, own + 1) if own >= 0 else (active.starts[place], active.starts[place + 1])
        )
        for j in range(start, end):
            t, i = at.t[active.pieces[j]], problem.variable[active.pieces[j]]
            weight, square = (
                (1.0, 2 * problem.diagonal[i]) if own >= 0 else (t, problem.diagonal[i])
            )
            slope += weight * (active.slope[j] + square * t)
            bend += square / at.z[block] if own >= 0 else 0.0
            add_multiple(image, weight, active.hessian[j * size : (j + 1) * size])
            add_multiple(on_rows, weight, problem.on_x[i])
            bend += (CANCELLED + at.tally[DAMPING]) * (weight * problem.norms[i]) ** 2
        if own < 0:
            slope += problem.price[block]
            add_multiple(on_rows, 1.0, problem.on_z[block])
        space.vectors[_PULL, u] = -slope - dot(on_rows, at.multipliers)
        floors[u] = ROUNDING * ROUNDING
        for row in range(rows):
            weighted[row] = at.penalty[row] * on_rows[row] * space.row_is_held[row]
            floors[u] += CANCELLED * at.penalty[row] * on_rows[row] ** 2
        for v in range(u, count):
            total = 0.0
            for row in range(rows):
                total += weighted[row] * space.on_rows[v, row]
            if space.piece[v] >= 0:
                total += image[space.piece[v]]
            else:
                for j in range(active.starts[space.owner[v]], active.starts[space.owner[v] + 1]):
                    total += image[j] * at.t[active.pieces[j]]
            space.root[u * count + v] = total
        space.root[u * count + u] += bend
        floors[u] += CANCELLED * abs(space.root[u * count + u])
    factorise(space.root, floors)
    at.tally[WORK] += count * (60 + size // 3 + count * (6 + rows // 4 + count // 40))


@inner_kernel
def solve_model(problem: WideProblem, at: NodeIterate, space: Subspace, count: int) -> None:
    """Follow Newton's direction from bound to bound. Nothing that has stopped is freed again."""
    vectors, root, change = space.vectors, space.root, space.row_change
    pull, step, direction = (
        vectors[_PULL, :count],
        vectors[_STEP, :count],
        vectors[_DIRECTION, :count],
    )
    spare, is_free = vectors[_SPARE, :count], vectors[_IS_FREE, :count]
    clear(change)
    for u in range(count):
        step[u], is_free[u] = 0.0, 1.0
    for _ in range(count + len(change)):
        for u in range(count):
            direction[u] = pull[u] * is_free[u]
        back_solve(root, direction)
        length, stopped, met = 1.0, -1, -1
        for u in range(count):
            room = (vectors[_MOST, u] if direction[u] > 0 else vectors[_LEAST, u]) - step[u]
            if abs(room) < length * abs(direction[u]):
                length, stopped = abs(room / direction[u]), u
        for row in range(len(change)):
            space.row_rate[row] = 0.0
        for u in range(count):
            add_multiple(space.row_rate, direction[u], space.on_rows[u])
        for row in range(len(change)):
            rate = space.row_rate[row]
            side = problem.row_upper[row] if rate > 0 else problem.row_lower[row]
            room = side - at.activity[row] - at.centre[row] / at.penalty[row] - change[row]
            if not space.row_is_held[row] and abs(room) < length * abs(rate):
                length, met = abs(room / rate), row
        add_multiple(step, length, direction)
        add_multiple(change, length, space.row_rate)
        for u in range(count):
            pull[u] *= 1 - length
        at.tally[WORK] += count * (60 + count // 2 + len(change) // 3)
        if met >= 0:
            space.row_is_held[met] = True
            for u in range(count):
                spare[u] = math.sqrt(at.penalty[met]) * space.on_rows[u, met] * is_free[u]
            add_square(root, spare)
            continue
        if stopped < 0:
            return
        is_off = space.piece[stopped] < 0 and direction[stopped] < 0
        step[stopped] = vectors[_MOST if direction[stopped] > 0 else _LEAST, stopped]
        for u in range(stopped, count):
            if u > stopped and not (is_off and space.owner[u] == space.owner[stopped]):
                break
            if u > stopped:
                # A block that has gone off takes its pieces back to 0.
                for k in range(u + 1 if is_free[u] else 0):
                    row_of_root = root[k * count + k : (k + 1) * count]
                    add_multiple(pull[k:], step[u] * root[k * count + u], row_of_root)
                add_multiple(change, -step[u], space.on_rows[u])
                step[u] = 0.0
            remove_unknown(root, u, spare)
            is_free[u] = 0.0


@inner_kernel
def take_step(
    problem: WideProblem, at: NodeIterate, active: ActiveSet, space: Subspace, count: int
) -> None:
    """As much as lowers the augmented Lagrangian, on a straight line in `z` and the pieces."""
    blocks = int(at.tally[ACTIVE])
    size, change, move = active.starts[blocks], space.row_change, active.move
    image, dz, target = active.spare[:size], space.z_change, space.t_target
    clear(dz[:blocks])
    for j in range(size):
        target[j] = at.t[active.pieces[j]]
    for u in range(count):
        place, j, step = space.owner[u], space.piece[u], space.vectors[_STEP, u]
        z = at.z[active.blocks[place]] + dz[place]
        if j < 0:
            dz[place] = step
        elif z > 0:
            lower, upper = problem.lower[active.pieces[j]], problem.upper[active.pieces[j]]
            target[j] = min(max(target[j] + step / z, lower), upper)
    clear(image)
    clear(change)
    slope = terms = 0.0
    for place in range(blocks):
        block = active.blocks[place]
        slope += dz[place] * problem.price[block]
        add_multiple(change, dz[place], problem.on_z[block])
        for j in range(active.starts[place], active.starts[place + 1]):
            t, i = at.t[active.pieces[j]], problem.variable[active.pieces[j]]
            move[j] = dz[place] * target[j] + at.z[block] * (target[j] - t)
            if move[j] != 0:
                add_multiple(image, move[j], active.hessian[j * size : (j + 1) * size])
                add_multiple(change, move[j], problem.on_x[i])
                slope += move[j] * active.slope[j]
                terms += (
                    at.z[block] * abs(t) * (abs(active.slope[j]) + problem.diagonal[i] * abs(t))
                )
    bend, length = dot(image, move) / 2, 1.0
    for _ in range(_MOST_BACKTRACKS):
        rise = length * (slope + length * bend)
        for place in range(blocks):
            z = at.z[active.blocks[place]]
            then = z + length * dz[place]
            for j in range(active.starts[place], active.starts[place + 1] if z > 0 else 0):
                t, i = at.t[active.pieces[j]], problem.variable[active.pieces[j]]
                new = (z * t + length * move[j]) ** 2 / then if then > 0 else 0.0
                rise += problem.diagonal[i] * (new - z * t * t) if move[j] or dz[place] else 0.0
        for row in range(len(change)):
            shifted = at.activity[row] + at.centre[row] / at.penalty[row] + length * change[row]
            excess = shifted - min(max(shifted, problem.row_lower[row]), problem.row_upper[row])
            rise += (at.penalty[row] * excess**2 - at.multipliers[row] ** 2 / at.penalty[row]) / 2
            terms += abs(at.multipliers[row] * shifted)
        at.tally[WORK] += size * (30 + size // 8)
        if rise <= ROUNDING * terms:
            break
        length /= 2
        at.tally[DAMPING] = min(max(_DAMPING_RISE * at.tally[DAMPING], NEGLIGIBLE), 1.0)
    else:
        return
    if length == 1:
        at.tally[DAMPING] /= _DAMPING_FALL
    for place in range(blocks):
        block = active.blocks[place]
        z = at.z[block] + length * dz[place]
        z = 1.0 if z > 1 - ROUNDING else z
        for j in range(active.starts[place], active.starts[place + 1] if z > 0 else 0):
            piece, share = active.pieces[j], length * (at.z[block] + dz[place]) / z
            t = at.t[piece] + share * (target[j] - at.t[piece])
            at.t[piece] = min(max(t, problem.lower[piece]), problem.upper[piece])
        at.z[block] = z
    add_multiple(active.slope, length, image)
    add_multiple(at.activity, length, change)
    price_rows(at, problem.row_lower, problem.row_upper)
