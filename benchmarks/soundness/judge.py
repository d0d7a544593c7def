"""Whether a `Result` is true of its instance, with the allowances of `docs/numerics.md`.

They are written out here, so that a change to the product's tolerances cannot excuse it.
"""

import math
from dataclasses import replace

from benchmarks.soundness.exact import RIDGE_ERROR, objective, optimum

GAP, FEASIBLE, RESOLUTION, ROUNDING = 1e-4, 1e-7, 1e-8, 1e-13
# The share by which a bound may exceed the optimum: the least gap that can be asked for if it is
# checked, and what the product itself calls a contradiction if it is a solver's word.
EXCESS = {True: 1e-6, False: 2e-5}
# The product chooses its own units. They may be this many times those of the instance.
UNITS = 10
VERDICTS = ("optimal", "infeasible", "unbounded")


def fault(instance, best, result, point=None, relaxed=False):
    """What is false in the result, if anything. `point` is the `(x, z)` that `solve` loaded."""
    if result.status == "infeasible":
        return None if best.value == math.inf else "false infeasible"
    if result.status == "unbounded":
        least = optimum(_without_steps(instance)) if relaxed else best
        return None if least.value == -math.inf else "false unbounded"
    if point is not None and not is_feasible(instance, *point):
        return "infeasible point"
    resolution = _resolution(instance, result, best.x)
    excess = EXCESS[result.checked] * abs(best.value) if math.isfinite(best.value) else 0.0
    ceiling = best.value + excess + resolution + RIDGE_ERROR
    if not relaxed and result.status == "optimal":
        if point is None or result.bound is None:
            return "optimal without a point or a bound"
        if (value := objective(instance, *point)) > ceiling + GAP * abs(value):
            return "false optimal"
    if result.bound is not None and not instance.sense * result.bound <= ceiling:
        return "false bound"
    if point is not None:
        value = objective(instance, *point)
        allowed = EXCESS[True] * abs(value) + _resolution(instance, result, point[0])
        if not abs(instance.sense * result.objective - value) <= allowed:
            return "false objective"
    return None


def is_feasible(instance, x, z):
    pairs = list(zip(x, instance.variables, strict=True))
    if not all(v.lower <= at <= v.upper for at, v in pairs) or not set(z) <= {0, 1}:
        return False
    spent = sum(binary.weight * bit for binary, bit in zip(instance.binaries, z, strict=True))
    if spent > instance.budget + FEASIBLE * spent:
        return False
    sizes = _sizes(instance, x)
    for row in instance.rows:
        enforced = row.owner is None or z[row.owner] == row.when
        side = row.side if enforced else row.side + row.big_m
        size = sum(abs(slope) * sizes[j] for j, slope in row.slopes.items())
        if math.fsum(slope * x[j] for j, slope in row.slopes.items()) > side + FEASIBLE * size:
            return False
    return True


def _sizes(instance, x):
    return [UNITS * v.unit + abs(at) for at, v in zip(x, instance.variables, strict=True)]


def _resolution(instance, result, x):
    """The result's own, but no more than the objective's terms near `x` can explain."""
    x = x or [0.0] * len(instance.variables)
    most = RESOLUTION * max(_terms(instance, _sizes(instance, x)), 1.0)
    return min(result.resolution, most) + ROUNDING * _terms(instance, list(map(abs, x)))


def _terms(instance, sizes):
    squares = (
        s.weight * (sum(abs(a) * sizes[j] for j, a in s.slopes.items()) + abs(s.target)) ** 2
        for s in instance.squares
    )
    costs = (abs(v.cost) * size for v, size in zip(instance.variables, sizes, strict=True))
    return sum(squares) + sum(costs) + sum(binary.cost for binary in instance.binaries)


def _without_steps(instance):
    """The weakest relaxation. If it is not unbounded, then none is."""
    rows = [
        row if row.owner is None else replace(row, side=row.side + row.big_m, owner=None)
        for row in instance.rows
        if row.owner is None or row.big_m < math.inf
    ]
    return replace(instance, rows=rows, budget=math.inf, starts=[{}])
