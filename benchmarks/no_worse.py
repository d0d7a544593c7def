"""The models of `benchmarks.proofs`, beside another checkout that runs at the same time.

python -m benchmarks.no_worse CHECKOUT [--log FILE] [--seconds 150] [--names PREFIX ...]

Each gets one thread. The geometric mean is over the models that both prove. Runs that are in the
log are not repeated.
"""

import argparse
import json
import os
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parent.parent
# No version has proved these within a minute on two threads.
OUT_OF_REACH = (
    "σ = 0.5, 20 features, k = 10",
    "σ = 1.0, 10 features, k = 10",
    "σ = 1.0, 10 features, k = 20",
    "σ = 1.0, 50 features, k = 30",
)


def groups():
    from benchmarks import proofs

    paper = {n: i for n, i in proofs.paper_instances().items() if not n.startswith(OUT_OF_REACH)}
    others = proofs.other_instances() | proofs.control_instances() | proofs.easy_instances()
    return {"The paper's, and free intercepts": paper | proofs.free_intercepts(), "Others": others}


def start(checkout):
    """The package comes from the checkout, and the models from here."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    sys.path.insert(0, str(checkout))
    import pyomo_stepcvx as sc

    sys.path.insert(0, str(ROOT))
    from benchmarks.common import instance, load_kernels
    from pyomo_stepcvx.svm import cardinality_model

    assert Path(sc.__file__).is_relative_to(checkout)
    warnings.simplefilter("ignore", sc.ModelWarning)
    load_kernels()
    for solver in ("native", "scip", "auto"):
        sc.solve(cardinality_model(*instance(16, 3), 4), solver=solver, threads=1)


def run(group, name, seconds):
    import pyomo_stepcvx as sc

    instance, began = groups()[group][name], time.perf_counter()
    result = sc.solve(instance.model(), time_limit=seconds, threads=1)
    return {
        "seconds": time.perf_counter() - began,
        "proved": result.status == "optimal",
        "checked": result.checked,
        "objective": result.objective,
    }


def compare(report, group, runs):
    report.table(group, "Model", "Theirs (s)", "Ours (s)", "Ratio", "Checked")
    ratios = []
    for name, (theirs, ours) in runs:
        ratio = ours["seconds"] / theirs["seconds"]
        times = (run["seconds"] if run["proved"] else "no proof" for run in (theirs, ours))
        report.row(name, *times, ratio, f"{theirs['checked']}, {ours['checked']}")
        if theirs["proved"]:
            report.check(ours["proved"] and ours["checked"] >= theirs["checked"], f"{name} kept")
        if theirs["proved"] and ours["proved"]:
            ratios.append(ratio)
            report.check(abs(ours["objective"] / theirs["objective"] - 1) < 2e-4, f"{name} agrees")
    if ratios:
        print(f"\nGeometric mean of {len(ratios)}: {statistics.geometric_mean(ratios):.3f}")
    return ratios


def main():
    from benchmarks.common import Report

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--names", nargs="*", default=[""], help="beginnings of models' names")
    args, report, known = parser.parse_args(), Report(), {}
    if args.log and args.log.exists():
        known = dict(map(json.loads, args.log.read_text().splitlines()))
    pools = [
        ProcessPoolExecutor(1, get_context("spawn"), start, (checkout.resolve(),))
        for checkout in (args.checkout, ROOT)
    ]
    for ready in [pool.submit(int) for pool in pools]:
        ready.result()

    def pair(group, name):
        if name not in known:
            pending = [pool.submit(run, group, name, args.seconds) for pool in pools]
            known[name] = [future.result() for future in pending]
            if args.log:
                with args.log.open("a") as log:
                    print(json.dumps([name, known[name]]), file=log)
        return name, known[name]

    ratios = []
    for group, instances in groups().items():
        names = [name for name in instances if name.startswith(tuple(args.names))]
        ratios += compare(report, group, (pair(group, name) for name in names))
    mean = statistics.geometric_mean(ratios)
    print(f"\nOf all {len(ratios)}: {mean:.3f}")
    report.check(mean <= 1.1, "at most a tenth slower")
    report.finish()


if __name__ == "__main__":
    main()
