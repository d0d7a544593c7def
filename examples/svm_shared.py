"""What the two SVM examples share: the command line, the data, and the comparison they print."""

import argparse
import sys
import warnings

import numpy as np

import pyomo_stepcvx as sc
from pyomo_stepcvx.tables import add_table_options, read_labelled, table_options

try:
    from sklearn.datasets import load_breast_cancer
    from sklearn.feature_selection import VarianceThreshold
    from sklearn.model_selection import train_test_split
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import RobustScaler
except ImportError:
    sys.exit("error: the SVM examples need scikit-learn. Run: pip install scikit-learn tqdm")

BIG_M = 1000  # the paper's


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("csv", nargs="?", help="a table (default: scikit-learn's breast cancer)")
    parser.add_argument("--label", help="the labels' column, by name or position (from 0)")
    parser.add_argument("--solver", default="auto", help="native, clarabel, mosek, gurobi or scip")
    parser.add_argument("--order", type=int, default=1, help="of the relaxation (default: 1)")
    parser.add_argument("--exact", action="store_true", help="solve the mixed-integer problem")
    parser.add_argument("--time-limit", type=float, default=20, help="seconds (default: 20)")
    add_table_options(parser)
    return parser


def load(arguments):
    """Training and test points, split 70:30 and scaled, with labels of -1 and +1."""
    if arguments.csv is None:
        X, y = load_breast_cancer(return_X_y=True)
    else:
        X, y = read_labelled(arguments.csv, arguments.label, **table_options(arguments))
    classes, counts = np.unique(y, return_counts=True)
    if len(classes) != 2 or counts.min() < 3:
        found = ", ".join(f"{c} ({n})" for c, n in zip(classes[:5], counts, strict=False))
        raise sc.ModelError(
            f"The labels must be two classes of 3 or more rows, but there are {len(classes)}, "
            f"among them {found}. Choose the column with --label."
        )
    y = np.where(y == classes[1], 1, -1)
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.3, stratify=y, random_state=0)
    scaler = make_pipeline(VarianceThreshold(), RobustScaler(unit_variance=True)).fit(X)
    X, X_test = scaler.transform(X), scaler.transform(X_test)
    print(f"{len(y)} training points, {len(y_test)} test points, {X.shape[1]} features")
    return X, y, X_test, y_test


def compare(big_m_model, model, X_test, y_test, arguments):
    """Print the two bounds, and the accuracy of the plane that ends up in `model.w`."""
    print("big-M relaxation:", sc.relax(big_m_model, order=0))

    method = sc.solve if arguments.exact else sc.relax
    result = method(
        model, order=arguments.order, solver=arguments.solver, time_limit=arguments.time_limit
    )
    print("exact solve:" if arguments.exact else f"order-{arguments.order} relaxation:", result)
    if result.objective is None:
        more = " or --k" if "k" in arguments else ""
        sys.exit(f"error: no feasible point was found. Try a larger --time-limit{more}.")

    intercept, *slopes = (w.value for w in model.w.values())
    predicted = np.where(X_test @ slopes + intercept > 0, 1, -1)
    print(f"test accuracy: {np.mean(predicted == y_test):.1%}")


def run(main):
    """Call `main`, and show each warning or error as one plain message."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            main()
        except (ValueError, sc.SolverError) as error:
            sys.exit(f"error: {error}")
