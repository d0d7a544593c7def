"""Time and memory as models grow, each size in a new process: python -m benchmarks.scale"""

from benchmarks.common import Report, instance, timed  # isort: skip

import multiprocessing
import resource
import sys

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model


def relax_svm(points, features):
    X, y = instance(points, features)
    result, seconds = timed(lambda: sc.relax(cardinality_model(X, y, points // 5)), most=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        f"{result.status} ({result.solver})",
        seconds,
        peak / 2 ** (30 if sys.platform == "darwin" else 20),
    )


def explain_big_m(rows):
    """Half of the rows go through a helper variable."""
    slopes = np.random.default_rng(0).normal(size=(rows, 5)).tolist()

    def score(m, i):
        return 1 - sum(a * w for a, w in zip(slopes[i], m.w.values(), strict=True))

    def build():
        m = pyo.ConcreteModel()
        m.w, m.z = pyo.Var(range(5)), pyo.Var(range(rows), domain=pyo.Binary)
        m.x = pyo.Var(range(0, rows, 2))
        m.define = pyo.Constraint(range(0, rows, 2), rule=lambda m, i: m.x[i] == score(m, i))
        m.row = pyo.Constraint(
            range(rows), rule=lambda m, i: (score(m, i) if i % 2 else m.x[i]) <= 1000 * m.z[i]
        )
        m.cost = pyo.Objective(expr=sum(w**2 for w in m.w.values()) + sum(m.z.values()))
        return m

    m, building = timed(build, most=1)
    table, seconds = timed(sc.explain, m, most=3)
    return int((table.formulation == "lift 1").sum()), seconds, building


def apart(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


if __name__ == "__main__":
    report, seconds = Report(), {}
    report.table(
        "Building plus relax", "points x features", "status", "seconds", "peak memory (GB)"
    )
    for size in ((10_000, 30), (100_000, 30), (1000, 500)):
        status, seconds[size], peak = apart(relax_svm, *size)
        report.row(f"{size[0]:,} x {size[1]}", status, seconds[size], peak)
        report.check(status.startswith("optimal") and peak < 2, f"{size} within 2 GB")
    report.check(seconds[100_000, 30] < 15 * seconds[10_000, 30], "relax is about linear in points")

    report.table("Finding indicators", "rows", "found", "explain (s)", "building the model (s)")
    for rows in (10_000, 100_000):
        found, seconds[rows], building = apart(explain_big_m, rows)
        report.row(f"{rows:,}", f"{found:,}", seconds[rows], building)
        report.check(found == rows, f"all {rows} rows found")
    report.check(seconds[100_000] < 15 * seconds[10_000], "explain is about linear in rows")
    report.finish()
