"""`solve` beside Gurobi on big-M, with equal time: python -m benchmarks.branching

Plain big-M has M = 1,000. Tight big-M is handed, at no cost in time, the M that follows from the
best point that either of the others found.
"""

from benchmarks.common import CLASSES, Report, instance, timed  # isort: skip

import argparse
import itertools

import gurobipy as gp
import numpy as np

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model

# Features, sigma, k and seconds.
HARD = [(30, 1.0, 30, 30), (50, 1.0, 30, 30), (30, 0.5, 20, 8), (50, 0.5, 20, 8)]
# Features, sigma, k and outliers, where big-M can hope to finish.
EASY = [
    (10, 0.2, 10, "none"),
    (10, 0.2, 10, "spread"),
    (10, 0.2, 20, "clustered"),
    (10, 0.5, 8, "none"),
    (10, 0.5, 10, "none"),
    (30, 0.2, 3, "none"),
    (30, 0.5, 3, "none"),
    (50, 0.5, 4, "spread"),
]
EASY_SECONDS = 20


def gurobi(X, y, k, big_m, seconds):
    with gp.Env(params={"OutputFlag": 0, "TimeLimit": seconds}) as env, gp.Model(env=env) as m:
        w, z = m.addMVar(X.shape[1] + 1, lb=-np.inf), m.addMVar(len(y), vtype="B")
        m.addConstr((y[:, None] * np.c_[np.ones(len(y)), X]) @ w >= 1 - big_m * z)
        m.addConstr(z.sum() <= k)
        m.setObjective(w @ w)
        m.optimize()
        solved = m.Status in (gp.GRB.OPTIMAL, gp.GRB.INFEASIBLE)
        return (m.ObjVal, m.MIPGap, solved) if m.SolCount else (np.inf, float(not solved), solved)


def ours(X, y, k, seconds):
    result = sc.solve(cardinality_model(X, y, k), time_limit=seconds, solver="gurobi")
    solved = result.status in ("optimal", "infeasible")
    return (
        (result.objective, result.gap, solved)
        if result.objective
        else (np.inf, float(not solved), solved)
    )


def race(features, sigma, k, seconds, outliers, seed):
    """For each of ours, plain and tight: the incumbent, the gap, whether solved, and the time."""
    X, y = instance(100, features, sigma, outliers, seed)
    runs = [timed(ours, X, y, k, seconds, most=1), timed(gurobi, X, y, k, 1000.0, seconds, most=1)]
    radius = np.sqrt(min(outcome[0] for outcome, _ in runs)) * (1 + 1e-6)
    tight = np.minimum(1 + radius * np.sqrt(1 + (X**2).sum(axis=1)), 1000)
    runs.append(timed(gurobi, X, y, k, tight, seconds, most=1))
    return [(*outcome, time) for outcome, time in runs]


def hard(report, seeds):
    methods = "ours", "plain", "tight"
    header = [f"{what}: {method}" for what in ("gap", "incumbent") for method in methods]
    report.table(
        "Means over instances", "features", "σ", "k", "seconds", *header, "our longest (s)"
    )
    for features, sigma, k, seconds in HARD:
        runs = np.array([race(features, sigma, k, seconds, c, s) for c in CLASSES for s in seeds])
        incumbent, gap = runs.mean(axis=0).T[:2]
        longest = runs[:, 0, 3].max()
        cells = [*(f"{g:.0%}" for g in gap), *(f"{value:.4g}" for value in incumbent)]
        report.row(features, sigma, k, seconds, *cells, longest)
        name = f"{features} features, σ = {sigma}"
        report.check(gap[0] < gap[1:].min() * (0.5 if sigma == 1 else 1), f"gap at {name}")
        report.check(incumbent[0] <= incumbent[1:].min() * (1 + 1e-4), f"incumbent at {name}")
        report.check(longest <= 1.1 * seconds, f"time limit at {name}")


def easy(report, seeds):
    header = "features", "σ", "k", "outliers", "ours", "plain", "tight"
    report.table("Seconds to prove the optimum, or the gap at the limit", *header)
    for (*setting, outliers), seed in itertools.product(EASY, seeds):
        runs = race(*setting, EASY_SECONDS, outliers, seed)
        cells = (time if solved else f"{gap:.0%}" for _, gap, solved, time in runs)
        report.row(*setting, outliers, *cells)
        allowed = 2 * min(time for *_, time in runs[1:]) + 1
        report.check(runs[0][3] <= allowed, f"twice big-M's time plus 1 s at {setting}, {outliers}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1, help="instances of each class of outliers")
    parser.add_argument("--only", choices=["easy", "hard"])
    args, report = parser.parse_args(), Report()
    for part in (easy, hard):
        if args.only in (None, part.__name__):
            part(report, range(args.seeds))
    report.finish()
