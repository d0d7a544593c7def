"""The native solver on awkward data: python -m benchmarks.robustness [folder of labelled CSVs]

Each bound is held against the objective of a point that is made feasible for the lift here, so
the check trusts neither the solver's dual nor another solver. Every tenth is also compared with
Clarabel's.
"""

from benchmarks.common import Report, instance  # isort: skip

import argparse
import itertools
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model, penalized_model
from pyomo_stepcvx.tables import read_labelled

CHANGES = {
    "separable": lambda X, y: (X + 5 * y[:, None], y),
    "duplicated": lambda X, y: (np.r_[X, X], np.r_[y, y]),
    "constant column": lambda X, y: (np.c_[X, np.full(len(y), 3.0), np.zeros(len(y))], y),
    "times 1e6": lambda X, y: (X * 1e6, y),
    "times 1e-6": lambda X, y: (X * 1e-6, y),
    "columns times 1e6 and 1e-6": lambda X, y: (X * np.r_[1e6, 1e-6, np.ones(X.shape[1] - 2)], y),
}


def sources(folder):
    def synthetic(change):
        return lambda rng: change(*instance(rng.integers(20, 150), rng.integers(2, 25), seed=rng))

    def subsample(X, y):
        def draw(rng):
            rows = rng.permutation(len(y))[: rng.integers(len(y) // 3, min(len(y), 400) + 1)]
            return X[rows], y[rows]

        return draw

    found = {name: synthetic(change) for name, change in CHANGES.items()}
    for path in sorted(Path(folder).glob("*.csv")) if folder else []:
        X, y = read_labelled(path)
        found[path.stem] = subsample(X.to_numpy(), np.where(y == y.max(), 1, -1))
    return found


def feasible_value(Y, X, y, k, penalty):
    """The lift's objective at `Y`, with its spread widened until the least `z` fits the budget."""
    w, B = Y[0, 1:], -y[:, None] * np.c_[np.ones(len(y)), X]
    scale = np.sqrt(Y.diagonal()[1:]).clip(1e-100)
    eigenvalues, vectors = np.linalg.eigh((Y[1:, 1:] - np.outer(w, w)) / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(eigenvalues.clip(1e-14))
    x, spread = 1 + B @ w, ((B @ root) ** 2).sum(axis=1)

    def z(width):
        return (x.clip(0) ** 2 / (x**2 + width * spread)).sum()

    width = (
        1.0
        if k is None or z(1.0) <= k
        else brentq(lambda width: z(width) - k, 1, 1e30, maxiter=500)
    )
    return w @ w + width * (root**2).sum() + penalty * z(width)


def trial(X, y, rng, compare):
    k, penalty = (
        (len(y) * 10 ** rng.uniform(-2, -0.3), 0)
        if rng.random() < 0.7
        else (None, 10 ** rng.uniform(-2, 2))
    )
    m = (
        penalized_model(X, y, penalty, order=1)
        if k is None
        else cardinality_model(X, y, k, order=1)
    )
    result = sc.relax(m, solver="native")
    if result.status != "optimal":
        return {"fell back": 1}
    ceiling = feasible_value(m.lift.matrix, X, y, k, penalty)
    counts = {
        "wrong": result.bound > ceiling * (1 + 1e-6),
        "loose": result.bound < ceiling * (1 - 1e-3),
    }
    if (
        compare
        and X.shape[1] < 35
        and (other := sc.relax(m, solver="clarabel")).status == "optimal"
    ):
        counts |= {
            "compared": 1,
            "differs": abs(result.bound - other.bound) > 1e-4 * abs(other.bound),
        }
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--solves", type=int, default=1100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sc.ModelWarning)
    tally, draws = defaultdict(Counter), itertools.cycle(sources(args.folder).items())
    for number, (name, draw) in zip(range(args.solves), draws, strict=False):
        rng = np.random.default_rng(number)
        counts = {"solves": 1} | trial(*draw(rng), rng, tally[name]["solves"] % 10 == 0)
        tally[name].update({key: int(count) for key, count in counts.items()})
    total, report = sum(tally.values(), Counter()), Report()
    columns = "solves", "fell back", "wrong", "loose", "compared", "differs"
    report.table("Native solver", "data", *columns)
    for name, counts in [*tally.items(), ("all", total)]:
        report.row(name, *(counts[column] for column in columns))
    report.check(not total["wrong"], "no wrong bound")
    report.check(total["fell back"] < 0.01 * total["solves"], "under 1% of fallbacks")
    report.finish()
