"""Test accuracy on real data whose training rows are spoiled, beside tuned linear peers.

python benchmarks/accuracy.py --uci FOLDER --jobs 2
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

from common import Report  # isort: split

import numpy as np
import pandas as pd
from contamination import CONTAMINATIONS
from joblib import Parallel, delayed
from sklearn import config_context
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.preprocessing import RobustScaler, StandardScaler
from sklearn.svm import LinearSVC

from pyomo_stepcvx.svm import ConicSVC, ConicSVCCV
from pyomo_stepcvx.tables import read_labelled

UCI_SETS = ("german", "immunotherapy", "ionosphere", "sonar", "wpbc")
TRIMMED_PEER = "LinearSVC without the farthest 15%"
PEERS = ("LinearSVC", TRIMMED_PEER, "Logistic regression")
OURS = {
    "ConicSVC(trim=False)": ConicSVC(trim=False),
    "ConicSVCCV(trim=False)": ConicSVCCV(trim=False),
    "ConicSVC()": ConicSVC(),
    "ConicSVCCV()": ConicSVCCV(),
}
USUAL = ("ConicSVC(trim=False)", "ConicSVC()", "ConicSVCCV()")


def data_sets(folder):
    wine, cultivar = load_wine(return_X_y=True)
    sets = {"breast cancer": load_breast_cancer(return_X_y=True), "wine": (wine, cultivar == 1)}
    sets["skewed"] = skewed_classes(np.random.default_rng(0))
    for name in UCI_SETS if folder else ():
        X, y = read_labelled(Path(folder, f"{name}.csv"))
        sets[name] = X.to_numpy(), y.to_numpy()
    return {name: (X, np.unique(y, return_inverse=True)[1]) for name, (X, y) in sets.items()}


def skewed_classes(rng):
    """Made up to resemble laboratory values, which for the few who are ill spread far upwards."""
    X, is_ill = rng.normal(size=(400, 4)), np.arange(400) < 60
    X[is_ill, :2] += rng.lognormal(2.0, 1.0, (60, 2))
    return X, is_ill


def predictions(method, X, y, X_test):
    if method in OURS:
        return OURS[method].fit(X, y).predict(X_test)
    if method == TRIMMED_PEER:
        distance = np.linalg.norm(RobustScaler().fit_transform(X), axis=1)
        near = distance <= np.quantile(distance, 0.85)
        X, y = X[near], y[near]
    scaler = StandardScaler().fit(X)
    model = LinearSVC if "SVC" in method else partial(LogisticRegression, solver="newton-cholesky")
    return tuned(model, scaler.transform(X), y).predict(scaler.transform(X_test))


def tuned(model, X, y):
    """By five folds. GridSearchCV's overhead would be most of this benchmark's time."""
    folds = list(StratifiedKFold(5).split(X, y))

    def correct(C):
        fits = ((model(C=C).fit(X[train], y[train]), test) for train, test in folds)
        return sum(np.sum((X[t] @ m.coef_[0] + m.intercept_ > 0) == y[t]) for m, t in fits)

    with config_context(assume_finite=True, skip_parameter_validation=True):
        return model(C=max(np.logspace(-3, 2, 6), key=correct)).fit(X, y)


def measure(X, y, seed, contamination, methods):
    """Train on 60% of the rows, spoiled, and test on the others, clean."""
    X, X_test, y, y_test = train_test_split(X, y, train_size=0.6, stratify=y, random_state=seed)
    X, y = CONTAMINATIONS[contamination](X, y, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {m: 100 * np.mean(predictions(m, X, y, X_test) == y_test) for m in methods}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--uci", metavar="FOLDER", help=f"holds {UCI_SETS} as CSV, labels last")
    parser.add_argument("--splits", type=int, default=20, help="of each set, at most")
    parser.add_argument("--minutes", type=float, default=4, help="start no split that ends later")
    parser.add_argument("--seed", type=int, default=0, help="the first; 100 to 105 were tuned on")
    parser.add_argument("--ours", nargs="+", choices=OURS, default=USUAL, metavar="NAME")
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    arguments = parser.parse_args()
    sets, methods = data_sets(arguments.uci), [*PEERS, *arguments.ours]

    began, measured = time.monotonic(), {}
    with Parallel(arguments.jobs) as parallel:
        for splits, seed in enumerate(range(arguments.seed, arguments.seed + arguments.splits), 1):
            cases = list(product(sets, [seed], CONTAMINATIONS))
            rows = parallel(delayed(measure)(*sets[name], *case, methods) for name, *case in cases)
            measured |= dict(zip(cases, rows, strict=True))
            if (time.monotonic() - began) * (1 + 1 / splits) > 60 * arguments.minutes:
                break
    print_tables(pd.DataFrame(measured).T.rename_axis(["data", "seed", "spoiled"]), splits)


def print_tables(accuracy, splits):
    report, names = Report(), ", ".join(accuracy.index.unique("data"))
    means = accuracy.groupby("spoiled", sort=False).mean()
    report.table(
        f"Mean test accuracy in %, over {splits} splits of each of {names}:", "", *means.index
    )
    for method, own in means.items():
        report.row(method, *(f"{value:.1f}" for value in own))

    best = means[list(PEERS)].idxmax(axis=1)
    for method in [name for name in means if name.endswith("()")]:
        cases = [(accuracy.xs(spoiled, level="spoiled"), peer) for spoiled, peer in best.items()]
        leads = [own[method] - own[peer] for own, peer in cases]
        cells = (f"{lead.mean():+.1f} ± {lead.sem():.1f}" for lead in leads)
        report.row(f"{method} less the best peer", *cells)
        for spoiled, lead in zip(best.index, leads, strict=True):
            report.check(lead.mean() >= -0.5, f"{method} within half a point on '{spoiled}'")

    by_set = accuracy.groupby("data", sort=False).mean()
    report.table("By data set, over all of those columns:", "", *by_set.index)
    for method, own in by_set.items():
        report.row(method, *(f"{value:.1f}" for value in own))
    report.finish()


if __name__ == "__main__":
    main()
