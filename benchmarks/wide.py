"""Wide models on one thread, beside El0ps and SCIP.

    python -m benchmarks.wide [--data FOLDER] [--el0ps PYTHON] [--log FILE] [--match REGEX]

`--el0ps` is the interpreter of an environment with `pip install el0ps mpich`. Runs that are in the
log are not repeated, but `--again` repeats ours. Gurobi's free licence takes none of these models.
"""

import argparse
import json
import math
import os
import re
import subprocess
import time
from functools import partial
from pathlib import Path

import pyomo_stepcvx as sc
from benchmarks import public_sets
from benchmarks.common import Report, load_kernels
from benchmarks.stock import runs
from benchmarks.wide_models import correlated_design, factor_portfolio, priced_subset

GAP = 1e-4
# Rows, features, correlation, signal to noise and seed; the ridge; about the optimum.
SUBSETS = {
    "easy 400": ((500, 400, 0.5, 5, 0), 0.05, 0.161),
    "easy 10,000": ((1000, 10_000, 0.1, 5, 0), 0.05, 0.165),
    "hard 400": ((500, 400, 0.9, 2, 0), 0.01, 0.22),
    "hard 10,000": ((1000, 10_000, 0.7, 3, 0), 0.02, 0.18),
    "fresh easy 1,000": ((600, 1000, 0.4, 4, 7), 0.04, 0.16),
    "fresh hard 250": ((400, 250, 0.8, 2, 7), 0.005, 0.19),
}
PORTFOLIOS = {
    "factors 500 x 10, 20 held": (500, 10, 20),
    "factors 500 x 30, 10 held": (500, 30, 10),
    "factors 2,000 x 20, 30 held": (2000, 20, 30),
    "fresh factors 1,000 x 25, 12 held": (1000, 25, 12, 7),
}


def subset(name, as_arrays=True):
    design, ridge, _ = SUBSETS[name]
    return priced_subset(*correlated_design(*design), ridge, as_arrays)


def ours(build, limit, **settings):
    model, began = build(), (time.perf_counter(), time.process_time())
    result = sc.solve(model, threads=1, time_limit=limit, gap=GAP, **settings)
    return {
        "seconds": time.perf_counter() - began[0],
        "cpu": time.process_time() - began[1],
        "proved": result.status == "optimal",
        **{key: getattr(result, key) for key in ("objective", "bound", "nodes", "checked")},
    }


def el0ps(python, name, limit):
    """Its relative gap is absolute below 1, so it is given the absolute gap that equals ours."""
    design, ridge, about = SUBSETS[name]
    command = [
        python,
        "-m",
        "benchmarks.wide_peer",
        json.dumps([design, ridge, limit, GAP * about]),
    ]
    root, environment = Path(__file__).parents[1], {**os.environ, "PYTHONPATH": ""}
    output = subprocess.run(command, cwd=root, env=environment, capture_output=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def gap(run):
    has_both = run["objective"] is not None and run["bound"] is not None
    return abs(1 - run["bound"] / run["objective"]) if has_both else math.inf


def proof(run):
    """A peer's processor time, so that a busy machine cannot flatter us."""
    return min(run["seconds"], run.get("cpu", math.inf)) if run["proved"] else math.inf


def shown(run, is_peer=False):
    if run is None or run["proved"]:
        return "" if run is None else f"{proof(run) if is_peer else run['seconds']:.2f} s"
    return "no point" if gap(run) == math.inf else f"{run['objective']:.6g}, gap {gap(run):.2%}"


def is_met(name, own, peer, known=None):
    """The least that is asked of each kind of model."""
    if "hard" in name:
        is_as_good = peer is None or own["objective"] <= peer["objective"] * (1 + GAP)
        return own["checked"] and is_as_good and (peer is None or gap(own) <= max(gap(peer), GAP))
    allowed = math.inf if peer is None else proof(peer)
    if known is not None:
        allowed = 60 if abs(own["objective"] / known - 1) <= 2 * GAP else 0
    elif "easy" in name:
        allowed = 5 if "residuals" in name else 3 * allowed + 0.5
    return own["proved"] and own["checked"] and own["seconds"] <= allowed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of the public sets")
    parser.add_argument("--el0ps", help="an interpreter that has it")
    parser.add_argument("--log", type=Path, default=Path("wide.jsonl"))
    parser.add_argument("--match", default="", help="only the models whose names match")
    parser.add_argument("--limit", type=float, default=60)
    parser.add_argument("--again", action="store_true", help="repeat our own runs")
    parser.add_argument("--only", choices=("ours", "peers"), help="whose missing runs to make")
    given, report = parser.parse_args(), Report()
    lines = given.log.read_text().splitlines() if given.log.exists() else []
    log, limit = {tuple(line["key"]): line for line in map(json.loads, lines)}, given.limit

    def logged(name, solver, run):
        key = name, solver, limit
        if run and (key not in log or (given.again and solver == "ours")):
            log[key] = {"key": key, **run()}
            with given.log.open("a") as file:
                print(json.dumps(log[key]), file=file)
        return log.get(key)

    # Each case is a name, a model, its published optimum, and its peer's name and run.
    cases = []
    for case in public_sets.buy_in(given.data) if given.data else ():
        stock = partial(lambda build: runs.scip(build(), limit, 1), case.model)
        cases.append((case.name, case.model, case.value, "stock SCIP", stock))
    cases.append(("easy 400, residuals", partial(subset, "easy 400", False), None, "", None))
    for name in SUBSETS:
        run = given.el0ps and partial(el0ps, given.el0ps, name, limit)
        cases.append((name, partial(subset, name), None, "El0ps", run))
    for name, shape in PORTFOLIOS.items():
        build = partial(factor_portfolio, *shape)
        cases.append(
            (name, build, None, "solve by SCIP", partial(ours, build, 3 * limit, solver="scip"))
        )

    load_kernels()
    ours(partial(factor_portfolio, 60, 3, 5), limit)
    report.table(f"One thread, {limit:g} s", "Model", "`solve`", "Nodes", "Peer", "Its result")
    for name, build, known, solver, run in cases:
        if re.search(given.match, name):
            peer = logged(name, solver, None if given.only == "ours" else run)
            if given.only == "peers":
                continue
            own = logged(name, "ours", partial(ours, build, limit))
            report.row(
                name, shown(own), f"{own['nodes'] or 0:,}", solver * bool(peer), shown(peer, True)
            )
            report.check(own["objective"] is not None and is_met(name, own, peer, known), name)
    report.finish()


if __name__ == "__main__":
    main()
