"""`solve` on models with many rows and few variables.

python -m benchmarks.cells FOLDER [sets] [--match REGEX] [--every 1] [--threads 1] [--save FILE]

FOLDER holds `brooks/` and `robustbase/`, which `docs/cells.md` credits. A run with `--save` goes on
where it stopped. The exit status is 1 if a result contradicts a published one.
"""

from benchmarks.common import Report  # isort: skip

import argparse
import csv
import json
import re
import time
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from pyomo_stepcvx._cells import CELL_KERNELS
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree import KERNELS

# The constants were chosen on these files, at any price or share.
TUNED_ON = re.compile(r"n\d+d5.Tj[01]|bupa5f[12]|alcohol|milk|wagner|radar|epilepsy|pulp|assets 7")


def classifier(path, price, is_ramp=False):
    """Brooks's hard-margin loss, or his ramp loss."""
    points, features, *numbers = path.read_text().split()
    table = np.array(numbers[: int(points) * (int(features) + 1)], float).reshape(int(points), -1)
    rows, m = -table[:, :1] * np.c_[table[:, 1:], np.ones(len(table))], pyo.ConcreteModel()
    m.w, m.slack = pyo.Var(range(rows.shape[1])), pyo.Var(range(len(rows) * is_ramp), bounds=(0, 2))
    matrix = np.c_[rows, -np.eye(len(rows), len(m.slack))]
    m.miss = sc.StepPenalty(matrix=matrix, variables=[*m.w.values(), *m.slack.values()], offset=1)
    loss = sum(m.slack.values()) + (1 + is_ramp) * m.miss.penalty
    m.cost = pyo.Objective(expr=sum(m.w[j] ** 2 for j in range(int(features))) / 2 + price * loss)
    return m


def regression(path, percent, ridge, spelling):
    """Columns are centred and have unit length. The last is the response."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, quotechar='"')
    table -= table.mean(axis=0)
    table /= np.linalg.norm(table, axis=0)
    m, rows = pyo.ConcreteModel(), range(len(table))
    m.b, m.z = pyo.Var(range(table.shape[1] - 1)), pyo.Var(rows, domain=pyo.Binary)
    m.own, m.rows = pyo.Var(rows), pyo.ConstraintList()
    m.rows.add(sum(m.z.values()) <= len(table) * percent // 100)
    terms = [ridge * b**2 for b in m.b.values()]
    for (*x, y), z, own in zip(table.tolist(), m.z.values(), m.own.values(), strict=True):
        residual = y - sum(a * b for a, b in zip(x, m.b.values(), strict=True))
        if spelling == "shift":
            m.rows.add(own <= 1000 * z)
            m.rows.add(own >= -1000 * z)
            terms.append((residual - own) ** 2)
        elif spelling == "product":
            terms.append(residual**2 * (1 - z))
        else:
            own.lb = 0
            m.rows.add(own >= residual**2 - 1000 * z)
            terms.append(own)
    m.cost = pyo.Objective(expr=sum(terms))
    return m


def portfolio(assets, scenarios, seed):
    """The best mean of heavy-tailed returns, if a tenth of the scenarios may lose too much."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    returns = rng.uniform(0.1, 0.6, assets)
    returns = returns + 2 * rng.standard_t(4, (scenarios, 1)) * rng.uniform(0.3, 1.3, assets)
    returns += 2 * rng.standard_t(5, (scenarios, assets)) * rng.uniform(0.5, 1.5, assets)
    m.w = pyo.Var(range(assets), bounds=(0, 1))
    least = 1.05 * np.quantile(returns.mean(axis=1), 0.1)
    m.bad = sc.StepPenalty(matrix=-returns, variables=m.w, offset=least)
    m.few = pyo.Constraint(expr=m.bad.penalty <= scenarios // 10)
    m.all = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.cost = pyo.Objective(expr=-sum(mean * m.w[j] for j, mean in enumerate(returns.mean(axis=0))))
    return m


def brooks(folder, pattern, seconds):
    """Each case is its name, its group, its model, its time limit and its published row."""
    with open(folder / "brooks" / "published.csv") as file:
        for row in csv.DictReader(file):
            if group := re.match(pattern, name := row["instance"]):
                model = partial(classifier, folder / "brooks" / name, float(row["C"]))
                yield f"{name} C={row['C']}", group[0], model, seconds, row


def ramps(folder):
    for group in "n200d2", "n200d5":
        for name in f"{group}ATj0", f"{group}BTj3":
            for price in 1, 10, 100, 1000, 10000:
                model = partial(classifier, folder / "brooks" / name, price, True)
                yield f"ramp {name} C={price}", f"ramp {group}", model, 60, None


def robustbase(folder, ridge=0.1, spelling="shift"):
    group = f"{spelling}, ridge {ridge}"
    for path in sorted((folder / "robustbase").glob("*.csv")):
        for percent in 10, 20, 30, 40:
            model = partial(regression, path, percent, ridge, spelling)
            yield f"{path.stem} {percent}% {group}", group, model, 10, None


def portfolios(_):
    """With 10 assets and seed 0, the best asset alone is feasible, which leaves nothing to do."""
    for shape in (5, 1500, 0), (7, 1500, 0), (5, 20000, 0), (10, 1500, 1), (10, 1500, 3):
        name = "assets {} x {}, seed {}".format(*shape)
        yield name, name, partial(portfolio, *shape), 60, None


SETS = {
    "few": partial(brooks, pattern=r"n\d+d[25]", seconds=10),
    "bupa": partial(brooks, pattern="bupa", seconds=60),
    "rest": partial(brooks, pattern=r"n\d+d10|(?!bupa|n\d)[a-z]+", seconds=60),
    "ramps": ramps,
    "robustbase": robustbase,
    "no-ridge": partial(robustbase, ridge=0),
    "product": partial(robustbase, spelling="product"),
    "big-M": partial(robustbase, spelling="big-M"),
    "portfolios": portfolios,
}


def measure(name, model, **settings):
    """The time is that of `solve`, so it includes reading the model but not building it."""
    started, result = time.process_time(), sc.solve(model, **settings)
    run = {"name": name, "cpu": time.process_time() - started, "status": str(result.status)}
    return run | {key: getattr(result, key) for key in ("objective", "bound", "time", "nodes")}


def main(args):
    lines = args.save.read_text().splitlines() if args.save and args.save.exists() else []
    done = {run["name"]: run for run in (json.loads(s) for s in lines if s.endswith("}"))}
    report, groups = Report(), defaultdict(list)
    cases = [case for name in args.sets for case in SETS[name](args.folder)]
    chosen = [case for case in cases if re.search(args.match, case[0])][:: args.every]
    for name, group, model, seconds, row in chosen:
        if (run := done.get(name)) is None:
            run = measure(name, model(), time_limit=args.seconds or seconds, threads=args.threads)
            if args.save:
                with args.save.open("a") as file:
                    print(json.dumps(run), file=file)
        groups[group, "yes" if TUNED_ON.search(name) else "no"].append(run)
        if run["status"] != "optimal":
            print(f"Not proved: {run}", flush=True)
        # Published values hold only to their solver's tolerance.
        if row and (run["bound"] or 0) > float(row["best_ub"]) * (1 + 1e-5):
            report.check(False, f"a bound below the published point on {name}")
        if row and (run["objective"] or np.inf) < float(row["best_lb"]) * (1 - 1e-5):
            report.check(False, f"a point above the published bound on {name}")
    header = "Tuned on", "Cases", "Proved", "Median CPU", "Most CPU", "Most seconds"
    report.table("Times are of the proved cases", "Group", *header)
    for key, runs in sorted(groups.items()):
        proved = np.array([[r["cpu"], r["time"]] for r in runs if r["status"] == "optimal"])
        times = [np.median(proved[:, 0]), *proved.max(axis=0)] if len(proved) else [np.nan] * 3
        report.row(*key, len(runs), len(proved), *(f"{each:.2f}" for each in times))
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--match", default="", help="only cases whose name has this pattern")
    parser.add_argument("--every", type=int, default=1, help="only one case in so many")
    parser.add_argument("--seconds", type=float, help="in place of each set's own limit")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--save", type=Path, help="a file of JSON lines, to add to and resume from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sc.ModelWarning)
    KERNELS.wait(Clock())
    CELL_KERNELS.wait(Clock())
    main(arguments)
