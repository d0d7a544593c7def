"""Building the model plus `relax`, beside CVXPY, on one thread: python -m benchmarks.speed"""

from benchmarks.common import CLASSES, Report, cvxpy_lift, instance, timed  # isort: skip

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model

TARGETS = {(100, 30): 4, (73, 60): 10, (1000, 10): 4, (1000, 30): 15}


def ours(X, y, k, **options):
    return sc.relax(cardinality_model(X, y, k), **options)


def first_order(report):
    header = "points x features", "ours (s)", "Clarabel (s)", "SCS (s)", "ratio", "target", "error"
    report.table("Order 1", *header)
    for (points, features), target in TARGETS.items():
        problem = *instance(points, features), points // 5
        result, seconds = timed(ours, *problem)
        exact, clarabel = timed(cvxpy_lift, *problem, "CLARABEL")
        _, scs = timed(cvxpy_lift, *problem, "SCS")
        ratio, error = min(clarabel, scs) / seconds, abs(result.bound / exact.value - 1)
        report.row(f"{points:,} x {features}", seconds, clarabel, scs, ratio, target, error)
        report.check(ratio >= target and error <= 1e-4, f"order 1 at {points} x {features}")
    return clarabel


def second_order(report):
    problem = *instance(100, 30), 20
    exact = cvxpy_lift(*problem, "CLARABEL", pairs=True)
    all_pairs = exact.solver_stats.solve_time
    report.table("Order 2 at 100 x 30", "method", "seconds", "ratio", "target", "error")
    report.row("all pairs, Clarabel's own time", all_pairs, "", "", "")
    for solver, target in (("clarabel", 4), ("native", 25)):
        result, seconds = timed(ours, *problem, order=2, solver=solver, seconds=6)
        ratio, error = all_pairs / seconds, abs(result.bound / exact.value - 1)
        report.row(f"lazy pairs, {solver}", seconds, ratio, target, error)
        report.check(ratio >= target and error <= 1e-4, f"order 2 with {solver}")


def fifty_features(report, clarabel):
    runs = [
        timed(ours, *instance(100, 50, 1.0, outliers, seed), 30, order=2, solver="native", most=1)
        for outliers in CLASSES
        for seed in range(5)
    ]
    optimal, slowest = sum(r.status == "optimal" for r, _ in runs), max(s for _, s in runs)
    report.table("Order 2 at 100 x 50", "optimal", "slowest (s)", "Clarabel at 1,000 x 30 (s)")
    report.row(f"{optimal} of {len(runs)}", slowest, clarabel)
    report.check(optimal == len(runs) and slowest < clarabel, "order 2 at 100 x 50")


def building(report):
    problem = *instance(1000, 30), 200
    m, build = timed(cardinality_model, *problem, order=1)
    _, solve = timed(sc.relax, m, solver="clarabel")
    report.table("A declared lift at 1,000 x 30", "build (s)", "Clarabel (s)", "share", "target")
    report.row(build, solve, build / solve, 0.1)
    report.check(build < 0.1 * solve, "building the lift")


if __name__ == "__main__":
    report = Report()
    clarabel = first_order(report)
    second_order(report)
    fifty_features(report, clarabel)
    building(report)
    report.finish()
