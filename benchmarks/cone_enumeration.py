"""Quadratic and conic constraints against enumeration: python -m benchmarks.cone_enumeration

Each seed is a model of `tree_enumeration`, often with a linear objective, and with some of these:
ellipsoids, singular ones, ones with no interior, binaries in a quadratic, epigraphs, plain and
rotated cones, norms with a helper variable, perspectives and rank-one hulls. Clarabel solves each
pattern as it was drawn. The tree gets the model in odd units, with no point to start from.
"""

from benchmarks.common import load_kernels  # isort: skip

import argparse
import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from benchmarks import tree_enumeration as linear
from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import Cones, LinearRows

QUADRATICS = ("ellipsoid", "singular", "no interior", "binary", "epigraph")
CONES = ("cone", "rotated", "norm", "perspective", "hull")
# With no interior, a point's tolerance moves the objective by about its square root.
AGREEMENT, WITHOUT_INTERIOR = 2e-5, 3e-3


class Draw:
    """A linear program that gains constraints. An affine function has its constant last."""

    def __init__(self, program, rng, kinds):
        self.program, self.rng, self.kinds, self.squares = program, rng, kinds, []
        self.size, self.binaries = int((~program.integer).sum()), np.flatnonzero(program.integer)
        for kind in kinds:
            getattr(self, kind.replace(" ", "_"))()

    def affine(self, count=1, constant=0.0):
        rows = np.zeros((count, self.program.width + 1))
        rows[:, : self.size] = self.rng.normal(size=(count, self.size))
        rows[:, -1] = constant + self.rng.normal(0, 0.5, count)
        return rows

    def some(self):
        return self.affine(self.rng.integers(1, self.size + 2))

    def unit(self, column):
        return np.eye(self.program.width + 1)[[column]]

    def variable(self, cost=0.0, upper=np.inf):
        column, program = self.program.width, self.program.with_variables([0.0], [upper])
        price = Quadratic.of_affine(np.array([column]), np.array([cost]))
        self.program = replace(program, objective=Quadratic.total([program.objective, price]))
        return column

    def add_row(self, row):
        rows = LinearRows.stack([self.program.rows, LinearRows.nonpositive(sparse(row))])
        self.program = replace(self.program, rows=rows)

    def add_quadratic(self, y, limit):
        """`|y|² <= limit`."""
        every, limit = np.arange(len(y)), limit[0]
        squares = Quadratic(every, every, np.ones(len(y))).after(sparse(y))
        rest = Quadratic.of(np.zeros((1, 1)), -limit[:-1], -limit[-1])
        quadratics = (*self.program.quadratics, Quadratic.total([squares, rest]))
        self.program = replace(self.program, quadratics=quadratics)
        self.squares.append(np.vstack([limit, self.unit(-1), y]))

    def add_cone(self, *parts):
        entries = np.vstack(parts)
        cone = Cones(sparse(entries), np.array([len(entries)]))
        self.program = replace(self.program, cones=Cones.stack([self.program.cones, cone]))
        self.squares.append(entries)

    def ellipsoid(self):
        stretch = 10 ** self.rng.uniform(-self.rng.choice([0.1, 2]), 0, (self.size + 1, 1))
        limit = self.unit(-1) * 10 ** self.rng.uniform(0, 2)
        self.add_quadratic(stretch * self.affine(self.size + 1), limit)

    def singular(self):
        limit = self.affine(1, 3) if self.rng.random() < 0.5 else 3 * self.unit(-1)
        self.add_quadratic(self.affine(max(self.size - 1, 1)), limit)

    def no_interior(self):
        self.add_quadratic(self.affine(), 0 * self.unit(-1))

    def binary(self):
        y, limit = self.some(), 2 * self.unit(-1)
        (y if self.rng.random() < 0.4 else limit)[0, self.binaries[:2]] = self.rng.normal(1, 2, 2)
        self.add_quadratic(y, limit)

    def epigraph(self):
        t = self.variable(self.rng.uniform(0.2, 2))
        self.add_quadratic(self.some(), self.unit(t))
        if self.rng.random() < 0.7:
            self.add_quadratic(self.some(), self.unit(t))

    def cone(self):
        t = self.affine(1, 3)
        t[0, : self.size] *= self.rng.choice([0, 0.1, 1])
        self.add_cone(t, t, self.some())

    def rotated(self):
        self.add_cone(self.affine(2, 2), self.some())

    def norm(self):
        is_cost = self.rng.random() < 0.5
        t = self.unit(self.variable(is_cost * self.rng.uniform(0.2, 3)))
        self.add_cone(t, t, self.some())
        if not is_cost:
            self.add_row(t - self.affine(1, 3))

    def perspective(self):
        """Only where a step has the same variable is its logic that of the steps."""
        t, j = self.variable(self.rng.uniform(0.2, 2)), self.rng.integers(len(self.binaries))
        self.add_cone(self.unit(t), self.unit(self.binaries[j]), self.unit(j % self.size))

    def hull(self):
        """On the first two steps, if there are any."""
        t = self.variable(self.rng.uniform(0.2, 2))
        up, down, share = self.variable(), self.variable(), self.variable(upper=1.0)
        rows = [self.program.steps.x, self.program.steps.literals]
        x, z = (np.c_[own.matrix.toarray(), own.offset][:2] for own in rows)
        s = self.rng.uniform(0.3, 1, (1, len(x))) @ x
        self.add_row(s - self.unit(up))
        self.add_row(-s - self.unit(down))
        self.add_row(self.unit(share) - z.sum(axis=0))
        self.add_cone(self.unit(t), self.unit(share), self.unit(up))
        self.add_cone(self.unit(t), self.unit(-1), self.unit(down))


def random_draw(seed):
    rng = np.random.default_rng([seed, 2])
    while (program := linear.random_program(int(rng.integers(2**40)))).integer.sum() > 6:
        pass
    if rng.random() < 0.45:
        slopes, free = program.objective.linear(program.width), ~program.integer
        slopes[free] = rng.normal(size=free.sum()) * (rng.random() < 0.9)
        program = replace(program, objective=Quadratic.of(np.zeros((1, 1)), slopes))
    kinds = rng.choice(QUADRATICS + CONES, rng.integers(1, 4)).tolist()
    if program.objective.is_linear and rng.random() < 0.6:
        kinds.append("ellipsoid")
    return Draw(program, rng, kinds)


def sparse(rows):
    return Affine(sp.csr_array(rows[:, :-1]), rows[:, -1])


def by_enumeration(draw):
    """As in `tree_enumeration`. A side that is 0 for a pattern makes its cone equalities."""
    program = draw.program
    free, steps, rows, width = ~program.integer, program.steps, program.rows, program.width
    curvature, slopes = program.objective.matrix(width).toarray(), program.objective.linear(width)
    body, identity = rows.matrix.toarray(), np.eye(width)
    matrix = np.vstack([steps.x.matrix.toarray(), body, -body, identity, -identity])
    others = np.r_[rows.upper, -rows.lower, program.upper, -program.lower]
    squares = sp.csc_matrix(np.triu(2 * curvature[free][:, free]))
    settings = clarabel.DefaultSettings()
    settings.verbose, best, moves = False, math.inf, matrix[:, free].any(axis=1)
    for pattern in itertools.product((0.0, 1.0), repeat=int(program.integer.sum())):
        v = np.zeros(width)
        v[program.integer] = pattern
        limits = np.where(steps.literals(v) == 1, steps.big_m, 0) - steps.x.offset
        room = np.r_[limits, others] - matrix @ v
        if (room[~moves] < -1e-9).any():
            continue
        used = moves & np.isfinite(room)
        blocks = [(np.c_[-matrix[used][:, free], room[used]], clarabel.NonnegativeConeT)]
        # A share that no binary enables is 0.
        alone = (np.count_nonzero(matrix[:, free], axis=1) == 1) & (room == 0)
        zero = (matrix[alone] > 0).any(axis=0) & (program.lower == 0) & free
        for given in draw.squares:
            own = np.pad(given[:, :-1], ((0, 0), (0, width + 1 - given.shape[1])))
            own[:2, zero] = 0
            t, r, *y = np.c_[own[:, free], own @ v + given[:, -1]]
            if t.any() and r.any():
                blocks.append(([(t + r) / 2, (t - r) / 2, *y], clarabel.SecondOrderConeT))
            else:
                blocks += [(y, clarabel.ZeroConeT), ([t, r], clarabel.NonnegativeConeT)]
        entries = np.vstack([block for block, _ in blocks])
        constraints = sp.csc_matrix(-entries[:, :-1]), entries[:, -1]
        cones = [kind(len(block)) for block, kind in blocks]
        for slope in ((slopes + 2 * curvature @ v)[free], np.zeros(free.sum())):
            solved = clarabel.DefaultSolver(squares, slope, *constraints, cones, settings).solve()
            if (status := str(solved.status)) != "DualInfeasible":
                break
            v[free] = math.nan
        if status == "Solved" and np.abs(solved.x).max() < 1e4:
            if np.isnan(v).any():
                return -math.inf
            best = min(best, solved.obj_val + program.objective(v))
        elif status != "PrimalInfeasible":
            return math.nan
    return best


def verdict(seed):
    """The right status; how the answer compares with it; who gave that; and a line about it."""
    draw = random_draw(seed)
    if math.isnan(right := by_enumeration(draw)):
        return "undecided by enumeration", "matched", "native", ""
    factor, odd = linear.in_odd_units(draw.program, seed)
    found, resolution = linear.by_tree(odd)
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(right, "optimal")
    agreement = WITHOUT_INTERIOR if "no interior" in draw.kinds else AGREEMENT
    allowed = agreement * (1 + abs(right)) + resolution / factor if expected == "optimal" else 0
    value = math.inf if found.objective is None else found.objective / factor
    bound = -math.inf if found.bound is None else found.bound / factor
    is_claim = found.status in ("optimal", "infeasible", "unbounded")
    if (
        (is_claim and found.status != expected)
        or bound - allowed > right
        or value + allowed < right
    ):
        outcome = "wrong"
    else:
        outcome = "matched" if is_claim else "unproved"
    line = f"Seed {seed} {draw.kinds}: {found.status} ({value}, {bound}), where it is {right}"
    return expected, outcome, found.solver, line


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    parser.add_argument("--jobs", type=int, default=1)
    args, counts = parser.parse_args(), {}
    load_kernels()
    with ProcessPoolExecutor(args.jobs) as pool:
        seeds = range(args.first_seed, args.first_seed + args.models)
        for answer, outcome, solver, line in (pool.map if args.jobs > 1 else map)(verdict, seeds):
            kinds = [outcome == kind for kind in ("matched", "unproved", "wrong")]
            counts.setdefault(answer, []).append((*kinds, solver != "native"))
            if outcome != "matched":
                print(f"{outcome}: {line}", flush=True)
    print("\n| Answer | Models | Matched | Unproved | Wrong | With an outside solver |")
    print("| --- " * 6 + "|")
    for answer, runs in counts.items():
        print(f"| {answer} | {len(runs)} |", " | ".join(map(str, np.sum(runs, axis=0))), "|")
    sys.exit(any(run[2] for runs in counts.values() for run in runs))
