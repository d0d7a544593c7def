"""Small chance-constrained models against enumeration, with each method on and off.

    python -m benchmarks.chance_enumeration [--first SEED] [--count 2000] [--jobs 1]

They have ties, repeated scenarios, multiples of rows, unequal and negative weights, prices, an M
that binds, several budgets, and budgets of nothing or everything. Models this small never
start the scenario tree, so each that it takes is also solved by that tree alone.
"""

import argparse
import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import highspy
import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from benchmarks.common import load_kernels
from pyomo_stepcvx._search.parts import PARTS

SWITCHES = ({}, {"ladders": False}, {"quantiles": False})
ALONE = {part.name: part.name in ("scenario-tree", "continuous") for part in PARTS}
# Without these, the tree gets every row as it was written.
AS_WRITTEN = ALONE | {"ladders": False, "quantiles": False}


@dataclass
class SmallModel:
    """Minimise `cost @ w + price @ z` with `A[s] w + b[s] <= M z[s]` and `weights z <= budgets`."""

    cost: np.ndarray
    price: np.ndarray
    A: np.ndarray
    b: np.ndarray
    big_m: float
    weights: np.ndarray
    budgets: np.ndarray
    upper: float
    total: float | None
    spelling: str

    def model(self):
        m, (n, rows, p) = pyo.ConcreteModel(), self.A.shape
        m.w = pyo.Var(range(p), bounds=(0, self.upper))
        m.rows, w = pyo.ConstraintList(), np.array(list(m.w.values()), dtype=object)
        x = self.A @ w + self.b
        if self.spelling == "block":
            given = self.big_m if self.big_m < math.inf else None
            m.miss = sc.StepPenalty(over=range(n), expr=x.tolist(), big_m=given)
            z = list(m.miss.z.values())
        else:
            m.y = pyo.Var(range(n), domain=pyo.Binary)
            z = [1 - y if self.spelling == "kept" and s % 3 else y for s, y in m.y.items()]
            for s, i in np.ndindex(n, rows):
                m.rows.add(x[s, i] <= self.big_m * z[s])
        for weights, budget in zip(self.weights, self.budgets, strict=True):
            m.rows.add(sum(a * literal for a, literal in zip(weights, z, strict=True)) <= budget)
        if self.total is not None:
            m.rows.add(w.sum() == self.total)
        prices = sum(a * literal for a, literal in zip(self.price, z, strict=True))
        m.cost = pyo.Objective(expr=self.cost @ w + prices)
        return m

    def optimum(self):
        (n, rows, p), best, lp = self.A.shape, math.inf, highspy.Highs()
        lp.setOptionValue("output_flag", False)
        w = lp.addVariables(p, lb=0, ub=self.upper, obj=self.cost.tolist())
        for slopes in self.A.reshape(n * rows, p):
            lp.addRow(-math.inf, math.inf, p, np.arange(p), slopes)
        if self.total is not None:
            lp.addConstr(w.sum() == self.total)
        for z in map(np.array, itertools.product((0, 1), repeat=n)):
            if (self.weights @ z <= self.budgets + 1e-9).all():
                for row, side in enumerate((np.where(z, self.big_m, 0)[:, None] - self.b).flat):
                    lp.changeRowBounds(row, -math.inf, side)
                lp.run()
                if lp.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                    best = min(best, lp.getObjectiveValue() + self.price @ z)
        return best


def small_model(seed):
    rng = np.random.default_rng(seed)
    n, rows, p = rng.integers(4, 7), rng.integers(1, 4), rng.integers(2, 4)
    A = np.tile(-rng.choice([-1, 1, 2, 3], (rows, p), p=[0.1, 0.3, 0.3, 0.3]), (n, 1, 1)) * 1.0
    varies = rng.random(rows) < rng.choice([0, 0.5, 1])
    A[:, varies] += rng.normal(0, 0.5, A[:, varies].shape)
    b = rng.integers(1, 8, (n, rows)) * 1.0
    if rng.random() < 0.3:
        A[:, -1] = A[:, 0]
    if rng.random() < 0.3:
        A[-1], b[-1] = A[0], b[0]
    factors = rng.choice([1, 0.1, 3], (n, rows)) if rng.random() < 0.4 else np.ones((n, rows))
    weights = rng.integers(1, 4, (rng.integers(1, 3), n)) if rng.random() < 0.5 else np.ones((1, n))
    weights[0, 0] *= -1 if rng.random() < 0.15 else 1
    budgets = [0.1 * rng.choice([0, 1, 2, 2, 3, 3, 4, 3 * n]) for _ in weights]
    spelling = rng.choice(["block", "released", "kept"])
    return SmallModel(
        cost=rng.uniform(-0.3, 2, p),
        price=rng.uniform(-0.3, 2, n) * (rng.random() < 0.4),
        A=A * factors[:, :, None],
        b=b * factors,
        big_m=rng.choice([3, 200, math.inf if spelling == "block" else 200]),
        weights=0.1 * weights,
        budgets=np.array(budgets),
        upper=rng.choice([2.0, 10.0]),
        total=4.0 if rng.random() < 0.3 else None,
        spelling=spelling,
    )


def agrees(result, optimum):
    if optimum == math.inf:
        return result.status == "infeasible"
    slack = 1e-5 * (1 + abs(optimum))
    return (
        result.status == "optimal"
        and abs(result.objective - optimum) <= slack
        and result.bound <= optimum + slack
    )


def disagreements(seed, switches=SWITCHES, **options):
    case = small_model(seed)
    optimum = case.optimum()
    results = (sc.solve(case.model(), gap=0, threads=1, methods=s, **options) for s in switches)
    return [
        (s, r, optimum) for s, r in zip(switches, results, strict=True) if not agrees(r, optimum)
    ]


def by_the_scenario_tree(seed):
    """How often it took the model, and where it then disagreed."""
    case = small_model(seed)
    if case.price.any():
        return 0, []
    optimum = case.optimum()
    results = [sc.solve(case.model(), gap=0, threads=1, methods=s) for s in (ALONE, AS_WRITTEN)]
    taken = [result for result in results if result.nodes]
    return len(taken), [("scenario-tree", r, optimum) for r in taken if not agrees(r, optimum)]


def check(seed):
    taken, found = by_the_scenario_tree(seed)
    return taken, found + disagreements(seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000, help="how many models")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    given, wrong, alone = parser.parse_args(), 0, 0
    seeds = range(given.first, given.first + given.count)
    with ProcessPoolExecutor(given.jobs, get_context("spawn"), load_kernels) as pool:
        for seed, (taken, found) in zip(seeds, pool.map(check, seeds, chunksize=10), strict=True):
            wrong, alone = wrong + bool(found), alone + bool(taken)
            for disagreement in found:
                print(f"Seed {seed}:", *disagreement, flush=True)
    print(f"{given.count:,} models, {alone:,} of them by the scenario tree too: {wrong} disagree.")
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
