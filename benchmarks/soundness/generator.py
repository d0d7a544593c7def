"""Draws an `Instance`: a well-scaled core, and then a few traits that no rescaling removes."""

import itertools
import math
from dataclasses import replace

import numpy as np

from benchmarks.soundness.exact import optimum
from benchmarks.soundness.instance import Binary, Instance, Row, Square, Variable

# Past this, doubles cannot hold an optimum's small terms beside its large ones.
LARGEST_POINT = 1e11
# The range of the share by which a budget is met or missed, well clear of the tolerance of 1e-7.
MARGINS = (2e-5, 1e-2)


def drawn(seed):
    """The instance of this seed, and its exact `Optimum`."""
    for attempt in itertools.count():
        rng = np.random.default_rng([seed, attempt])
        instance = _instance(rng)
        best = optimum(instance)
        if max(map(abs, best.x), default=0) > LARGEST_POINT:
            continue
        if best.value > -math.inf and rng.random() < 0.3:
            # These hold at the optimum, so they do not change it.
            _pick(rng, huge_sides, huge_sides, huge_bounds)(rng, instance, best.x)
        instance.traits += _outcomes(instance, best)
        return instance, best


def _instance(rng):
    instance = Instance(sense=_pick(rng, 1, 1, 1, -1))
    crowded = rng.random() < 0.08
    (crowd if crowded else core)(rng, instance)
    # The patterns of a crowd are found from its steps and its budget, which must stay as they are.
    traits = BESIDE_THE_STEPS if crowded else BESIDE_THE_STEPS + IN_THE_STEPS
    count = _pick(rng, 0, 0, 1) if crowded else _pick(rng, 1, 1, 2)
    for at in sorted(rng.choice(len(traits), count, replace=False)):
        traits[at](rng, instance)
    if not crowded and rng.random() < 0.2:
        _pick(rng, bare_budget, bare_row)(rng, instance)
    if rng.random() < 0.04:
        ray(rng, instance)
    return instance


def _outcomes(instance, best):
    if not math.isfinite(best.value):
        return ["infeasible" if best.value > 0 else "unbounded"]
    pairs = zip(best.x, instance.variables, strict=True)
    far = any(abs(x) > 1e5 and math.isinf(v.upper - v.lower) for x, v in pairs)
    return ["far optimum"] if far else []


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _between(rng, low, high):
    """Evenly on a log scale; half of the time, a power of ten."""
    power = rng.uniform(math.log10(low), math.log10(high))
    return min(max(10.0 ** (round(power) if rng.random() < 0.5 else power), low), high)


def _slopes(rng, columns, mean=0.0):
    """Two decimals, and never 0."""
    return {int(j): round(rng.normal(mean), 2) or 0.01 for j in columns}


def _negated(slopes):
    return {j: -slope for j, slope in slopes.items()}


# Cores. Each has at least the variables 0 and 1.


def core(rng, instance):
    """Two or three variables and three to six binaries, all of a size near 1."""
    kind = _pick(rng, "ridge", "ridge", "dense", "free intercept", "singular", "linear objective")
    width, count = int(rng.integers(2, 4)), int(rng.integers(3, 7))
    boxed = rng.random() < {"linear objective": 0.8, "free intercept": 0}.get(kind, 0.4)
    instance.traits += [kind] * (kind not in ("ridge", "dense")) + ["free variables"] * (not boxed)
    for _ in range(width):
        lower, upper = (_pick(rng, -10.0, -3.0, 0.0), _pick(rng, 2.0, 10.0))
        instance.variables.append(Variable(lower, upper) if boxed else Variable())
    _objective(rng, instance, kind)
    priced, big_m = rng.random() < 0.6, _pick(rng, math.inf, math.inf, 50.0, 1e4)
    for k in range(count):
        instance.add_binary(cost=round(rng.uniform(0.3, 2), 2) * priced)
        slopes, side = _slopes(rng, range(width), -0.5), round(rng.normal(-0.7, 0.7), 2)
        if kind == "free intercept":
            slopes[0], side = (-1.0) ** k, -1.0
        instance.rows.append(Row(slopes, side, k, big_m=big_m))
        if (other := rng.random()) < 0.08:
            instance.rows.append(Row(_negated(slopes), -side, k, when=1, big_m=big_m))
        elif other < 0.16:
            instance.rows.append(Row(_slopes(rng, range(width)), 0.5, k, big_m=big_m))
    if not priced or rng.random() < 0.4:
        instance.budget = float(rng.integers(1, count - 1))
    if rng.random() < 0.25:
        instance.rows.append(Row(_slopes(rng, range(width)), round(rng.normal(0.5), 2)))
    if rng.random() < 0.1:
        total = dict.fromkeys(range(width), 1.0)
        instance.rows += [Row(total, 1.0), Row(_negated(total), -1.0)]


def _objective(rng, instance, kind):
    width = len(instance.variables)
    if kind == "linear objective":
        for j, cost in _slopes(rng, range(width)).items():
            instance.variables[j].cost = cost
    elif kind in ("dense", "singular"):
        # In eighths, so that expanding the squares rounds nothing and a flat direction stays flat.
        for _ in range(width + 1 if kind == "dense" else width - 1):
            *slopes, target = (round(8 * a) / 8 or 0.125 for a in rng.normal(size=width + 1))
            instance.squares.append(Square(1.0, dict(enumerate(slopes)), target))
    else:
        first = int(kind == "free intercept")
        instance.squares += [Square(1.0, {j: 1.0}) for j in range(first, width)]


def crowd(rng, instance):
    """Two variables and up to 25 binaries, with the least budget that is feasible, or one less."""
    count, feasible = _pick(rng, 15, 20, 25, 25), rng.random() < 0.4
    end, big_m = _pick(rng, (math.inf, math.inf), (10.0, math.inf), (10.0, 100.0))
    instance.variables += [Variable(-end, end), Variable(-end, end)]
    _objective(rng, instance, _pick(rng, "ridge", "dense", "free intercept"))
    instance.binaries += [Binary() for _ in range(count)]
    slopes, sides = rng.normal(size=(count, 2)), rng.normal(-0.5, 0.7, count)
    for k in range(count):
        instance.rows.append(Row(dict(enumerate(slopes[k].tolist())), sides.item(k), k, 0, big_m))
    if end < math.inf:
        slopes, sides = np.r_[slopes, np.eye(2), -np.eye(2)], np.r_[sides, [end] * 4]
    # A set of rows that can hold together does so at a vertex. They are loosened by far more than
    # the rounding here and the tolerance of a point, so no feasible pattern is missed.
    sides = sides + 1e-3
    pairs = np.array(list(itertools.combinations(range(len(sides)), 2)))
    pairs = pairs[np.linalg.det(slopes[pairs]) != 0]
    vertices = np.linalg.solve(slopes[pairs], sides[pairs, None])[..., 0]
    violated = vertices @ slopes.T - sides > 1e-6
    patterns = violated[~violated[:, count:].any(axis=1), :count]
    least = int(patterns.sum(axis=1).min())
    instance.budget = float(least if feasible else least - 1)
    allowed = np.unique(patterns[patterns.sum(axis=1) <= instance.budget], axis=0)
    instance.starts = [dict(enumerate(map(int, pattern))) for pattern in allowed]
    instance.traits += ["many binaries", "barely feasible" if feasible else "barely infeasible"]


# Traits that leave the core's steps as they are.


def _wide_variable(rng, instance):
    """A linear variable whose whole range is worth about as much as the core, or far more."""
    reach, sign = _between(rng, 1e6, 1e8), _pick(rng, -1, -1, -1, 1)
    worth = _pick(rng, _between(rng, 0.3, 30), _between(rng, 0.3, 30), reach)
    y = instance.add_variable(lower=0.0, upper=reach, cost=sign * worth / reach)
    if rng.random() < 0.8:
        instance.rows.append(Row({y: -1.0, 0: -1.0, 1: -1.0}, -1.0))
    return y, reach, worth


def wide_range(rng, instance):
    y, reach, _ = _wide_variable(rng, instance)
    variable = instance.variables[y]
    if (style := rng.random()) < 0.25:
        # Only a row limits it.
        variable.upper = math.inf
        instance.rows.append(Row({y: 1.0, 1: _pick(rng, -1.0, 1.0)}, reach))
    elif style < 0.4:
        variable.lower = -reach
    elif style < 0.6:
        instance.rows.append(Row({y: 3 / reach, **_slopes(rng, (0, 1))}, 1.0))
        variable.unit = reach / 3
    instance.traits.append("wide range")


def fixed_charge(rng, instance):
    y, reach, worth = _wide_variable(rng, instance)
    z = instance.add_binary(cost=worth * _pick(rng, 0.1, 0.5, 0.9, 1.5), weight=0.0)
    if rng.random() < 0.7:
        instance.rows.append(Row({y: 1.0}, 0.0, z, big_m=reach))
        instance.variables[y].upper = _pick(rng, reach, reach, math.inf)
    else:
        instance.rows.append(Row({y: 1.0, 0: 1.0}, 1.0, z))
    instance.traits.append("fixed charge")


def heavy_penalty(rng, instance):
    """An elastic variable at a high price, which the rows may force away from 0."""
    heavy, light = _between(rng, 1e3, 1e8), 2.0 ** -int(rng.integers(0, 25))
    for square in instance.squares:
        square.weight *= light
    if rng.random() < 0.7:
        x = instance.add_variable()
        instance.squares.append(Square(heavy, {x: 1.0}))
    else:
        x = instance.add_variable(lower=0.0, cost=heavy)
    instance.rows.append(Row({x: -1.0, 0: -1.0, 1: -1.0}, -3.0))
    if rng.random() < 0.6:
        instance.rows.append(Row({0: 1.0, 1: 1.0}, _pick(rng, 2.0, 2.0, 2.99, 4.0)))
    instance.traits.append("heavy penalty")


def ray(rng, instance):
    """A variable that earns without limit, if the rest is feasible and any charge is paid."""
    y = instance.add_variable(lower=0.0, cost=-_between(rng, 1e-8, 1))
    instance.rows.append(Row({y: -1.0, **_slopes(rng, (0, 1))}, 1.0))
    if rng.random() < 0.4:
        z = instance.add_binary(cost=_between(rng, 1, 1e3), weight=0.0)
        instance.rows.append(Row({y: 1.0}, 5.0, z))
    instance.traits.append("ray")


# Traits that change the core's steps.


def _copy_of_a_step(rng, instance):
    """It is hard, or has the same binary, or has a new one."""
    row = _pick(rng, *instance.steps)
    twin = instance.binaries[row.owner]
    if (style := rng.random()) < 0.6:
        owner = instance.add_binary(cost=twin.cost, weight=twin.weight)
    else:
        owner = row.owner if style < 0.85 else None
    instance.rows.append(replace(row, slopes=dict(row.slopes), owner=owner))
    return instance.rows[-1]


def nearly_parallel(rng, instance):
    """Two rows at a small angle. If they face each other, they may meet only far away."""
    for _ in range(_pick(rng, 1, 2)):
        row, angle = _copy_of_a_step(rng, instance), _between(rng, 1e-7, 1e-3)
        row.slopes = {j: a * (1 + angle * rng.normal()) for j, a in row.slopes.items()}
        if rng.random() < 0.4:
            apart = _pick(rng, -1, 1) * _between(rng, 1e-3, 1)
            row.slopes, row.side = _negated(row.slopes), apart - row.side
    instance.traits.append("nearly parallel")


def repeated_rows(rng, instance):
    for _ in range(_pick(rng, 1, 2, 3)):
        row, factor = _copy_of_a_step(rng, instance), _pick(rng, 1.0, 1.0, 2.0**-20, 2.0**20)
        row.slopes = {j: factor * slope for j, slope in row.slopes.items()}
        row.side, row.big_m = factor * row.side, factor * row.big_m
    instance.traits.append("repeated rows")


def ties(rng, instance):
    """Whole numbers and equal prices, so that patterns tie and many rows meet in one point."""
    for row in instance.steps:
        if instance.binaries[row.owner].weight and 0.01 <= max(map(abs, row.slopes.values())) < 9:
            row.slopes = {j: math.copysign(1, slope) for j, slope in row.slopes.items()}
            row.side = float(round(row.side))
            instance.binaries[row.owner].cost = float(instance.binaries[row.owner].cost > 0)
    instance.traits.append("ties")


def next_to_zero(rng, instance):
    """A free variable with no square, about half of whose coefficients are next to zero."""
    v, tiny = instance.add_variable(), _pick(rng, 1e-9, 1e-16, None)
    steps = instance.steps
    for place, at in enumerate(rng.permutation(len(steps))):
        size = (tiny or _between(rng, 1e-18, 1e-8)) if place % 2 == 0 else 1.0
        steps[at].slopes = {**steps[at].slopes, v: size * _slopes(rng, [v])[v]}
    if rng.random() < 0.5:
        instance.rows += [Row({v: sign, **_slopes(rng, (0, 1))}, 3.0) for sign in (1.0, -1.0)]
    instance.traits.append("next to zero")


BESIDE_THE_STEPS = (wide_range, fixed_charge, heavy_penalty)
IN_THE_STEPS = (ties, nearly_parallel, repeated_rows, next_to_zero)


# Traits that are placed by solving the model.


def _margin(rng, instance):
    feasible = rng.random() < 0.5
    instance.traits.append("barely feasible" if feasible else "barely infeasible")
    return (1 if feasible else -1) * _between(rng, *MARGINS)


def _least(instance, slopes, costs, budget):
    """The optimum of another, linear objective."""
    variables = [replace(v, cost=slopes.get(j, 0.0)) for j, v in enumerate(instance.variables)]
    binaries = [replace(b, cost=c) for b, c in zip(instance.binaries, costs, strict=True)]
    other = replace(instance, variables=variables, binaries=binaries, squares=[], budget=budget)
    return optimum(other)


def bare_budget(rng, instance):
    """Uneven weights, and a budget next to the least that is feasible."""
    slopes = _slopes(rng, (0, 1))
    for own in (slopes, _negated(slopes)):
        # These two conflict, so the least budget is not 0.
        instance.rows.append(Row(own, -0.5, instance.add_binary()))
    for binary in instance.binaries:
        binary.weight *= round(rng.uniform(0.5, 2), 3)
    least = _least(instance, {}, [binary.weight for binary in instance.binaries], math.inf).value
    if least < math.inf:
        instance.budget = least * (1 + _margin(rng, instance))


def bare_row(rng, instance):
    """A limit on the continuous variables, next to the least that is feasible."""
    slopes = _slopes(rng, (0, 1))
    least = _least(instance, slopes, [0.0] * len(instance.binaries), instance.budget)
    if math.isfinite(least.value):
        size = sum(abs(slope) * (1 + abs(least.x[j])) for j, slope in slopes.items())
        instance.rows.append(Row(slopes, least.value + size * _margin(rng, instance)))


def _huge(rng, x):
    """A number that stands for "no limit", far above every entry of `x`."""
    huge = _pick(rng, 1e12, 1e15, 1e20, 1e30, 1e100, _between(rng, 1e12, 1e100))
    return max(huge, 1e3 * max(map(abs, x), default=0))


def huge_sides(rng, instance, x):
    side = _huge(rng, x)
    for _ in range(_pick(rng, 1, 3, len(instance.rows) + 1)):
        instance.rows.append(Row(_slopes(rng, range(len(instance.variables))), side))
    instance.traits.append("huge sides")


def huge_bounds(rng, instance, x):
    end, both = _huge(rng, x), rng.random() < 0.7
    open_ended = [v for v in instance.variables if math.isinf(v.upper - v.lower)]
    for variable in open_ended:
        variable.upper = min(variable.upper, end)
        variable.lower = max(variable.lower, -end) if both else variable.lower
    instance.traits += ["huge bounds"] * bool(open_ended)
