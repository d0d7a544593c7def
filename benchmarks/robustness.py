"""The native solver on awkward data: python -m benchmarks.robustness [folder of labelled CSVs]

Each bound is held against the objective of a point that is made feasible for the lift here, so
the check trusts neither the solver's dual nor another solver. Every tenth is also compared with
Clarabel's. Each engine gets every problem. Where the low-rank engine gives up, the solver would
hand over to the interior-point method; the bound that it has by then is checked too.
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

ENGINES = {"low_rank": "Low-rank engine", "interior": "Interior-point method"}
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
    results, ceiling = {}, np.inf
    for engine in ENGINES:
        results[engine] = result = sc.relax(m, solver="native", options={"engine": engine})
        if result.status == "optimal":
            ceiling = min(ceiling, feasible_value(m.lift.matrix, X, y, k, penalty))
    other = sc.relax(m, solver="clarabel") if compare and X.shape[1] < 35 else None
    return {engine: verdicts(result, ceiling, other) for engine, result in results.items()}


def verdicts(result, ceiling, other):
    counts = {
        "solves": 1,
        "wrong": result.bound is not None and result.bound > ceiling * (1 + 1e-6),
    }
    if result.status != "optimal":
        return counts | {"gave up": 1}
    counts["loose"] = result.bound < ceiling * (1 - 1e-3)
    if other and other.status == "optimal":
        differs = abs(result.bound - other.objective) > 1e-4 * abs(other.objective)
        counts |= {"compared": 1, "differs": differs}
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--solves", type=int, default=1100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sc.ModelWarning)
    tallies, found = {engine: defaultdict(Counter) for engine in ENGINES}, sources(args.folder)
    draws, report = itertools.cycle(found.items()), Report()
    for number, (name, draw) in zip(range(args.solves), draws, strict=False):
        rng = np.random.default_rng(number)
        for engine, counts in trial(*draw(rng), rng, number // len(found) % 10 == 0).items():
            tallies[engine][name].update({key: int(count) for key, count in counts.items()})
    columns = "solves", "gave up", "wrong", "loose", "compared", "differs"
    for engine, tally in tallies.items():
        total = sum(tally.values(), Counter())
        report.table(ENGINES[engine], "data", *columns, "share given up")
        for name, counts in [*tally.items(), ("all", total)]:
            share = f"{counts['gave up'] / counts['solves']:.1%}"
            report.row(name, *(counts[column] for column in columns), share)
        report.check(not total["wrong"], f"no wrong bound from {engine}")
        if engine == "interior":
            report.check(total["gave up"] < 0.01 * total["solves"], "under 1% of fallbacks")
    report.finish()
