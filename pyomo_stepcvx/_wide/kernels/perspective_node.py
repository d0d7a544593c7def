"""Solves a node's perspective relaxation by the method of multipliers, on an active set."""

import math

from numba import njit

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inner_kernel
from pyomo_stepcvx._numerics.tolerances import INHERITED, NEARLY_FEASIBLE
from pyomo_stepcvx._wide.kernels.active_blocks import choose_blocks, gather
from pyomo_stepcvx._wide.kernels.coordinate_descent import sweep
from pyomo_stepcvx._wide.kernels.dual_function import dual_value, whole_gradient
from pyomo_stepcvx._wide.kernels.subspace_newton import (
    build_model,
    list_unknowns,
    solve_model,
    take_step,
)
from pyomo_stepcvx._wide.kernels.wide_records import (
    ACTIVE,
    CLOSED,
    DAMPING,
    GAP,
    MARGIN,
    OFF,
    ON,
    OPEN,
    WORK,
    ActiveSet,
    NodeIterate,
    Subspace,
    WideProblem,
)

# Each level of calls has everything below it optimised again, so two levels become their caller's.
spliced = njit(inline="always")

# A node is solved to this share of the room between its bound and the cutoff. That room counts as
# at most the second share of the bound.
_ACCURACY, _MOST_ROOM = 0.15, 0.05
# A row's penalty is this many times the objective's curvature along it. It grows by the second
# factor when an update of the multipliers does not cut its violation by the third.
_STIFFNESS, _STIFFENING, _EXPECTED_FALL = 20.0, 4.0, 4.0
_MOST_STIFFENINGS = 12
_MOST_ROUNDS, _MOST_SWEEPS = 60, 40


@inner_kernel
def set_penalties(problem: WideProblem, at: NodeIterate, active: ActiveSet) -> None:
    """Each in the units of a typical active block, so that no scale of the model matters."""
    count, cost, on = int(at.tally[ACTIVE]), 0.0, 0.0
    for place in range(count):
        block = active.blocks[place]
        cost, on = cost + at.z[block] * abs(problem.price[block]), on + at.z[block]
        for piece in range(problem.first[block], problem.first[block + 1]):
            cost += at.z[block] * (problem.norms[problem.variable[piece]] * at.t[piece]) ** 2
    cost = cost / max(on - 1, 1.0) if cost > 0 else 1.0
    for row in range(len(at.penalty)):
        give = problem.give[0, row] + problem.give[1, row] / cost
        at.penalty[row] = _STIFFNESS / give if give > 0 else 1.0


@inner_kernel
def allowed_error(at: NodeIterate, bound: float, cutoff: float, is_exact: bool) -> float:
    least = INHERITED * abs(bound) + at.tally[MARGIN]
    if bound == -math.inf:
        return 0.0
    if bound >= cutoff:
        return max((bound - cutoff) / 2, least)
    room = min(cutoff - bound, _MOST_ROOM * max(abs(bound), 1.0))
    return least if is_exact else max(_ACCURACY * room, least)


@inner_kernel
def drift(at: NodeIterate) -> float:
    """What the next update of the multipliers is worth to the bound."""
    total = 0.0
    for row in range(len(at.centre)):
        total += (at.multipliers[row] - at.centre[row]) ** 2 / at.penalty[row]
    return total


@spliced
def minimise(
    problem: WideProblem,
    at: NodeIterate,
    active: ActiveSet,
    space: Subspace,
    cutoff: float,
    enough: float,
    is_exact: bool,
) -> None:
    """The augmented Lagrangian over the active blocks, until its gap is at most `enough`, or small.

    Without rows, a Newton step is taken whenever the sweeps have cost as much as it would.
    """
    count, since = int(at.tally[ACTIVE]), at.tally[WORK]
    for _ in range(_MOST_SWEEPS):
        sweep(problem, at, active)
        unknowns = list_unknowns(problem, at, active, space)
        cost = unknowns * (100 + unknowns * (10 + unknowns // 40))
        if unknowns and (len(at.centre) or at.tally[WORK] - since > cost):
            build_model(problem, at, active, space, unknowns)
            solve_model(problem, at, space, unknowns)
            take_step(problem, at, active, space, unknowns)
            since = at.tally[WORK]
        for j in range(active.starts[count]):
            at.gradient[problem.variable[active.pieces[j]]] = active.slope[j]
        bound = dual_value(problem, at, active, active.blocks[:count], 1.0)
        allowed = allowed_error(at, bound, cutoff, is_exact)
        if at.tally[GAP] <= max(allowed / 2, enough, drift(at) / 10):
            return


@inner_kernel
def screen(at: NodeIterate, bound: float, cutoff: float) -> bool:
    """Fix each binary whose other value would reach the cutoff. Whether that moved the iterate."""
    has_moved = False
    for block in range(len(at.z)):
        if at.state[block] == OPEN and bound + abs(at.reduced[block]) >= cutoff:
            at.tally[CLOSED] = min(at.tally[CLOSED], bound + abs(at.reduced[block]))
            at.state[block], z = (OFF, 0.0) if at.reduced[block] > 0 else (ON, 1.0)
            has_moved, at.z[block] = has_moved or at.z[block] != z, z
    return has_moved


@spliced
def relax(
    problem: WideProblem,
    at: NodeIterate,
    active: ActiveSet,
    space: Subspace,
    cutoff: float,
    is_exact: bool,
    stop: Ints,
) -> tuple[float, float, bool]:
    """The best bound, the one that goes with `reduced`, and whether the iterate has converged.

    The first is infinite if the node has no point. An exact solve aims at a feasible point.
    """
    best = bound = -math.inf
    enough, last_violation, stiffenings, every = 0.0, math.inf, 0, active.blocks[:0]
    choose_blocks(problem, at, active)
    set_penalties(problem, at, active)
    at.tally[DAMPING] = 0.0
    for _ in range(_MOST_ROUNDS):
        gather(problem, at, active)
        minimise(problem, at, active, space, cutoff, enough, is_exact)
        inner_gap = at.tally[GAP]
        whole_gradient(problem, at, active)
        bound = dual_value(problem, at, active, every, 1.0)
        best, gap = max(best, bound), at.tally[GAP]
        if best >= cutoff or stop[0]:
            break
        has_moved = screen(at, bound, cutoff)
        error, violation = gap, 0.0
        for row in range(len(at.centre)):
            excess = abs(at.multipliers[row] - at.centre[row]) / at.penalty[row]
            error += abs(at.multipliers[row]) * excess
            violation = max(violation, excess / (1 + abs(at.activity[row])))
        allowed = allowed_error(at, bound, cutoff, is_exact)
        is_feasible = violation <= (INHERITED if is_exact else NEARLY_FEASIBLE)
        if error <= allowed and is_feasible and not has_moved:
            return best, bound, True
        # While many blocks are still to enter, there is no point in accuracy.
        enough = (gap - inner_gap) / 100 if gap < math.inf else 0.0
        choose_blocks(problem, at, active)
        if gap <= max(drift(at), allowed / 2) or inner_gap > gap / 2:
            is_slow = _EXPECTED_FALL * violation > last_violation and gap <= drift(at)
            is_slow, last_violation = is_slow and stiffenings < _MOST_STIFFENINGS, violation
            if is_slow and stiffenings:
                # This overwrites `reduced`, which then goes with no bound.
                bound = -math.inf
                if dual_value(problem, at, active, every, 0.0) > 0:
                    return math.inf, bound, False
            stiffenings += is_slow
            for row in range(len(at.centre)):
                at.centre[row] = at.multipliers[row]
                at.penalty[row] *= _STIFFENING if is_slow else 1.0
    return best, bound, False
