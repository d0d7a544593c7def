"""What the two SVM examples share: the command line, the data, and the comparison they print."""

import argparse
import sys
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pyomo_stepcvx as sc
from pyomo_stepcvx.tables import add_table_options, read_labelled, table_file, table_options

try:
    from sklearn.datasets import load_breast_cancer
    from sklearn.feature_selection import VarianceThreshold
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import train_test_split
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import RobustScaler
except ImportError:
    sys.exit("error: the SVM examples need scikit-learn. Run: pip install scikit-learn tqdm")

BIG_M = 1000  # the paper's
PICTURES = (".png", ".pdf", ".svg", ".jpg")


class Split(NamedTuple):
    """Scaled training and test points. The label -1 stands for `classes[0]`, +1 for the other."""

    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    classes: np.ndarray


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("csv", nargs="?", help="CSV, xlsx, ARFF or LIBSVM (default: a breast-cancer set)")
    add("--label", help="the labels' column, by name or position (from 0)")
    add("--categorical", action="store_true", help="encode columns of text as 0 and 1")
    add("--keep-incomplete", action="store_true", help="fill gaps with the column's median")
    add("--sheet", help="of a workbook (default: the largest)")
    add("--solver", "--s", default="auto", help="native, clarabel, mosek, gurobi or scip")
    add("--order", type=int, default=1, help="of the relaxation (default: 1)")
    add("--exact", action="store_true", help="solve the mixed-integer problem")
    add("--time-limit", type=float, default=20, help="seconds (default: 20)")
    add("--plot", nargs="?", const="svm.png", metavar="PICTURE", help="default: svm.png")
    add_table_options(parser)
    return parser


def parse(parser):
    arguments = parser.parse_args()
    # In `--plot loans.csv` the file is the data, and must not be overwritten.
    if arguments.plot and Path(arguments.plot).suffix.lower() not in PICTURES:
        if arguments.csv is not None:
            parser.error(f"--plot takes a file name that ends in one of {', '.join(PICTURES)}")
        arguments.csv, arguments.plot = arguments.plot, "svm.png"
    table_file(arguments, "csv")
    return arguments


def read(arguments):
    """The features, the labels, and the name of the data."""
    options = table_options(arguments)
    if arguments.csv is not None:
        options |= {n: getattr(arguments, n) for n in ("sheet", "categorical", "keep_incomplete")}
        return *read_labelled(arguments.csv, arguments.label, **options), arguments.csv
    if arguments.label or any(options.values()):
        warnings.warn("no file was given, so the options for reading one are unused.", stacklevel=1)
    cancer = load_breast_cancer(as_frame=True)
    y = cancer.target.map(dict(enumerate(cancer.target_names))).rename("diagnosis")
    return cancer.data, y, "scikit-learn's breast-cancer set (built in)"


def load(arguments):
    """Split the rows 70:30, and scale them."""
    X, labels, name = read(arguments)
    classes, counts = np.unique(labels, return_counts=True)
    found = ", ".join(f"'{c}' in {n}" for c, n in zip(classes[:5], counts, strict=False))
    if len(classes) != 2:
        raise sc.ModelError(
            f"The labels must be two classes, but column {labels.name!r} has {len(classes)}, such "
            f"as {found} rows. Choose the labels' column with --label, or keep two classes."
        )
    if counts.min() < 3:
        raise sc.ModelError(
            f"Column {labels.name!r} has {found} rows. Each class needs 3 or more, to have some "
            "for training and some for testing. Add rows of the smaller class."
        )
    y = np.where(labels == classes[1], 1, -1)
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.3, stratify=y, random_state=0)
    steps = SimpleImputer(strategy="median"), VarianceThreshold(), RobustScaler(unit_variance=True)
    scaler = make_pipeline(*steps).fit(X)
    data = Split(scaler.transform(X), y, scaler.transform(X_test), y_test, classes)
    print(f"Data: {name}")
    print(f"Label: {labels.name!r}, which is {found} rows")
    print(f"{len(y)} training points, {len(y_test)} test points, {data.X.shape[1]} features")
    return data


def compare(big_m_model, model, data, cost, arguments):
    """Print the two bounds, and the accuracy of the plane that ends up in `model.w`."""
    introduction = (
        "A plane w misses a point that lies on its wrong side, or inside its margin. The best "
        f"plane has the least {cost}. That is hard to find, so a relaxation solves an easier "
        "problem and proves a bound: no plane can do better, and the higher the more useful. "
        "Big-M is the textbook relaxation. Ours also gives a plane, which is scored on the test "
        "points. With --exact, a search looks for the best plane itself."
    )
    print(f"\n{textwrap.fill(introduction, 88)}\n")

    weak = sc.relax(big_m_model, order=0)
    method = sc.solve if arguments.exact else sc.relax
    result = method(
        model, order=arguments.order, solver=arguments.solver, time_limit=arguments.time_limit
    )
    name = "exact solve" if arguments.exact else f"order-{arguments.order} relaxation"
    print("big-M relaxation:", describe(weak))
    print(f"{name}:", describe(result, arguments.exact))
    if result.objective is None:
        more = " or --k" if "k" in arguments else ""
        sys.exit(f"error: no feasible point was found. Try a larger --time-limit{more}.")

    w = np.array([w.value for w in model.w.values()])
    accuracy = np.mean((data.X_test @ w[1:] + w[0] > 0) == (data.y_test > 0))
    logistic = LogisticRegression(max_iter=1000).fit(data.X, data.y).score(data.X_test, data.y_test)
    guess = np.mean(data.y_test == (1 if data.y.sum() > 0 else -1))
    print(
        f"test accuracy: {accuracy:.1%} (logistic regression: {logistic:.1%}; "
        f"always the larger class: {guess:.1%})"
    )
    if arguments.plot:
        plot(data, w, {"big-M relaxation": weak, name: result}).savefig(arguments.plot, dpi=110)
        print(f"Saved {arguments.plot}")


def describe(result, exact=False):
    parts = [str(result.status)]
    if exact and result.objective is not None:
        parts.append(f"best plane found {result.objective:.4f}")
    if result.bound is not None:
        # A solver's 0 can be -1e-17, and a sum of squares is never negative.
        parts.append(f"bound {max(0.0, result.bound):.4f}")
    notes = "".join(f"\n  {note}" for note in result.notes if result.status != "optimal")
    return f"{', '.join(parts)} ({result.solver}, {result.time:.1f} s){notes}"


def plot(data, w, results):
    """The training points seen along the plane, and the bounds."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        sys.exit("error: --plot needs Matplotlib. Run: pip install matplotlib")

    normal = w[1:] / (np.linalg.norm(w[1:]) or 1)
    rest = data.X - data.X.mean(axis=0)
    rest -= np.outer(rest @ normal, normal)
    score, along = data.X @ w[1:] + w[0], rest @ np.linalg.svd(rest, full_matrices=False)[2][0]
    wrong = score * data.y <= 0

    figure = Figure((10, 4.2), layout="constrained")
    points, bars = figure.subplots(1, 2, width_ratios=(5, 2))
    for sign, name, colour in zip((-1, 1), data.classes, ("#D55E00", "#0072B2"), strict=True):
        own = data.y == sign
        points.scatter(score[own], along[own], s=14, color=colour, alpha=0.7, label=str(name))
    points.scatter(score[wrong], along[wrong], s=70, fc="none", ec="black", label="wrong side")
    points.axvline(0, color="black", label="the plane")
    points.axvspan(-1, 1, color="grey", alpha=0.15, label="its margin", zorder=0)
    points.set(title="Training points", xlabel="score", ylabel="widest direction along the plane")
    points.legend()
    heights = [max(0.0, result.bound or 0) for result in results.values()]
    names = [name.replace(" ", "\n") for name in results]
    bars.bar_label(bars.bar(names, heights, color=["grey", "#009E73"]), fmt="%.4f")
    bars.set(title="Proved bound (higher is better)")
    return figure


def run(main):
    """Call `main`, and show each warning or error as one plain message."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            main()
        except (ValueError, OSError, sc.SolverError) as error:
            sys.exit(f"error: {error}")
