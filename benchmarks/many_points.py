"""The point of `solve` on a large penalised SVM, beside what a practitioner does by hand.

python -m benchmarks.many_points [--points 100000] [--features 30]

By hand is five rounds of LinearSVC, each without the rows whose hinge loss was above their price in
the last, which are the misclassified ones. Its value is that of its best round. `solve` gets twice
as long, and must end in three times.
"""

from benchmarks.common import Report, timed  # isort: skip

import argparse
import math

import numpy as np
from sklearn.svm import LinearSVC

import pyomo_stepcvx as sc
from benchmarks.public import warm_up
from pyomo_stepcvx.svm import make_outliers, penalized_model

# Outliers, σ and the price of a point. A fiftieth of the points are outliers.
CASES = ("clustered", 0.5, 1.0), ("none", 1.0, 0.01), ("spread", 0.2, 0.1)


def by_hand(X, y, penalty):
    kept, best = np.ones(len(y), dtype=bool), math.inf
    for _ in range(5):
        fit = LinearSVC(C=penalty / 2).fit(X[kept], y[kept])
        shortfall = 1 - y * fit.decision_function(X)
        squares = (fit.coef_**2).sum() + fit.intercept_[0] ** 2
        best, kept = min(best, squares + penalty * (shortfall > 0).sum()), shortfall <= 1
    return best


def main(args):
    report = Report()
    header = "Outliers", "σ", "Price", "By hand", "Its seconds", "Ours", "Our seconds"
    report.table(f"{args.points:,} points with {args.features} features", *header)
    for seed, (outliers, sigma, penalty) in enumerate(CASES):
        X, y = make_outliers(
            args.points,
            args.features,
            outliers=outliers,
            sigma=sigma,
            share=0.02,
            random_state=seed,
        )
        theirs, seconds = timed(by_hand, X, y, penalty, most=1)
        result = sc.solve(penalized_model(X, y, penalty), time_limit=2 * seconds, threads=1)
        ours = math.inf if result.objective is None else result.objective
        report.row(outliers, sigma, penalty, f"{theirs:.6g}", seconds, f"{ours:.6g}", result.time)
        report.check(ours <= theirs, f"no worse with {outliers} outliers")
        report.check(result.time <= 3 * seconds, f"three times as long with {outliers} outliers")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--features", type=int, default=30)
    warm_up()
    main(parser.parse_args())
