"""`solve` beside stock Gurobi and stock SCIP, each through Pyomo and with the same threads.

python -m benchmarks.stock [names] [--data FOLDER] [--log FILE] [--only tuning|held-out]

The peer is the faster of the two. A second table is of `solve` without Gurobi, beside SCIP. Runs
that are in the log are not repeated.
"""

from benchmarks.common import Report  # isort: skip

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path

from benchmarks.stock import runs
from benchmarks.stock.models import MODELS

WORKERS = {
    "gurobi": runs.Worker(runs.gurobi),
    "scip": runs.Worker(runs.scip),
    "solve": runs.Worker(runs.ours),
    "solve without Gurobi": runs.Worker(runs.ours, without_gurobi=True),
}


class Results:
    def __init__(self, args):
        self._args, self._known = args, {}
        if args.log and args.log.exists():
            for line in map(json.loads, args.log.read_text().splitlines()):
                self._known[tuple(line["key"])] = runs.Run(**line["run"])

    def of(self, who, model, limit):
        args = self._args
        if (key := (who, model.recipe, args.threads)) not in self._known:
            self._known[key] = WORKERS[who].run(model, args.data, limit, args.threads)
            if args.log:
                with args.log.open("a") as log:
                    print(json.dumps({"key": key, "run": asdict(self._known[key])}), file=log)
        return self._known[key]


def compare(report, results, models, who, peers, seconds):
    report.table(who, "Model", "Set", "Peer", "Its time", "Ours", "By", "First point", "Ours")
    slow, very_slow, late, aimed, counted = [], [], [], 0, 0
    for model in models:
        theirs = [results.of(peer, model, seconds) for peer in peers]
        peer = min(theirs, key=lambda run: (run.proof, bool(run.failure)))
        # Where the peer has no proof, only the first point is compared.
        limit = 4 * peer.seconds + 4 if peer.proved else seconds / 10
        run, first = results.of(who, model, limit), min(run.first_point for run in theirs)
        points = (f"{moment:.2f} s" for moment in (first, run.first_point))
        report.row(model.name, model.part, peer.solver, peer, run, run.solver, *points)
        report.check(not run.failure and _agree(run, peer), f"the same answer on {model.name}")
        late += [model.name] * (run.first_point > 2 * first + 1)
        if peer.proved:
            counted += 1
            aimed += run.proof <= 1.3 * peer.seconds + 0.3
            slow += [model.name] * (run.proof > 2 * peer.seconds + 1)
            very_slow += [model.name] * (run.proof > max(4 * peer.seconds, 2 * peer.seconds + 1))
    print(f"\nOf {counted} that the peer proves: {counted - len(slow)} in twice its time plus 1 s,")
    print(f"and {aimed} in 1.3 times plus 0.3 s. Slower: {slow}. First point late: {late}.")
    report.check(len(slow) <= 2 and not very_slow, f"{who}: never much slower")
    report.check(not late, f"{who}: a first point in twice the peer's time plus 1 s")


def _agree(first, second):
    """Whether neither's bound passes the other's point."""
    sign = -1 if first.maximises else 1
    pairs = (first.bound, second.objective), (second.bound, first.objective)
    return all(
        sign * (bound - value) <= 2 * runs.GAP * abs(value)
        for bound, value in pairs
        if bound is not None and value is not None and math.isfinite(bound)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="beginnings of models' names; by default all")
    parser.add_argument("--data", type=Path, help="the folder that files.py describes")
    parser.add_argument("--log", type=Path, help="keep each run here, to resume from")
    parser.add_argument("--only", choices=("tuning", "held-out"))
    parser.add_argument("--peer", choices=("faster", "scip"), help="print only that table")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--threads", type=int, default=1)
    args, report = parser.parse_args(), Report()
    models = [
        model
        for model in MODELS.values()
        if model.name.startswith(tuple(args.names) or "") and args.only in (None, model.part)
        if args.data or not model.needs_data
    ]
    results = Results(args)
    try:
        if args.peer != "scip":
            compare(report, results, models, "solve", ("gurobi", "scip"), args.seconds)
        if args.peer != "faster":
            compare(report, results, models, "solve without Gurobi", ("scip",), args.seconds)
    finally:
        for worker in WORKERS.values():
            worker.close()
    report.finish()


if __name__ == "__main__":
    main()
