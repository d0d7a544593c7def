"""One measurement of each experiment. Equal arguments give the same data, whatever the method."""

import time
import zlib
from functools import lru_cache
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_stepcvx as sc
from benchmarks.paper.methods import big_m, error_rate, tuned_plane
from pyomo_stepcvx.svm import ConicSVC, ConicSVCCV, cardinality_model, flip_labels, make_outliers
from pyomo_stepcvx.svm._planes import budget_path
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._selection import budget_grid
from pyomo_stepcvx.tables import read_labelled

OUTLIERS = {
    "none": {"outliers": "none"},
    "clustered 10%": {"outliers": "clustered", "share": 0.1},
    "clustered 5%": {"outliers": "clustered", "share": 0.05},
    "spread": {"outliers": "spread", "share": 0.1},
}
UCI_SETS = ("wpbc", "german", "immunotherapy", "ionosphere", "sonar")
BUNDLED_SETS = {"breast cancer": load_breast_cancer, "wine": load_wine}
TEST_POINTS = 100_000
_NO_FIGURES = dict.fromkeys(["error", "seconds", "solver", "solves", "proved", "failure"])


@lru_cache(maxsize=1)
def instance(repeat, n, p, sigma, outliers, test_points=TEST_POINTS):
    """Training, validation and clean test points, and the Bayes rule's `w`."""
    rng = _generator(repeat, n, p, sigma, OUTLIERS[outliers]["outliers"])
    u = rng.uniform(-1, 1, p)
    shared = {"n_features": p, "sigma": sigma, "direction": u, "random_state": rng}
    train, validation = (make_outliers(n, **OUTLIERS[outliers], **shared) for _ in range(2))
    return train, validation, make_outliers(test_points, outliers="none", **shared), np.r_[0, u]


def bounds(repeat, n, p, sigma, outliers, k, method, time_limit):
    """Tables 1 and 2. `solve` is not in the paper: it supplies the optimum, or brackets it."""
    train, *_ = instance(repeat, n, p, sigma, outliers, test_points=1)
    if method == "big-M":
        return big_m(*train, k, time_limit)[1]
    model = cardinality_model(*train, k)
    if method == "solve":
        result = sc.solve(model, time_limit=time_limit, threads=1)
    else:
        result = sc.relax(model, order=int(method[-1]), time_limit=time_limit)
    return {
        "solver": result.solver,
        "status": str(result.status),
        "objective": result.objective,
        "bound": result.bound,
        "seconds": result.time,
        "nodes": result.nodes,
    }


def synthetic(repeat, n, p, sigma, outliers, method, values, time_limit):
    """Tables 3 to 5."""
    train, validation, test, bayes = instance(repeat, n, p, sigma, outliers)
    if method == "bayes":
        return _NO_FIGURES | {"error": error_rate(bayes, *test), "seconds": 0}
    return _tuned(method, train, validation, test, values, time_limit)


def uci(repeat, name, flipped, method, values, folder):
    """Table 6: a 35:35:30 split, with labels flipped in the first two parts."""
    X, y = read_uci(folder, name)
    rng = _generator(repeat, name)
    cuts = [round(share * len(y)) for share in (0.35, 0.7)]
    train, validation, test = np.split(rng.permutation(len(y)), cuts)
    noisy = flip_labels(y, flipped, random_state=rng)
    parts = (X[train], noisy[train]), (X[validation], noisy[validation]), (X[test], y[test])
    return _tuned(method, *parts, values, None)


def path(repeat, n, p, budgets, sampled):
    """A path of budgets with the default solver, and an even sample of them with Clarabel."""
    (X, y), *_ = instance(repeat, n, p, 0.5, "clustered 10%", test_points=1)
    points, ks = Points(X, y, np.ones(n)), n * budget_grid(budgets)
    began = time.monotonic()
    ours = [plane.result for plane in budget_path(points, ks, 1, "auto", None)]
    seconds = time.monotonic() - began
    places = ((np.arange(sampled) + 0.5) * budgets / sampled).astype(int)
    theirs = [plane.result for plane in budget_path(points, ks[places], 1, "clarabel", None)]
    pairs = [(ours[place].bound, r.bound) for place, r in zip(places, theirs, strict=True)]
    return {
        "seconds": seconds,
        "clarabel_seconds": budgets * np.mean([result.time for result in theirs]),
        "solver": " + ".join(sorted({result.solver for result in ours})),
        "unsolved": sum(result.status != "optimal" for result in ours + theirs),
        "difference": max((abs(a / b - 1) for a, b in pairs if a and b), default=None),
    }


def claims(repeat, n, p, outliers, method, values):
    """`ConicSVCCV` against the hinge SVM (8), both tuned by five folds of the training points."""
    train, _, test, _ = instance(repeat, n, p, 0.2, outliers)
    if method == "hinge":
        model = ConicSVCCV(budgets=0, penalties=values, scale=False)
    else:
        model = ConicSVCCV(budgets=values // 2, penalties=values // 2)  # At 100, the default.
    return {"error": 1 - model.fit(*train).score(*test)}


def scaling(repeat, name, scaler, folder):
    """The relaxation on raw data: by five folds, or on clean test points for the generated sets."""
    model = ConicSVC(scale=scaler == "quartiles", trim=False)
    if scaler == "standard":
        model = make_pipeline(StandardScaler(), model)
    if name in OUTLIERS:
        sets = [instance(seed, 100, p, 0.2, name, 10_000) for seed in range(5) for p in (3, 30)]
        scores = [model.fit(*train).score(*test) for train, _, test, _ in sets]
    else:
        X, y = read_uci(folder, name) if name in UCI_SETS else BUNDLED_SETS[name](return_X_y=True)
        scores = cross_val_score(model, X, y)
    return {"accuracy": np.mean(scores)}


@lru_cache
def read_uci(folder, name):
    X, y = read_labelled(Path(folder, f"{name}.csv"))
    return X.to_numpy(), np.where(y == y.max(), 1, -1)


def _tuned(method, train, validation, test, values, time_limit):
    began = time.monotonic()
    try:
        w, figures = tuned_plane(method, train, validation, values, time_limit)
    except (sc.ModelError, sc.SolverError) as failure:
        return _NO_FIGURES | {"failure": " ".join(str(failure).split())}
    seconds = time.monotonic() - began
    return _NO_FIGURES | figures | {"error": error_rate(w, *test), "seconds": seconds}


def _generator(*key):
    return np.random.default_rng(zlib.crc32(repr(key).encode()))
