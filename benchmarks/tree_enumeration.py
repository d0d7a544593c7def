"""The tree against enumeration, on random models: python -m benchmarks.tree_enumeration

Each seed mixes the features of the tree's scope: flat objectives, equalities, bounds, joint and
two-sided rows, disjunctions, an M that binds, costs of either sign, several rows on the binaries,
and binaries in rows or in the objective. Enumeration solves the model as it was drawn, one
quadratic program for each pattern. The tree gets it in odd units, with no point to start from.
"""

import argparse
import itertools
import math
import sys
from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx import _tree
from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._presolve.reduction import presolve

GAP = 1e-6
AGREEMENT = 1e-5


def random_objective(rng, size, binaries):
    rank = size if rng.random() < 0.55 else max(size - rng.integers(1, 4), 0)
    root = np.zeros((rank, size + binaries))
    root[:, :size] = rng.normal(size=(rank, size)) if rng.random() < 0.6 else np.eye(size)[:rank]
    if rng.random() < 0.08:
        root[:, size + rng.integers(binaries)] = rng.normal(size=rank)
    linear = root.T @ rng.normal(size=rank) * rng.choice([0, 1, 3])
    if rng.random() < 0.3:
        linear[:size] += rng.normal(size=size)
    costs = [0.0, rng.uniform(0.1, 2), rng.uniform(0, 2, binaries), rng.normal(size=binaries)]
    linear[size:] += costs[rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])]
    return Quadratic.of(root.T @ root, linear, rng.choice([0.0, 5.0]))


def random_steps(rng, size, binaries):
    style = rng.choice(["plain", "joint", "sparse", "two-sided", "disjunction", "mixed"])
    rows = []
    for j in range(binaries):
        own = rng.choice(["plain", "joint", "sparse", "two-sided", "disjunction", "none"])
        own = own if style == "mixed" else style
        row, other = np.zeros((2, size + binaries + 1))
        row[:size], row[-1] = rng.normal(size=size), rng.normal(0.5, 1)
        other[:size], other[-1] = rng.normal(size=size), rng.normal(0, 1)
        if rng.random() < 0.02:
            row[size + (j + 1) % binaries] = 1
        if own == "sparse":
            row = np.eye(len(row))[j % size]
        rows += {
            "none": [],
            "plain": [(row, j, False)],
            "joint": [(row, j, False), (other, j, False)],
            "sparse": [(row, j, False), (-row, j, False)],
            "two-sided": [(row, j, False), (-row, j, True)],
            "disjunction": [(row, j, False), (other, j, True)],
        }[own]
    if not rows:
        return Steps.empty(size + binaries)
    matrix, owner, negated = map(np.array, zip(*rows, strict=True))
    big_m = [np.inf, 100.0, rng.uniform(0.5, 4, len(rows))][rng.choice(3, p=[0.5, 0.15, 0.35])]
    x = Affine(sp.csr_array(matrix[:, :-1]), matrix[:, -1])
    return Steps(x, size + owner, negated, big_m + np.zeros(len(rows)), np.arange(len(rows)))


def random_rows(rng, size, binaries):
    none, zeros, k = np.zeros(binaries), np.zeros(size), rng.integers(1, binaries)
    weights, pair = rng.uniform(0.2, 2, binaries), rng.permutation(np.eye(binaries))[:2]
    count = (-np.inf, k) if rng.random() < 0.8 else (k, k)
    drawn = [
        (0.7, zeros, none + 1, *count),
        (0.25, zeros, weights, -np.inf, weights.sum() * rng.uniform(0.3, 0.8)),
        (0.1, zeros, pair[0] - pair[1], -np.inf, 0),
        (0.1, zeros, pair[0] + pair[1], 1, np.inf),
        (0.3, rng.normal(size=size), none, -np.inf, rng.normal(0.5, 1)),
        (0.15, rng.normal(size=size), none, -1, 1),
        (0.2, rng.normal(size=size), none, 0.5, 0.5),
        (0.1, rng.normal(size=size), rng.normal(size=binaries), -np.inf, 1),
        (0.04, rng.normal(size=size), pair[0] + pair[1], 1, 1),
    ]
    kept = [(np.r_[a, g], *sides) for chance, a, g, *sides in drawn if rng.random() < chance]
    if not kept:
        return LinearRows.empty(size + binaries)
    matrix, lower, upper = (np.array(part, float) for part in zip(*kept, strict=True))
    return LinearRows(sp.csr_array(matrix), lower, upper)


def random_program(seed):
    rng = np.random.default_rng(seed)
    size, binaries = rng.integers(1, 7), rng.integers(3, 8)
    bounded = rng.random((2, size)) < rng.choice([0, 0.5, 1])
    ends = np.where(bounded, rng.uniform(0, 4, (2, size)).round(), np.inf)
    return replace(
        Program.free(size + binaries),
        lower=np.r_[-ends[0], np.zeros(binaries)],
        upper=np.r_[ends[1], np.ones(binaries)],
        integer=np.arange(size + binaries) >= size,
        objective=random_objective(rng, size, binaries),
        rows=random_rows(rng, size, binaries),
        steps=random_steps(rng, size, binaries),
    )


def in_odd_units(program, seed):
    """The same model with other units for its variables, rows and objective; and the last unit."""
    rng = np.random.default_rng([seed, 1])
    units = np.where(program.integer, 1.0, 10 ** rng.uniform(-3, 3, program.width))
    old = Affine(sp.csr_array(np.diag(units)), np.zeros(program.width))
    rows, steps, factor = program.rows, program.steps, 10 ** rng.uniform(-4, 4)
    of_rows, of_steps = (10 ** rng.uniform(-3, 3, len(part)) for part in (rows, steps))
    matrix = rows.body.after(old).scaled(of_rows).matrix
    return factor, replace(
        program,
        lower=program.lower / units,
        upper=program.upper / units,
        objective=program.objective.after(old) * factor,
        rows=LinearRows(matrix, rows.lower * of_rows, rows.upper * of_rows),
        steps=replace(steps, x=steps.x.after(old).scaled(of_steps), big_m=steps.big_m * of_steps),
    )


def by_enumeration(program):
    """The optimum: `inf` if infeasible, `-inf` if unbounded, NaN if some pattern is undecided."""
    free, steps, rows = ~program.integer, program.steps, program.rows
    curvature = program.objective.matrix(program.width).toarray()
    body, identity = rows.matrix.toarray(), np.eye(program.width)
    matrix = np.vstack([steps.x.matrix.toarray(), body, -body, identity, -identity])
    others = np.r_[rows.upper, -rows.lower, program.upper, -program.lower]
    moves, linear = matrix[:, free].any(axis=1), program.objective.linear(program.width)
    squares = sp.csc_matrix(np.triu(2 * curvature[free][:, free]))
    settings = clarabel.DefaultSettings()
    settings.verbose, best = False, math.inf
    for pattern in itertools.product((0.0, 1.0), repeat=int(program.integer.sum())):
        v = np.zeros(program.width)
        v[program.integer] = pattern
        limits = np.where(steps.literals(v) == 1, steps.big_m, 0) - steps.x.offset
        room = np.r_[limits, others] - matrix @ v
        if (room[~moves] < -1e-9).any():
            continue
        used = moves & np.isfinite(room)
        constraints = sp.csc_matrix(matrix[used][:, free]), room[used]
        cones = [clarabel.NonnegativeConeT(int(used.sum()))]
        for slope in ((linear + 2 * curvature @ v)[free], np.zeros(free.sum())):
            solved = clarabel.DefaultSolver(squares, slope, *constraints, cones, settings).solve()
            if (status := str(solved.status)) != "DualInfeasible":
                break
            # There is a ray. The second solve asks whether there is a point as well.
            v[free] = math.nan
        if status == "Solved":
            if np.isnan(v).any():
                return -math.inf
            best = min(best, solved.obj_val + program.objective(v))
        elif status != "PrimalInfeasible":
            return math.nan
    return best


def by_tree(program, **keywords):
    """The status, the objective and the bound."""
    if (reduction := presolve(program)) is None:
        return "infeasible", None, None
    scaled = reduction.program

    def verify(point):
        return scaled.objective(point) if is_feasible(scaled, point) else None

    defaults = {"seed": 0, "threads": 1, "executor": None, "start": None, "progress": None}
    solution = _tree.search(
        scaled, gap=GAP, absolute_gap=1e-8, clock=Clock(), verify=verify, **defaults | keywords
    )
    if solution.point is None:
        return str(solution.status), None, None
    value = program.objective(reduction.restore(solution.point))
    unit = getattr(reduction, "objective_unit", 1.0)
    return str(solution.status), value, value - unit * (solution.objective - solution.bound)


def disagreement(seed):
    """What is wrong with the tree's answer for this seed, if anything; and the right answer."""
    program = random_program(seed)
    right = by_enumeration(program)
    factor, odd = in_odd_units(program, seed)
    status, value, bound = by_tree(odd)
    if math.isnan(right):
        return None, "undecided by enumeration"
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(right, "optimal")
    if status != expected:
        return f"{status} ({value}, {bound}), where the optimum is {right * factor}", expected
    allowed = AGREEMENT * (1 + abs(right))
    if status == "optimal" and max(abs(x / factor - right) for x in (value, bound)) > allowed:
        return f"value {value / factor} and bound {bound / factor}, not {right}", expected
    return None, expected


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    args, counts = parser.parse_args(), {}
    for seed in range(args.first_seed, args.first_seed + args.models):
        fault, answer = disagreement(seed)
        counts.setdefault(answer, []).append(fault is None)
        if fault:
            print(f"Seed {seed}: {fault}", flush=True)
    print("\n| answer | models | matched |\n| --- | --- | --- |")
    for answer, matched in counts.items():
        print(f"| {answer} | {len(matched)} | {sum(matched)} |")
    sys.exit(not all(map(all, counts.values())))
