"""Chance-constrained models on one thread, with building counted, beside stock solvers on big-M.

    python -m benchmarks.chance_proofs [--data FOLDER] [--match TEXT] [--off NAME] [--alone]

With the folder of the public sets, their chance-constrained instances run too.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from benchmarks import chance, public_sets
from benchmarks.common import Report, load_kernels
from benchmarks.stock import runs

LIMIT, SEEDS = 60, (1, 2)
# What a big-M model assumes of a variable that has no upper bound.
LARGEST = 1e4
# Seconds for a proof. Any other model must beat the stock solver's time, or halve its gap.
TARGETS = {
    "transport 2000": 30,
    "transport": 10,
    "storage": 10,
    "grid 200": 30,
    "grid": 60,
    "knapsack 1-7-1-500-1": 30,
}


def without_scenarios(family):
    m = replace(family, b=family.b[:0]).model()
    m.del_component(m.miss)
    return m


def from_arrays(family):
    m, matrix = without_scenarios(family), family.A[0] if len(family.A) == 1 else family.A
    m.miss = sc.StepPenalty(matrix=matrix, variables=m.w, offset=family.b, budget=family.k)
    return m


def with_big_m(family):
    m, (count, rows) = without_scenarios(family), family.b.shape
    big_m = ((family.A.clip(0) * np.minimum(family.upper, LARGEST)).sum(axis=2) + family.b).clip(0)
    m.z = pyo.Var(range(count), domain=pyo.Binary)

    def row(m, s, i):
        slopes = family.A[s % len(family.A), i]
        body = pyo.quicksum(float(slopes[j]) * m.w[j] for j in np.flatnonzero(slopes))
        return body + family.b[s, i] <= big_m[s, i] * m.z[s]

    m.scenarios = pyo.Constraint(range(count), range(rows), rule=row)
    m.budget = pyo.Constraint(expr=sum(m.z.values()) <= family.k)
    return m


def cases(folder):
    """Each name, with our model's builder and the stock solvers'."""
    for seed in SEEDS:
        families = {"grid 200": chance.grid(n=200, seed=seed)}
        families |= {make.__name__: make(seed=seed) for make in chance.FAMILIES}
        for name, family in families.items():
            big_m = partial(with_big_m, family)
            yield f"{name}, seed {seed}", partial(from_arrays, family), big_m
            if name in ("transport", "storage"):
                yield f"{name}, seed {seed}, big-M", big_m, big_m
    if folder:
        for case in public_sets.public_chance(folder):
            family = case.family and case.family()
            builders = (partial(build, family) for build in (from_arrays, with_big_m))
            yield case.name, *(builders if family else [case.model] * 2)


def ours(model, limit, threads, off=()):
    methods = dict.fromkeys(off, False)
    result = sc.solve(model, time_limit=limit, threads=threads, methods=methods)
    return {
        "proved": result.status == "optimal",
        "objective": result.objective,
        "bound": result.bound,
    }


def measure(solve, build):
    began = time.perf_counter()
    figures = solve(build(), LIMIT, 1)
    return runs.Run("", LIMIT, **figures | {"seconds": time.perf_counter() - began})


def gap(run):
    return np.inf if None in (run.objective, run.bound) else abs(run.objective - run.bound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the public sets")
    parser.add_argument("--match", default="", help="only models with this in their name")
    parser.add_argument("--off", action="append", default=[], help="a method to turn off")
    parser.add_argument("--alone", action="store_true", help="without the stock solvers")
    given, report = parser.parse_args(), Report()
    load_kernels()
    report.table("Time to a proof, or the gap", "Model", "solve", "The better stock solver")
    for name, build, big_m in (case for case in cases(given.data) if given.match in case[0]):
        own = measure(partial(ours, off=given.off), build)
        peers = [] if given.alone else [measure(s, big_m) for s in (runs.scip, runs.gurobi)]
        stock = min(peers, key=lambda run: (run.proof, gap(run)), default=None)
        report.row(name, own, stock or "-")
        if seconds := next((t for key, t in TARGETS.items() if name.startswith(key)), None):
            report.check(own.proof <= seconds, f"{name} in {seconds} s")
        elif stock:
            is_ahead = own.proof < stock.proof or (not stock.proved and gap(own) <= gap(stock) / 2)
            report.check(is_ahead, f"{name} ahead of the stock solver")
    report.finish()


if __name__ == "__main__":
    main()
