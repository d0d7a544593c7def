"""Our value, bound and time on public instances, beside the published ones.

python -m benchmarks.public FOLDER [sets] [--seconds 3] [--sample 150] [--match REGEX] [--save FILE]

A run with `--save` goes on where it stopped. Where nothing is published, `--against` takes the
best value from the saved files of other runs; by default those in `long_runs.jsonl`.
"""

from benchmarks.common import Report  # isort: skip

import argparse
import json
import math
import re
import time
import warnings
from pathlib import Path

import numpy as np

import pyomo_stepcvx as sc
from benchmarks.public_sets import SETS, hard_margin
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP
from pyomo_stepcvx._search.points.dense import annealer
from pyomo_stepcvx._tree import KERNELS

CLOSE = 0.02
LONG_RUNS = Path(__file__).with_name("long_runs.jsonl")


def chosen(args):
    cases = [case for name in args.sets or SETS for case in SETS[name](args.folder)]
    cases = [case for case in cases if re.search(args.match, case.name)]
    if args.open:
        cases = [case for case in cases if case.seconds is None]
    if args.tuning:
        cases = [case for case in cases if case.tuned_on]
    drawn = np.random.default_rng(args.seed).permutation(len(cases))[: args.sample]
    return [cases[i] for i in sorted(drawn)]


def saved(path):
    lines = path.read_text().splitlines() if path and path.exists() else []
    # A run that was killed may have left half a line.
    return [json.loads(line) for line in lines if line.endswith("}")]


def measure(case, settings):
    """The time is that of `solve`, so it includes reading the model but not building it."""
    model, started = case.model(), time.process_time()
    result = sc.solve(model, **settings)
    return {
        "name": case.name,
        "settings": settings,
        "status": str(result.status),
        "value": result.objective,
        "bound": result.bound,
        "seconds": result.time,
        "cpu": time.process_time() - started,
    }


def excess(value, known):
    if known is None:
        return None
    return math.inf if value is None else (value - known) / abs(known)


def shown(number, form=".7g"):
    return "" if number is None else format(number, form)


def summarise(report, rows):
    header = "Cases", "Within 2%", "Within 0.01%", "Better", "Proved", "Worst"
    report.table("Against the best known points", "Instances", *header)
    for title, tuned_on in ("Tuned on", True), ("Others", False):
        group = [row for row in rows if row[0].tuned_on == tuned_on]
        if len(above := np.array([over for *_, over in group if over is not None])):
            counts = [(above <= most).sum() for most in (CLOSE, DEFAULT_GAP, -DEFAULT_GAP)]
            proved = sum(run["status"] == "optimal" for _, run, _ in group)
            report.row(title, len(above), *counts, proved, f"{above.max():+.2%}")


def load_kernels():
    KERNELS.wait(Clock())
    annealer.KERNELS.wait(Clock())
    rng = np.random.default_rng(0)
    sc.solve(hard_margin(rng.normal(size=(30, 2)), rng.choice([-1, 1], 30), 1), threads=1)


def main(args):
    report, rows = Report(), []
    settings = {"time_limit": args.seconds, "threads": args.threads, **args.keywords}
    done = {run["name"]: run for run in saved(args.save) if run["settings"] == settings}
    others = [run for path in args.against for run in saved(path) if run["value"] is not None]
    header = "Value", "Bound", "Seconds", "Known value", "Known bound", "Known seconds", "Above"
    report.table(f"solve with {settings}", "Case", *header)
    for case in chosen(args):
        if (run := done.get(case.name)) is None:
            run = measure(case, settings)
            if args.save:
                with args.save.open("a") as file:
                    print(json.dumps(run), file=file)
        found = [other["value"] for other in others if other["name"] == case.name]
        known = min(found, default=None) if case.value is None else case.value
        rows.append((case, run, above := excess(run["value"], known)))
        ours = shown(run["value"]), shown(run["bound"]), shown(run["seconds"], ".2f")
        theirs = shown(known), shown(case.bound), shown(case.seconds, ".3g")
        report.row(case.name, *ours, *theirs, shown(above, "+.2%"))
        report.check(run["value"] is not None or known is None, f"a point on {case.name}")
        # Published points hold only to their solver's tolerance.
        if known is not None and run["bound"] is not None:
            report.check(excess(run["bound"], known) <= 1e-3, f"a valid bound on {case.name}")
    summarise(report, rows)
    close = [above <= CLOSE for *_, above in rows if above is not None]
    report.check(sum(close) >= 0.9 * len(close), "90% within 2% of the best known point")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds a folder for each set")
    parser.add_argument("sets", nargs="*", help=f"of {', '.join(SETS)}; by default all")
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--keywords", type=json.loads, default={}, help="more for solve, as JSON")
    parser.add_argument("--match", default="", help="only cases whose name has this pattern")
    parser.add_argument("--open", action="store_true", help="only cases with no published proof")
    parser.add_argument("--tuning", action="store_true", help="only cases that were tuned on")
    parser.add_argument("--sample", type=int, help="only so many cases, drawn at random")
    parser.add_argument("--seed", type=int, default=0, help="for that sample")
    parser.add_argument("--save", type=Path, help="a file of JSON lines, to add to and resume from")
    parser.add_argument(
        "--against", type=Path, nargs="*", default=[LONG_RUNS], help="other saved files"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sets) - set(SETS):
        parser.error(f"there is no set {unknown.pop()!r}")
    warnings.simplefilter("ignore", sc.ModelWarning)
    load_kernels()
    main(arguments)
