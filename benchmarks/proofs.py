"""Proofs of optimality beside Gurobi on big-M, with the same cores and time.

python -m benchmarks.proofs [sections] [--returns FILE] [--figure docs/images/gap.png]

Gurobi runs second, and is handed the least M that the bounds and our best point imply.
"""

from benchmarks.common import CLASSES, Report, load_kernels  # isort: skip

import argparse
import itertools
import math
import time
import warnings
from dataclasses import dataclass

import numpy as np

import pyomo_stepcvx as sc
from benchmarks import families
from pyomo_stepcvx._numerics.gap import relative_gap
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP
from pyomo_stepcvx.tables import read_table

# The tree was tuned on seeds below 100.
SEED = 1000
CELLS = list(itertools.product((0.5, 1.0), (10, 20, 30, 50), (10, 20, 30)))


@dataclass
class Run:
    """A search, with its trace of (seconds, incumbent, bound)."""

    finished: bool
    trace: list
    nodes: int = 0
    solver: str = "gurobi"

    def __post_init__(self):
        self.seconds, self.incumbent, self.bound = self.trace[-1]

    def __str__(self):
        if self.finished:
            return f"{self.seconds:.2g} s" if self.seconds < 10 else f"{self.seconds:.0f} s"
        return "no point" if self.incumbent == math.inf else f"gap {100 * self.gaps[-1]:.2g}%"

    @property
    def gaps(self):
        return [min(relative_gap(value, max(bound, 0)), 1) for _, value, bound in self.trace]

    @property
    def answer(self):
        if self.incumbent == math.inf:
            return "infeasible" if self.finished else "unknown"
        return f"{self.incumbent:.5g}"


def ours(instance, seconds, threads):
    """The time includes building the Pyomo model."""
    began, trace = time.perf_counter(), []

    def note(state):
        incumbent = math.inf if state.objective is None else state.objective
        bound = -math.inf if state.bound is None else state.bound
        trace.append((time.perf_counter() - began, incumbent, bound))

    result = sc.solve(instance.model(), time_limit=seconds, threads=threads, callback=note)
    note(result)
    return Run(result.status in ("optimal", "infeasible"), trace, result.nodes, result.solver)


def race(report, name, instance, seconds, args):
    """Adds a row, and checks that the two do not contradict each other."""
    first = ours(instance, seconds, args.threads)
    second = Run(*instance.gurobi(seconds, args.threads, first.incumbent))
    helper = "" if first.solver == "native" else f" ({first.solver})"
    report.row(name, first.answer, f"{first.nodes or 0:,}", f"{first}{helper}", second)
    margin = 1 + DEFAULT_GAP
    report.check(first.bound <= margin * second.incumbent, f"our bound is valid on {name}")
    report.check(first.seconds <= 1.1 * seconds, f"the time limit holds on {name}")
    return first, second


def heading(report, title):
    report.table(title, "Model", "Best point", "Our nodes", "Ours", "Gurobi")


def paper_instances():
    instances = {}
    for number, (sigma, features, k) in enumerate(CELLS):
        outliers = CLASSES[(number + number // 3) % 3]
        name = f"σ = {sigma}, {features} features, k = {k}, {outliers}"
        instances[name] = families.svm(100, features, sigma, k, outliers, SEED + number)
    return instances


def other_instances(returns=None):
    returns = families.market(seed=SEED) if returns is None else returns
    return {
        "Value at risk, 160 weeks × 31 stocks": families.value_at_risk(returns),
        "Band fit, 80 × 15": families.band_fit(seed=SEED),
        "Dose-volume, 150 voxels × 40 beamlets": families.dose_volume(seed=SEED),
    }


def free_intercepts():
    return {
        f"SVM with a free intercept, 60 × 20, {number + 1}": families.svm(
            60, 20, 1.0, 18, seed=SEED + number, free_intercept=True
        )
        for number in range(3)
    }


def control_instances():
    """As large as Gurobi's size-limited licence allows."""
    return {"Control, 180 scenarios × 10 periods": families.control(180, 10, 70, SEED)}


def easy_instances():
    return {
        "SVM, 100 × 10, σ = 0.2, k = 10": families.svm(100, 10, 0.2, 10, "spread", SEED),
        "SVM, 100 × 30, σ = 0.5, k = 3": families.svm(100, 30, 0.5, 3, "none", SEED),
        "Trimmed squares, 40 × 5": families.trimmed_squares(seed=SEED),
        "Best subset, 8 of 50 features": families.best_subset(seed=SEED),
        "Portfolio of exactly 8 of 95 stocks": families.cardinality_portfolio(seed=SEED),
        "Joint chance constraint, 60 × 5": families.control(60, 5, 10, SEED),
    }


def tables(report, args):
    heading(report, f"The paper's Tables 1 and 2, with 100 points and {args.seconds:g} s")
    runs = {
        name: race(report, name, instance, args.seconds, args)
        for name, instance in paper_instances().items()
    }
    proved = np.sum([[run.finished for run in pair] for pair in runs.values()], axis=0)
    print(f"\nOf {len(runs)}, we proved {proved[0]} and Gurobi {proved[1]}.")
    report.check(proved[0] >= 12, "12 cells proved")
    if args.figure:
        draw(args.figure, list(runs.values()), args.seconds)


def others(report, args):
    heading(report, "Other families")
    returns = None
    if args.returns:
        table = read_table(args.returns, ignore=["week", "index"], numeric=True)
        returns = 100 * table.to_numpy()[:160]
    for name, instance in other_instances(returns).items():
        first, second = race(report, name, instance, 2 * args.seconds, args)
        report.check(first.finished and first.seconds < second.seconds, f"faster on {name}")
    for name, instance in free_intercepts().items():
        first, _ = race(report, name, instance, args.seconds, args)
        report.check(first.finished, "a free intercept")


def control(report, args):
    heading(report, "A joint chance constraint")
    for name, instance in control_instances().items():
        first, second = race(report, name, instance, 1.5 * args.seconds, args)
        report.check(first.finished and first.seconds < second.seconds, f"faster on {name}")


def easy(report, args):
    heading(report, "Models that Gurobi solves in seconds")
    for name, instance in easy_instances().items():
        first, second = race(report, name, instance, args.seconds, args)
        report.check(first.seconds <= 2 * second.seconds + 1, f"twice Gurobi's time on {name}")


def threads(report, args):
    report.table("Two threads against one", "Model", "One", "Two", "Ratio")
    for name, instance in {
        "SVM, 100 × 50, σ = 1, k = 10": families.svm(100, 50, 1.0, 10, seed=SEED),
        "Band fit, 120 × 15": families.band_fit(120, 15, 36, SEED),
        "SVM, 100 × 30, σ = 0.5, k = 20": families.svm(100, 30, 0.5, 20, seed=SEED),
    }.items():
        one, two = (ours(instance, None, count) for count in (1, 2))
        report.row(name, one, two, one.seconds / two.seconds)
        report.check(one.seconds >= 1.7 * two.seconds, f"1.7 times on {name}")


def draw(path, pairs, seconds):
    """An instance without a point counts as a gap of 100%."""
    import matplotlib.pyplot as plt

    times = np.linspace(0, seconds, 241)
    picture, axes = plt.subplots(figsize=(6.8, 3.4), layout="constrained")
    styles = ("solve", "tab:blue"), ("Gurobi on big-M", "dimgray")
    for runs, (name, colour) in zip(zip(*pairs, strict=True), styles, strict=True):
        curves = []
        for run in runs:
            moments = np.minimum([moment for moment, *_ in run.trace], seconds)
            gaps = np.r_[1, run.gaps[:-1], 0 if run.finished else run.gaps[-1]]
            curves.append(100 * gaps[moments.searchsorted(times, side="right")])
        proved = sum(run.finished for run in runs)
        axes.plot(times, np.transpose(curves), color=colour, alpha=0.15, linewidth=0.7)
        axes.plot(times, mean := np.mean(curves, axis=0), color=colour, linewidth=2.5)
        label, end = f"{name}\n{proved} of {len(runs)} proved", (seconds, mean[-1])
        axes.annotate(label, end, (6, 0), textcoords="offset points", color=colour, va="center")
    axes.set(xlabel="seconds", ylabel="gap, %", xlim=(0, seconds), ylim=(-2, 102))
    axes.set_title(f"{len(pairs)} SVMs with the 0-1 loss and 100 points: each, and the mean")
    axes.spines[["top", "right"]].set_visible(False)
    picture.savefig(path, dpi=110)


SECTIONS = {
    "tables": tables,
    "others": others,
    "control": control,
    "easy": easy,
    "threads": threads,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--returns", help="weekly Hang Seng returns, with columns week and index")
    parser.add_argument("--figure", help="where to draw the gaps of the section 'tables'")
    args, report = parser.parse_args(), Report()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    warnings.simplefilter("ignore", sc.ModelWarning)
    load_kernels()
    for name in args.sections or SECTIONS:
        SECTIONS[name](report, args)
    report.finish()
