"""Models of mixed scales against their exact optima: python -m benchmarks.soundness

Prints each call that is wrong or unsolved, then tables by call and by trait. The exit status is 1
if any answer is wrong or any call raises.
"""

import argparse
import json
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path

from benchmarks.common import load_kernels
from benchmarks.soundness.generator import drawn
from benchmarks.soundness.instance import written
from benchmarks.soundness.trials import SECONDS, Trial, trials

COLUMNS = (
    "right",
    "checked",
    "unsolved",
    "refused",
    "raised",
    "wrong, checked",
    "wrong, unchecked",
)


def show(seed, seconds):
    instance, best = drawn(seed)
    written(instance).pprint()
    print(best)
    done = trials(seed, seconds, tee=True)
    print(*done, sep="\n")
    return done


def recorded(path):
    """The trials in a log, by seed. A line that an interruption cut short is left out."""
    lines = path.read_text().splitlines() if path and path.exists() else []
    groups = ([Trial(**own) for own in json.loads(line)] for line in lines if line.endswith("}]"))
    return {group[0].seed: group for group in groups}


def finished(seeds, seconds, jobs):
    """Each seed's trials, as they end."""
    if jobs == 1:
        yield from (trials(seed, seconds) for seed in seeds)
        return
    pool = ProcessPoolExecutor(jobs)
    try:
        for future in as_completed([pool.submit(trials, seed, seconds) for seed in seeds]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run(seeds, seconds, jobs, log):
    earlier = recorded(log)
    done = [trial for seed in seeds for trial in earlier.get(seed, [])]
    print_failures(done)
    for group in finished([seed for seed in seeds if seed not in earlier], seconds, jobs):
        done += group
        print_failures(group)
        if log:
            with log.open("a") as file:
                file.write("\n" + json.dumps(list(map(asdict, group))))
    print_table("Call", done, lambda trial: [trial.call])
    print_table("Trait, in `solve`", [t for t in done if t.call == "solve"], lambda t: t.traits)
    print_table("Trait, in other calls", [t for t in done if t.call != "solve"], lambda t: t.traits)
    return done


def print_failures(done):
    for trial in done:
        if trial.verdict not in ("right", "refused"):
            print(str(trial).splitlines()[0], flush=True)


def print_table(title, done, keys):
    counts, seconds = defaultdict(Counter), Counter()
    for trial in done:
        evidence = ", checked" if trial.checked else ", unchecked"
        for key in {*keys(trial), "all"}:
            counts[key][trial.verdict + (evidence if trial.fault else "")] += 1
            counts[key]["checked"] += trial.verdict == "right" and trial.checked
            counts[key]["calls"] += 1
            seconds[key] += trial.seconds
    columns = ("calls", *COLUMNS)
    print(f"\n| {title} | {' | '.join(map(str.capitalize, columns))} | Seconds |")
    print("|---" * (len(columns) + 2) + "|")
    for key in sorted(counts, key=lambda key: (key == "all", key)):
        figures = " | ".join(f"{counts[key][column]:,}" for column in columns)
        print(f"| {key} | {figures} | {seconds[key]:.0f} |")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="run only these")
    parser.add_argument("--first", type=int, default=1_000_000, help="the first seed")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=2, help="the number of processes")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for each call")
    parser.add_argument("--log", type=Path, help="record here, and skip the seeds already here")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model and its logs")
    given = parser.parse_args(arguments)
    load_kernels()
    if given.show is not None:
        done = show(given.show, given.seconds)
    else:
        seeds = given.seeds or range(given.first, given.first + given.count)
        done = run(seeds, given.seconds, given.jobs, given.log)
    return int(any(trial.verdict in ("wrong", "raised") for trial in done))


if __name__ == "__main__":
    sys.exit(main())
