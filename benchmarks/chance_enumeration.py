"""Small chance-constrained models against enumeration, with each method on and off.

    python -m benchmarks.chance_enumeration [first seed, then count]

They have ties, repeated scenarios, multiples of rows, unequal and negative weights, prices, an M
that binds, several budgets, and budgets of nothing or everything.
"""

import itertools
import math
import sys
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_stepcvx as sc

SWITCHES = ({}, {"ladders": False}, {"quantiles": False})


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
        (n, rows, p), best = self.A.shape, math.inf
        tie = {} if self.total is None else {"A_eq": np.ones((1, p)), "b_eq": [self.total]}
        for z in map(np.array, itertools.product((0, 1), repeat=n)):
            if (self.weights @ z <= self.budgets + 1e-9).all():
                sides = (np.where(z, self.big_m, 0)[:, None] - self.b).ravel()
                A, held = self.A.reshape(n * rows, p), np.isfinite(sides)
                found = linprog(self.cost, A[held], sides[held], bounds=(0, self.upper), **tie)
                best = min(best, found.fun + self.price @ z) if found.success else best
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


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 2000))
    wrong = 0
    for seed in range(first, first + count):
        for found in disagreements(seed):
            wrong += 1
            print(f"Seed {seed}:", *found, flush=True)
    print(f"{count:,} models, each {len(SWITCHES)} ways: {wrong} disagree.")
    sys.exit(wrong > 0)
