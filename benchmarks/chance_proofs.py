"""Chance-constrained models on one thread, with building counted, beside stock solvers on big-M.

    python -m benchmarks.chance_proofs [--data FOLDER] [--log FILE] [--seconds 60] [--match TEXT]

With the folder of the public sets, their chance-constrained instances run too. A run that is in
the log is not repeated. After a change to the code, a new `--label` repeats ours and keeps the
stock solvers'. SCIP runs only where Gurobi cannot, unless `--stock` names the solvers.
"""

import argparse
import json
import math
import time
import warnings
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from benchmarks import chance, public_sets
from benchmarks.common import Report, load_kernels
from benchmarks.stock import runs

# What a big-M model assumes of a variable that has no upper bound.
LARGEST = 1e4
# Seconds for a proof. Any other model must beat the stock solver's time, or halve its gap.
TARGETS = {
    "transport 1000": 30,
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


def cases(folder, seeds):
    """Each name, with the name of its stock runs, our model's builder and the stock solvers'."""
    families = {}
    for seed in seeds:
        families |= {f"{make.__name__}, seed {seed}": make(seed=seed) for make in chance.FAMILIES}
        families |= {
            f"grid 200, seed {seed}": chance.grid(n=200, seed=seed),
            f"transport 15 × 30 × 400, seed {seed}": chance.transport(15, 30, 400, seed=seed),
            f"storage 18 × 400, seed {seed}": chance.storage(18, 400, seed=seed),
        }
    if folder:
        families["best return, Hang Seng"] = public_sets.hang_seng(folder)
        for case in public_sets.public_chance(folder):
            if case.family:
                families[case.name] = case.family()
            else:
                yield case.name, case.name, case.model, case.model
    for name, family in families.items():
        big_m = partial(with_big_m, family)
        yield name, name, partial(from_arrays, family), big_m
        if name.startswith(("transport", "storage")) and "seed" in name:
            yield f"{name}, big-M", name, big_m, big_m


def ours(model, limit, threads, off=()):
    methods = dict.fromkeys(off, False)
    result = sc.solve(model, time_limit=limit, threads=threads, methods=methods)
    return {
        "proved": result.status == "optimal",
        "objective": result.objective,
        "bound": result.bound,
    }


class Runs:
    """Each is made once, and kept in the log."""

    def __init__(self, log, limit):
        self._log, self._limit = log, limit
        lines = map(json.loads, log.read_text().splitlines() if log and log.exists() else [])
        self._known = {tuple(line["key"]): runs.Run(**line["run"]) for line in lines}

    def of(self, who, name, solve, build):
        if (key := (who, name, self._limit)) not in self._known:
            began = time.perf_counter()
            figures = solve(build(), self._limit, 1) | {"seconds": time.perf_counter() - began}
            self._known[key] = run = runs.Run(who, self._limit, **figures)
            if self._log:
                with self._log.open("a") as log:
                    print(json.dumps({"key": key, "run": asdict(run)}), file=log)
        return self._known[key]

    def stock(self, solvers, name, build):
        """The better of the solvers; by default Gurobi, or SCIP where that cannot run."""
        made = [self.of(who, name, getattr(runs, who), build) for who in solvers or ["gurobi"]]
        if not solvers and made[0].failure:
            made = [self.of("scip", name, runs.scip, build)]
        return min(made, key=lambda run: (run.proof, gap(run)))


def gap(run):
    return math.inf if None in (run.objective, run.bound) else abs(run.objective - run.bound)


def contradict(first, second):
    """Whether one's bound lies above the other's point. Every model here minimises."""
    return any(
        None not in (a.bound, b.objective) and a.bound > b.objective + runs.GAP * abs(b.objective)
        for a, b in ((first, second), (second, first))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the public sets")
    parser.add_argument("--log", type=Path, help="a file of runs, to resume from and to add to")
    parser.add_argument("--label", default="", help="sets our runs apart from earlier ones")
    parser.add_argument("--seconds", type=float, default=60.0, help="the limit of each run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="seed 0 was tuned on")
    parser.add_argument("--match", nargs="+", default=[""], help="only models named with these")
    parser.add_argument("--off", action="append", default=[], help="a method to turn off")
    parser.add_argument("--stock", nargs="+", choices=["gurobi", "scip"], help="the peers")
    parser.add_argument("--alone", action="store_true", help="without the stock solvers")
    given, report = parser.parse_args(), Report()
    results, who = Runs(given.log, given.seconds), " ".join(["solve", given.label, *given.off])
    warnings.simplefilter("ignore", sc.ModelWarning)
    load_kernels()
    report.table("Time to a proof, or the gap", "Model", "solve", "Stock solver on big-M")
    for name, stock_name, build, big_m in cases(given.data, given.seeds):
        if not any(text in name for text in given.match):
            continue
        own = results.of(who, name, partial(ours, off=given.off), build)
        stock = None if given.alone else results.stock(given.stock, stock_name, big_m)
        report.row(name, own, f"{stock} ({stock.solver})" if stock else "-")
        report.check(not (stock and contradict(own, stock)), f"the same optimum on {name}")
        if seconds := next((t for key, t in TARGETS.items() if name.startswith(key)), None):
            report.check(own.proof <= seconds, f"{name} in {seconds} s")
        elif stock:
            is_ahead = own.proof < stock.proof or (not stock.proved and gap(own) <= gap(stock) / 2)
            report.check(is_ahead, f"{name} ahead of the stock solver")
    report.finish()


if __name__ == "__main__":
    main()
