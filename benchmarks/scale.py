"""Time and memory as models grow, each size in a new process.

python -m benchmarks.scale [sections] [--rows 1000000]
"""

from benchmarks.common import Report, instance, timed  # isort: skip

import argparse
import multiprocessing

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_stepcvx as sc
from benchmarks.fresh_fit import fresh_fit, peak_gigabytes
from pyomo_stepcvx.svm import cardinality_model

SEED = 7


def measured(call):
    """The result, the seconds, and the process's peak memory in GB."""
    result, seconds = timed(call, most=1)
    return result, seconds, peak_gigabytes()


def relax_svm(points, features):
    X, y = instance(points, features, seed=SEED)
    return measured(lambda: sc.relax(cardinality_model(X, y, points // 5)))


def relax_sparse(points, features):
    rng = np.random.default_rng(SEED)
    X = sp.random_array((points, features), density=20 / features, format="csr", random_state=rng)
    y = np.sign(X @ rng.normal(size=features) + rng.normal(size=points))
    return measured(lambda: sc.relax(cardinality_model(X, y, points // 5)))


def portfolio(scenarios, call):
    """Least variance, with the 5% value at risk of a portfolio that also seeks some return."""
    rng = np.random.default_rng(SEED)
    market = rng.standard_t(5, (scenarios, 1)) * rng.uniform(0.5, 1.5, 30)
    returns = rng.uniform(0, 1.5, 30) + market + rng.normal(0, 3, (scenarios, 30))
    covariance = np.cov(returns.T)
    safest, tilt = np.linalg.solve(covariance, np.c_[np.ones(30), returns.mean(axis=0)]).T
    safest /= safest.sum()
    worst = np.quantile(returns @ (safest + (tilt - tilt.sum() * safest) / 2), 0.05)

    def run():
        m = pyo.ConcreteModel()
        m.w = pyo.Var(range(30), bounds=(-0.3, None))
        m.invested = pyo.Constraint(expr=sum(m.w.values()) == 1)
        m.bad = sc.StepPenalty(matrix=-returns, variables=m.w, offset=worst, budget=scenarios // 20)
        m.risk = pyo.Objective(
            expr=sum(c * m.w[i] * m.w[j] for (i, j), c in np.ndenumerate(covariance))
        )
        return sc.relax(m) if call == "relax" else sc.solve(m, time_limit=20)

    return measured(run)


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


def relaxing(report, args):
    report.table(
        "Building plus relax", "points x features", "status", "seconds", "peak memory (GB)"
    )
    sizes, runs = [(args.rows // 100, 30), (args.rows // 10, 30), (args.rows, 30), (1000, 500)], []
    cases = [
        *((relax_svm, size, "") for size in sizes),
        (relax_sparse, (args.rows // 10, 1000), ", sparse"),
    ]
    for function, size, kind in cases:
        result, seconds, peak = apart(function, *size)
        runs.append((seconds, peak))
        report.row(
            f"{size[0]:,} x {size[1]:,}{kind}", f"{result.status} ({result.solver})", seconds, peak
        )
        report.check(result.status == "optimal" and peak < 2, f"{size} within 2 GB")
    growth = np.divide(runs[2], runs[1])
    report.check((growth < 13).all(), "relax's time and memory are about linear in points")


def fitting(report, args):
    header = "ours (s)", "peak memory (GB)", "LinearSVC (s)", "its memory (GB)", "ours / theirs"
    report.table("ConicSVC.fit with 30 features", "points", "setting", *header, "at most")
    units = np.geomspace(0.1, 10, 30)
    for points, name, keywords in (
        (args.rows // 10, "default", {}),
        (args.rows, "default", {}),
        (args.rows, "penalty 0.01", {"penalty": 0.01}),
        (args.rows, "penalty 100, unequal units", {"penalty": 100.0, "scale": False}),
    ):
        X, y = instance(points, 30, seed=SEED)
        X *= 1 if keywords.get("scale", True) else units
        ours = fresh_fit("ConicSVC", X, y, **keywords)
        peer = fresh_fit("LinearSVC", X, y, C=keywords.get("penalty", 2) / 2)
        ratio = ours.seconds / peer.seconds
        cells = ours.seconds, ours.gigabytes, peer.seconds, peer.gigabytes, ratio
        report.row(f"{points:,}", name, *cells, 5)
        report.check(ratio <= 5 and ours.gigabytes < 1.2, f"ConicSVC at {points}, {name}")


def chance(report, args):
    scenarios, header = args.rows // 10, ("objective", "bound", "seconds", "peak memory (GB)")
    report.table(f"Value at risk, {scenarios:,} scenarios of 30 assets", "call", "status", *header)
    for call, wanted in (("relax", "optimal"), ("solve", "feasible")):
        result, *cost = apart(portfolio, scenarios, call)
        report.row(call, result.status, result.objective, result.bound, *cost)
        report.check(result.status in (wanted, "optimal"), f"{call} with many scenarios")


def explaining(report, args):
    report.table("Finding indicators", "rows", "found", "explain (s)", "building the model (s)")
    times = []
    for rows in (args.rows // 100, args.rows // 10):
        found, seconds, building = apart(explain_big_m, rows)
        times.append(seconds)
        report.row(f"{rows:,}", f"{found:,}", seconds, building)
        report.check(found == rows, f"all {rows} rows found")
    report.check(times[1] < 15 * times[0], "explain is about linear in rows")


SECTIONS = {"relax": relaxing, "fit": fitting, "chance": chance, "explain": explaining}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the largest model")
    args, report = parser.parse_args(), Report()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    for name in args.sections or SECTIONS:
        SECTIONS[name](report, args)
    report.finish()
