"""Speed beside CVXPY and LinearSVC, on one thread.

python -m benchmarks.speed [sections] [--data FOLDER]
"""

from benchmarks.common import CLASSES, Report, cvxpy_lift, instance, timed  # isort: skip

import argparse
import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits

import pyomo_stepcvx as sc
from benchmarks.fresh_fit import fresh_fit
from pyomo_stepcvx.svm import cardinality_model, penalized_model
from pyomo_stepcvx.tables import read_labelled

TARGETS = {(100, 30): 4, (73, 60): 10, (1000, 10): 4, (1000, 30): 60}
PENALTIES = (0.01, 100.0)
SEED = 7


def ours(X, y, k, **options):
    return sc.relax(cardinality_model(X, y, k), **options)


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def resampled(X, y, count):
    """More rows than a real data set has: its own, drawn again with a little noise."""
    rng = np.random.default_rng(SEED)
    rows = rng.integers(len(y), size=count)
    return X[rows] + 0.3 * X.std(axis=0) * rng.normal(size=(count, X.shape[1])), y[rows]


@functools.cache
def clarabel_at(points, features):
    return timed(
        cvxpy_lift, *instance(points, features, seed=SEED), points // 5, "CLARABEL", seconds=2
    )


def first_order(report, args):
    header = "points x features", "ours (s)", "Clarabel (s)", "SCS (s)", "ratio", "target", "error"
    report.table("Order 1", *header)
    for (points, features), target in TARGETS.items():
        problem = *instance(points, features, seed=SEED), points // 5
        result, seconds = timed(ours, *problem)
        exact, clarabel = clarabel_at(points, features)
        _, scs = timed(cvxpy_lift, *problem, "SCS", seconds=2)
        ratio, error = min(clarabel, scs) / seconds, abs(result.bound / exact.value - 1)
        report.row(f"{points:,} x {features}", seconds, clarabel, scs, ratio, target, error)
        report.check(ratio >= target and error <= 1e-4, f"order 1 at {points} x {features}")


def real_data(report, args):
    """SCS gets as long as Clarabel took. A peer counts even if its answer is inaccurate."""
    from cvxpy import SolverError

    def peer(X, y, penalty, solver, **settings):
        try:
            return cvxpy_lift(X, y, len(y), solver, penalty=penalty, **settings).value
        except SolverError:
            return np.nan

    def relaxed(X, y, penalty):
        return sc.relax(penalized_model(X, y, penalty))

    sets = {"breast cancer, resampled": resampled(*load_breast_cancer(return_X_y=True), 1000)}
    if args.data:
        sets["german"] = tuple(map(np.asarray, read_labelled(args.data / "german.csv")))
    header = "ours (s)", "Clarabel (s)", "SCS (s)", "ratio", "target", "off Clarabel's value"
    report.table("Order 1 on 1,000 real rows", "data", "features", "penalty", *header)
    for name, kind, penalty in itertools.product(sets, ("standardised", "raw"), PENALTIES):
        X, y = sets[name]
        problem = X if kind == "raw" else standardised(X), np.where(y == y[0], 1, -1), penalty
        result, seconds = timed(relaxed, *problem)
        value, clarabel = timed(peer, *problem, "CLARABEL", most=1)
        _, scs = timed(peer, *problem, "SCS", time_limit_secs=clarabel, most=1)
        ratio, error = min(clarabel, scs) / seconds, abs(result.bound / (value or np.nan) - 1)
        report.row(name, kind, penalty, seconds, clarabel, scs, ratio, 60, error)
        report.check(ratio >= 60, f"{name}, {kind}, penalty {penalty}")


def linear_svc(report, args):
    """LinearSVC's `C` is half the penalty, and it gets the features that the solver sees."""
    from sklearn.svm import LinearSVC

    from pyomo_stepcvx.svm import ConicSVC

    X, y = resampled(*load_breast_cancer(return_X_y=True), 50_000)
    cases = [
        (f"generated, outliers: {kind}", *instance(50_000, 30, outliers=kind, seed=SEED), {})
        for kind in CLASSES
    ]
    cases += [("breast cancer, resampled", standardised(X), y, {})]
    for (kind, features), penalty in itertools.product(
        (("standardised", standardised(X)), ("raw", X)), PENALTIES
    ):
        cases.append((f"the same, {kind}", features, y, {"penalty": penalty, "scale": False}))
    header = "data", "penalty", "ours (s)", "LinearSVC (s)", "ours / theirs", "at most"
    report.table("ConicSVC.fit at 50,000 x 30", *header)
    for name, X, y, keywords in cases:
        _, seconds = timed(ConicSVC(**keywords).fit, X, y, seconds=1.5)
        _, peer = timed(LinearSVC(C=keywords.get("penalty", 2) / 2).fit, X, y, seconds=1.5)
        penalty = keywords.get("penalty", "default budget")
        report.row(name, penalty, seconds, peer, seconds / peer, 5)
        report.check(seconds <= 5 * peer, f"LinearSVC on {name}, {penalty}")


def other_fits(report, args):
    digits = load_digits(return_X_y=True)
    cases = [
        ("digits, ten classes", "ConicSVC", digits, {}),
        ("digits, raw, penalty 0.01", "ConicSVC", digits, {"scale": False, "penalty": 0.01}),
        ("digits, raw, penalty 100", "ConicSVC", digits, {"scale": False, "penalty": 100}),
        ("100 x 2,000", "ConicSVC", instance(100, 2000, seed=SEED), {}),
        ("10,000 x 500", "ConicSVC", instance(10_000, 500, seed=SEED), {}),
        ("ConicSVCCV, 500 x 8", "ConicSVCCV", instance(500, 8, seed=SEED), {}),
    ]
    report.table("Other fits", "data", "ours (s)", "handed over")
    for name, estimator, data, keywords in cases:
        fit = fresh_fit(estimator, *data, **keywords)
        report.row(name, fit.seconds, fit.handed_over)


def second_order(report, args):
    """Clarabel gets the pairs lazily too, which is several times faster than all at once."""
    problem = *instance(100, 30), 20
    peer, theirs = timed(ours, *problem, order=2, solver="clarabel", most=1)
    result, seconds = timed(ours, *problem, order=2, solver="native", seconds=3)
    ratio, error = theirs / seconds, abs(result.bound / peer.bound - 1)
    report.table("Order 2 at 100 x 30", "ours (s)", "Clarabel (s)", "ratio", "target", "error")
    report.row(seconds, theirs, ratio, 6, error)
    report.check(ratio >= 6 and error <= 1e-4, "order 2")


def fifty_features(report, args):
    _, clarabel = clarabel_at(1000, 30)
    runs = [
        timed(ours, *instance(100, 50, 1.0, outliers, seed), 30, order=2, solver="native", most=1)
        for outliers in CLASSES
        for seed in range(5)
    ]
    optimal, slowest = sum(r.status == "optimal" for r, _ in runs), max(s for _, s in runs)
    report.table("Order 2 at 100 x 50", "optimal", "slowest (s)", "Clarabel at 1,000 x 30 (s)")
    report.row(f"{optimal} of {len(runs)}", slowest, clarabel)
    report.check(optimal == len(runs) and slowest < clarabel, "order 2 at 100 x 50")


def building(report, args):
    problem = *instance(1000, 30), 200
    m, build = timed(cardinality_model, *problem, order=1)
    _, solve = timed(sc.relax, m, solver="clarabel")
    report.table("A declared lift at 1,000 x 30", "build (s)", "Clarabel (s)", "share", "target")
    report.row(build, solve, build / solve, 0.1)
    report.check(build < 0.1 * solve, "building the lift")


SECTIONS = {
    "order1": first_order,
    "real": real_data,
    "linearsvc": linear_svc,
    "fits": other_fits,
    "order2": second_order,
    "fifty": fifty_features,
    "building": building,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--data", type=Path, help="a folder with UCI's german.csv")
    args, report = parser.parse_args(), Report()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    for name in args.sections or SECTIONS:
        SECTIONS[name](report, args)
    report.finish()
