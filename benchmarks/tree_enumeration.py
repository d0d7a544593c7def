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
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._search.parts import PARTS
from pyomo_stepcvx._search.progress import Log
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.scheduler import run_search
from pyomo_stepcvx._search.search import Request, Search
from pyomo_stepcvx._solvers.registry import Solver

GAP = 1e-6
AGREEMENT = 1e-5
SECONDS = 10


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
    entries, of_cones = program.cones.entries, 10 ** rng.uniform(-3, 3, len(program.cones))
    entries = entries.after(old).scaled(np.repeat(of_cones, program.cones.sizes))
    return factor, replace(
        program,
        lower=program.lower / units,
        upper=program.upper / units,
        objective=program.objective.after(old) * factor,
        rows=LinearRows(matrix, rows.lower * of_rows, rows.upper * of_rows),
        quadratics=tuple(q.after(old) * 10 ** rng.uniform(-3, 3) for q in program.quadratics),
        cones=replace(program.cones, entries=entries),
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


def by_tree(program, threads=1, executor=None):
    """What `solve(solver="native")` comes to, and its resolution, in the program's units."""
    if (reduction := presolve(program)) is None:
        return Solution(Status.INFEASIBLE, "native"), 0.0
    reduction, solver = reduction.scaled(), Solver.named("native", threads)
    record, request = Record(reduction, GAP), Request(solver, SECONDS, GAP, executor=executor)
    search = Search(reduction, request, record, Clock(SECONDS))
    with solver:
        outcome = record.outcome(run_search(search, PARTS, Log(record)), "native")
    scaling = reduction.scaling
    return scaling.restore_solution(outcome), scaling.objective_unit * record.resolution


def disagreement(seed):
    """What is wrong with the answer for this seed, if anything; the right status; and who ran."""
    program = random_program(seed)
    if math.isnan(right := by_enumeration(program)):
        return None, "undecided by enumeration", "native"
    factor, odd = in_odd_units(program, seed)
    found, resolution = by_tree(odd)
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(right, "optimal")
    agrees = found.status == expected
    if agrees and expected == "optimal":
        allowed = AGREEMENT * (1 + abs(right))
        agrees = abs(found.objective / factor - right) <= allowed
        agrees &= -allowed - resolution / factor <= found.bound / factor - right <= allowed
    fault = f"{found.status} ({found.objective}, {found.bound}), not {right * factor}"
    return None if agrees else fault, expected, found.solver


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    args, counts = parser.parse_args(), {}
    _tree.KERNELS.wait(Clock())
    for seed in range(args.first_seed, args.first_seed + args.models):
        fault, answer, solver = disagreement(seed)
        counts.setdefault(answer, []).append((fault is None, solver != "native"))
        if fault:
            print(f"Seed {seed}: {fault}", flush=True)
    print("\n| Answer | Models | Matched | With an outside solver |\n| --- | --- | --- | --- |")
    for answer, runs in counts.items():
        print(f"| {answer} | {len(runs)} |", " | ".join(map(str, np.sum(runs, axis=0))), "|")
    sys.exit(not all(matched for runs in counts.values() for matched, _ in runs))
