"""Bounds beside the optimum, where the method helps and where it does not.

python -m benchmarks.strength [--returns FILE] [--figure docs/images/bounds.png]
"""

from benchmarks.common import Report, instance  # isort: skip

import argparse
import contextlib
import io
import runpy
import warnings
from pathlib import Path

import numpy as np

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model
from pyomo_stepcvx.tables import read_table

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    with contextlib.redirect_stdout(io.StringIO()):
        return runpy.run_path(str(EXAMPLES / name))


def svm(features, k, free_intercept=False):
    m = cardinality_model(*instance(100, features, outliers="none"), k, big_m=1000)
    if free_intercept:
        m.cost.expr = sum(m.w[j] ** 2 for j in m.w if j)
    return m


def models(returns_file):
    yield "SVM, 100 x 50, k = 30", svm(50, 30)
    yield "Targets (existing_big_m.py)", example("existing_big_m.py")["m"]
    if returns_file:
        returns = 100 * read_table(returns_file, ignore=["week", "index"], numeric=True)[:160]
        for name, floor in (("short sales", -0.3), ("long only", 0.0)):
            yield (
                f"Portfolio, {name}",
                example("value_at_risk.py")["portfolio"](returns, 2 if floor else 3.5, 8, floor),
            )
    yield "Dispatch (wind_dispatch.py)", example("wind_dispatch.py")["m"]
    yield "SVM, 100 x 10, k = 20", svm(10, 20)
    yield "SVM, 100 x 10, k = 20, free intercept", svm(10, 20, free_intercept=True)


def bounds(m, seconds):
    return [sc.relax(m, order=order, time_limit=30).bound for order in (0, 1, 2)], sc.solve(
        m, time_limit=seconds
    )


def figure(path, features=(10, 20, 30, 40, 50)):
    import matplotlib.pyplot as plt

    runs = [bounds(svm(p, 30), 5) for p in features]
    shares = np.array([np.array(found) / result.objective for found, result in runs])
    picture, axes = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    names = "big-M relaxation", "relax(order=1)", "relax(order=2)"
    for share, name, colour in zip(
        shares.T, names, ("gray", "tab:orange", "tab:blue"), strict=True
    ):
        axes.plot(features, 100 * share, "o-", color=colour, clip_on=False)
        axes.annotate(
            name,
            (features[-1], 100 * share[-1]),
            (8, 0),
            textcoords="offset points",
            color=colour,
            va="center",
        )
    axes.set(xlabel="features", ylabel="bound, % of the best point found", xticks=features)
    axes.set(
        ylim=(-4, 100), xlim=(8, 62), title="SVM with the 0-1 loss: 100 points, 30 may be missed"
    )
    axes.spines[["top", "right"]].set_visible(False)
    picture.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--returns", help="weekly Hang Seng returns, with columns week and index")
    parser.add_argument("--figure")
    args, report = parser.parse_args(), Report()
    warnings.simplefilter("ignore", sc.ModelWarning)
    report.table("Bounds", "model", "order 0", "order 1", "order 2", "best point", "gap closed")
    for name, m in models(args.returns):
        found, result = bounds(m, 10)
        closed = (found[2] - found[0]) / (result.objective - found[0])
        best = f"{result.objective:.5g}" + "*" * (result.status != "optimal")
        report.row(name, *(f"{abs(round(bound, 4)):.5g}" for bound in found), best, f"{closed:.0%}")
    if args.figure:
        figure(args.figure)
