"""A limit on variance and on bad weeks, beside stock Gurobi.

python -m benchmarks.variance_limit RETURNS.csv [--match REGEX] [--time-limit 60] [--save FILE]

The file has the Hang Seng's weekly returns, which `docs/tree.md` credits. With `--save`, a run goes
on where it stopped, and `--again` repeats ours but not Gurobi's. Times are CPU seconds.
"""

from benchmarks.common import Report, load_kernels  # isort: skip

import argparse
import json
import math
import re
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from benchmarks.stock import runs
from pyomo_stepcvx.tables import read_table

# The first week, the numbers of weeks and of assets, and the bad weeks allowed.
CASES = {
    "60 x 12": (0, 60, 12, 14),
    "160 x 31": (0, 160, 31, 45),
    "later 60 x 12": (200, 60, 12, 20),
    "later 80 x 20": (200, 80, 20, 24),
}


def variance_limit(returns, bad_weeks):
    """The greatest mean, with no more variance than equal weights have, and few weeks of loss."""
    m, covariance = pyo.ConcreteModel(), np.cov(returns.T)
    m.w = pyo.Var(range(len(covariance)), bounds=(-0.3, 1))
    m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
    variance = sum(covariance[i, j] * m.w[i] * m.w[j] for i in m.w for j in m.w)
    m.risk = pyo.Constraint(expr=variance <= covariance.mean())
    m.bad = sc.StepPenalty(matrix=-returns, variables=m.w, budget=bad_weeks)
    mean = sum(gain * m.w[j] for j, gain in enumerate(returns.mean(axis=0)))
    m.gain = pyo.Objective(expr=mean, sense=pyo.maximize)
    return m


def ours(model, limit):
    result = sc.solve(model, time_limit=limit, threads=1)
    found = {key: getattr(result, key) for key in ("objective", "bound", "checked", "nodes")}
    return found | {"proved": result.status == "optimal"}


def gurobi(model, limit):
    run = runs.gurobi(model, limit, 1)
    return {key: run.get(key) for key in ("objective", "bound", "proved", "failure")}


def gap(run):
    if run["objective"] is None or run["bound"] is None:
        return math.inf
    return abs(run["bound"] - run["objective"]) / abs(run["objective"])


def shown(run):
    if run.get("failure") or run["objective"] is None:
        return run.get("failure") or "no point"
    ending = f"{run['cpu']:.2f} s" if run["proved"] else f"gap {gap(run):.3%} at {run['cpu']:.0f} s"
    return f"{run['objective']:.6f}, {ending}"


def main(args):
    lines = args.save.read_text().splitlines() if args.save and args.save.exists() else []
    done = {tuple(run["key"]): run for run in (json.loads(s) for s in lines if s.endswith("}"))}
    table = 100 * read_table(args.returns, ignore=["week", "index"], numeric=True).to_numpy()
    load_kernels()
    sc.solve(variance_limit(table[:20, :4], 8), threads=1, time_limit=5)

    def measure(name, solver):
        key, (first, weeks, assets, bad) = (name, solver.__name__, args.time_limit), CASES[name]
        if key not in done or (args.again and solver is ours):
            model = variance_limit(table[first : first + weeks, :assets], bad)
            started, found = time.process_time(), solver(model, args.time_limit)
            done[key] = {"key": key, "cpu": time.process_time() - started, **found}
            if args.save:
                with args.save.open("a") as file:
                    print(json.dumps(done[key]), file=file)
        return done[key]

    report = Report()
    report.table("Weeks x assets", "Model", "`solve`", "Checked", "Nodes", "Gurobi")
    for name in filter(re.compile(args.match).search, CASES):
        own, peer = measure(name, ours), measure(name, gurobi)
        report.row(name, shown(own), own["checked"], own["nodes"], shown(peer))
        report.check(own["checked"], f"{name}: checked")
        if peer["proved"]:
            report.check(own["proved"] and own["cpu"] <= peer["cpu"], f"{name}: no slower")
        else:
            report.check(own["proved"] or gap(own) <= gap(peer), f"{name}: no wider a gap")
        if own["bound"] is not None and peer["objective"] is not None:
            report.check(own["bound"] >= peer["objective"] - 1e-5, f"{name}: a valid bound")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("returns", type=Path)
    parser.add_argument("--match", default="")
    parser.add_argument("--time-limit", type=float, default=60.0)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--again", action="store_true")
    main(parser.parse_args())
