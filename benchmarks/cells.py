"""`solve` on models with many rows and few variables.

python -m benchmarks.cells FOLDER SETS [--seconds S] [--jobs 2] [--save FILE] [--threads 1 2]

FOLDER holds `brooks/` and `robustbase/`, which `docs/cells.md` credits. A run with `--save` goes on
where it stopped, and with a longer limit it tries the open cases again. Of the sizes that are out
of reach it runs one case in five; the others count as unproved. With two numbers of threads it
compares them. The exit status is 1 if a result contradicts a published one, or threads gain little.
"""

from benchmarks.common import Report, load_kernels  # isort: skip

import argparse
import json
import math
import multiprocessing
import re
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from benchmarks import public_sets
from benchmarks.public import saved
from benchmarks.public_sets import Case

# The constants were chosen on these files, at any price or share.
TUNED_ON = re.compile(r"Tj[01]|5f[12]i|alcohol|milk|wagner|radar|epilepsy|pulp|assets 7")
OUT_OF_REACH = "n500d10|adult|australian|pima"
PRICES = 1, 10, 100, 1000, 10000
# Published values hold only to their solver's tolerance.
PUBLISHED_TO = 1e-5
# Two threads should gain this much on a search of so many seconds.
SPEED_UP, LONG = 1.7, 10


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


def brooks(folder, pattern):
    """Each set is a list of groups and cases."""
    found = ((re.match(pattern, case.name), case) for case in public_sets.brooks(folder))
    return [(match[0], case) for match, case in found if match]


def ramps(folder):
    model = partial(public_sets.brooks_model, is_ramp=True)
    return [
        (f"ramp {size}", Case(f"ramp {name} C={C}", partial(model, folder / "brooks" / name, C)))
        for size in ("n200d2", "n200d5")
        for name in (f"{size}ATj0", f"{size}BTj3")
        for C in PRICES
    ]


def robustbase(folder, ridge=0.1, spelling="shift"):
    group, cases = f"{spelling}, ridge {ridge}", public_sets.robustbase(folder, ridge, spelling)
    return [(group, replace(case, name=f"{case.name} {group}")) for case in cases]


def portfolios(_, shapes):
    names = {shape: "assets {} x {}, seed {}".format(*shape) for shape in shapes}
    return [(name, Case(name, partial(portfolio, *shape))) for shape, name in names.items()]


def long_searches(folder):
    """One of boxes and one of polyhedra, to compare threads on."""
    return portfolios(folder, [(12, 1700, 1)]) + brooks(folder, "n200d10BTj0 C=100$")


# With 10 assets and seed 0, the best asset alone is feasible, which leaves nothing to do.
SHAPES = (5, 1500, 0), (7, 1500, 0), (5, 20000, 0), (10, 1500, 1), (10, 1500, 3)
SETS = {
    "few": (partial(brooks, pattern=r"n\d+d[25]"), 10),
    "bupa": (partial(brooks, pattern="bupa"), 60),
    "rest": (partial(brooks, pattern=r"n\d+d10.|(?!bupa|n\d)[a-z]+"), 60),
    "ramps": (ramps, 60),
    "robustbase": (robustbase, 10),
    "no-ridge": (partial(robustbase, ridge=0), 10),
    "product": (partial(robustbase, spelling="product"), 10),
    "big-M": (partial(robustbase, spelling="big-M"), 10),
    "portfolios": (partial(portfolios, shapes=SHAPES), 60),
    "long": (long_searches, 120),
}
"""Each set's cases, and its time limit."""


def is_sampled(name):
    """One case in five: each of a size's five files at another price."""
    file, price = re.search(r"[jf](\d)\S* C=(\d+)", name).groups()
    return int(file) % len(PRICES) == PRICES.index(int(price))


def measure(task):
    """The time is that of `solve`, so it includes reading the model but not building it."""
    case, threads, limit = task
    model, started = case.model(), time.process_time()
    result = sc.solve(model, time_limit=limit, threads=threads)
    run = {"name": case.name, "threads": threads, "limit": limit, "status": str(result.status)}
    run |= {key: getattr(result, key) for key in ("objective", "bound", "time", "nodes")}
    return run | {"cpu": time.process_time() - started}


def prepare():
    warnings.simplefilter("ignore", sc.ModelWarning)
    load_kernels()


def completed(tasks, path, jobs):
    """The last run of each name and number of threads, once every task has a run that will do."""
    runs = {(run["name"], run["threads"]): run for run in saved(path)}

    def is_due(case, threads, limit):
        run = runs.get((case.name, threads))
        return run is None or (run["status"] != "optimal" and run["limit"] < limit)

    if due := [task for task in tasks if is_due(*task)]:
        with multiprocessing.get_context("spawn").Pool(jobs, prepare) as pool:
            for run in pool.imap_unordered(measure, due):
                runs[run["name"], run["threads"]] = run
                if run["status"] != "optimal":
                    print(f"Not proved: {run}", flush=True)
                if path:
                    with path.open("a") as file:
                        print(json.dumps(run), file=file)
    return runs


def check(report, case, run):
    if case.value is not None:
        is_valid = (run["bound"] or 0) <= case.value * (1 + PUBLISHED_TO)
        report.check(is_valid, f"a bound below the published point on {case.name}")
        is_valid = (run["objective"] or math.inf) >= case.bound * (1 - PUBLISHED_TO)
        report.check(is_valid, f"a point above the published bound on {case.name}")


def summarise(report, cases, runs, threads):
    groups = defaultdict(list)
    for group, case in cases:
        groups[group].append(case)
    for title, is_tuned in ("All that were tuned on", True), ("All others", False):
        groups[title] = [c for _, c in cases if bool(TUNED_ON.search(c.name)) == is_tuned]
    header = "Group", "Cases", "Run", "Proved", "Published", "Median", "Slowest"
    report.table(f"Threads: {threads}. Seconds are those of the proved cases", *header)
    for group, own in groups.items():
        done = [runs[case.name, threads] for case in own if (case.name, threads) in runs]
        times = [run["time"] for run in done if run["status"] == "optimal"]
        published = sum(case.seconds is not None for case in own)
        shown = (f"{figure(times):.2f}" if times else "" for figure in (np.median, max))
        report.row(group, len(own), len(done), len(times), published, *shown)


def compare(report, cases, runs, few, many):
    report.table("Seconds to a proof", "Case", f"Threads: {few}", f"Threads: {many}", "Ratio")
    for case in cases:
        slow, quick = runs[case.name, few], runs[case.name, many]
        is_proved = slow["status"] == quick["status"] == "optimal"
        ratio = slow["time"] / quick["time"] if is_proved else math.nan
        report.row(case.name, slow["time"], quick["time"], ratio)
        if slow["time"] >= LONG:
            report.check(ratio >= SPEED_UP, f"{SPEED_UP} times as fast on {case.name}")


def main(args):
    report, cases, tasks = Report(), [], []
    for name in args.sets:
        make, limit = SETS[name]
        own = [pair for pair in make(args.folder) if re.search(args.match, pair[1].name)]
        cases += own
        tasks += [
            (case, threads, args.seconds or limit)
            for _, case in own
            if not re.match(args.sampled, case.name) or is_sampled(case.name)
            for threads in args.threads
        ]
    runs = completed(tasks, args.save, args.jobs)
    for case, threads, _ in tasks:
        check(report, case, runs[case.name, threads])
    for threads in args.threads:
        summarise(report, cases, runs, threads)
    if len(args.threads) == 2:
        compare(report, [case for case, *_ in tasks[::2]], runs, *args.threads)
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--match", default="", help="only cases whose name has this pattern")
    parser.add_argument("--sampled", default=OUT_OF_REACH, help="the sizes to run one in five of")
    parser.add_argument("--seconds", type=float, help="in place of each set's own limit")
    parser.add_argument("--threads", type=int, nargs="+", default=[1])
    parser.add_argument("--jobs", type=int, default=1, help="how many cases to run at once")
    parser.add_argument("--save", type=Path, help="a file of JSON lines, to add to and resume from")
    main(parser.parse_args())
