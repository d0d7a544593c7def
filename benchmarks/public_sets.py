"""The public instances, posed as their authors pose them. `docs/points.md` credits them.

Every set is a function from the data's folder to a list of cases.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo
import scipy.io

import pyomo_stepcvx as sc
from benchmarks import chance
from benchmarks.common import CLASSES
from benchmarks.families import svm
from benchmarks.proofs import CELLS, SEED

BUY_IN = {
    "pard200_a": 185.999197,
    "pard200_b": 207.088097,
    "pard200_c": 203.799928,
    "pard300_a": 266.397069,
    "pard400_a": 358.818631,
}
PROBPORTFOLIO = 16.734246764
MINLPLIB = {
    "meanvarx": 14.36923211,
    "slay04m": 9859.659708,
    "slay05m": 22664.67865,
    "slay07m": 64748.82529,
    "slay10m": 129579.8838,
    "squfl010-025": 214.1109952,
    "squfl020-040": 209.2548902,
    "squfl025-040": 197.3338812,
}


@dataclass
class Case:
    """A model to minimise, with the best published point and bound, and the proof's time."""

    name: str
    model: Callable[[], pyo.ConcreteModel]
    value: float | None = None
    bound: float | None = None
    seconds: float | None = None
    tuned_on: bool = False
    family: Callable[[], chance.Scenarios] | None = None


def dot(coefficients, variables):
    return pyo.quicksum(float(coefficients[j]) * variables[j] for j in np.flatnonzero(coefficients))


def hard_margin(X, y, price):
    """Half the squared slopes, and a price for each point that is not beyond the margin."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(X.shape[1] + 1))
    rows = -y[:, None] * np.c_[X, np.ones(len(y))]
    m.miss = sc.StepPenalty(matrix=rows, variables=m.w, offset=1)
    squares = sum(m.w[j] ** 2 for j in range(X.shape[1]))
    m.cost = pyo.Objective(expr=squares / 2 + price * m.miss.penalty)
    return m


def brooks(folder):
    def model(name, price):
        points, features, *numbers = (folder / "brooks" / name).read_text().split()
        shape = int(points), int(features) + 1
        table = np.array(numbers[: shape[0] * shape[1]], dtype=float).reshape(shape)
        return hard_margin(table[:, 1:], table[:, 0], price)

    with open(folder / "brooks" / "published.csv") as file:
        return [
            Case(
                f"{row['instance']} C={row['C']}",
                partial(model, row["instance"], float(row["C"])),
                float(row["best_ub"]),
                float(row["best_lb"]),
                float(row["fastest_proof_s"]) if row["proved_by_any"] == "1" else None,
                tuned_on=bool(re.search(r"j[01]$|f[12]i", row["instance"])),
            )
            for row in csv.DictReader(file)
        ]


def trimmed_squares(X, y, dropped, ridge):
    """A dropped row is one whose residual may be shifted."""
    m, rows = pyo.ConcreteModel(), range(len(y))
    m.slope, m.shift = pyo.Var(range(X.shape[1])), pyo.Var(rows)
    m.dropped = pyo.Var(rows, domain=pyo.Binary)
    m.up = pyo.Constraint(rows, rule=lambda m, i: m.shift[i] <= 1000 * m.dropped[i])
    m.down = pyo.Constraint(rows, rule=lambda m, i: -m.shift[i] <= 1000 * m.dropped[i])
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.dropped.values()) <= dropped)
    squares = pyo.quicksum((y[i] - dot(X[i], m.slope) - m.shift[i]) ** 2 for i in rows)
    m.cost = pyo.Objective(expr=squares + ridge * sum(b**2 for b in m.slope.values()))
    return m


def robustbase(folder):
    """Columns are centred and have unit length. The last is the response."""

    def model(path, percent):
        table = np.loadtxt(path, delimiter=",", skiprows=1, quotechar='"')
        table -= table.mean(axis=0)
        table /= np.linalg.norm(table, axis=0)
        return trimmed_squares(table[:, :-1], table[:, -1], len(table) * percent // 100, 0.1)

    return [
        Case(f"{path.stem} {percent}%", partial(model, path, percent))
        for path in sorted((folder / "robustbase").glob("*.csv"))
        for percent in (10, 20, 30, 40)
    ]


def buy_in(folder):
    def model(name):
        def numbers(ending):
            text = (folder / "buy_in" / f"{name}.{ending}").read_text()
            return np.array(text.partition("//")[0].split(), dtype=float)

        count = int(numbers("txt")[0])
        mean = numbers("txt")[1:].reshape(count, -1)[:, 0]
        least, most = numbers("bds").reshape(count, 2).T
        m, assets = pyo.ConcreteModel(), range(count)
        m.x, m.held = pyo.Var(assets, bounds=(0, 1)), pyo.Var(assets, domain=pyo.Binary)
        m.least = pyo.Constraint(assets, rule=lambda m, i: m.x[i] >= least[i] * m.held[i])
        m.most = pyo.Constraint(assets, rule=lambda m, i: m.x[i] <= most[i] * m.held[i])
        m.invested = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
        m.gain = pyo.Constraint(expr=dot(mean, m.x) >= numbers("rho")[0])
        risk = numbers("mat")[1:].reshape(count, count)
        m.cost = pyo.Objective(expr=pyo.quicksum(m.x[i] * dot(risk[i], m.x) for i in assets))
        return m

    return [
        Case(name, partial(model, name), value, value, tuned_on=True)
        for name, value in BUY_IN.items()
    ]


def from_file(path):
    """An LP or MPS file with linear rows. Gurobi only reads it, which any licence allows."""
    import gurobipy as gp

    with gp.Env(params={"OutputFlag": 0}) as env, gp.read(str(path), env) as read:
        m, columns = pyo.ConcreteModel(), read.getVars()
        m.x = pyo.Var(range(len(columns)))
        for x, column in zip(m.x.values(), columns, strict=True):
            x.domain = pyo.Reals if column.VType == "C" else pyo.Integers
            x.bounds = [end if abs(end) < 1e30 else None for end in (column.LB, column.UB)]
        m.rows = pyo.ConstraintList()
        for line, row in zip(read.getA().toarray(), read.getConstrs(), strict=True):
            lower, upper = (None if row.Sense == free else row.RHS for free in "<>")
            m.rows.add((lower, dot(line, m.x), upper))
        Q, linear = read.getQ().tocoo(), dot(np.array(read.getAttr("Obj")), m.x)
        terms = zip(Q.data, Q.row, Q.col, strict=True)
        curved = pyo.quicksum(q * m.x[i] * m.x[j] for q, i, j in terms)
        m.cost = pyo.Objective(expr=read.ModelSense * (read.ObjCon + linear + curved))
    return m


def minlplib(folder):
    return [
        Case(name, partial(from_file, folder / "minlplib" / f"{name}.lp"), value, value)
        for name, value in MINLPLIB.items()
    ]


def public_chance(folder):
    folder = folder / "chance"

    def value_at_risk(number):
        table = np.loadtxt(folder / f"data_5_100_300_{number}.txt", skiprows=1)
        covariance, returns = table[:100], table[100:]
        rows = -returns[:, None], np.full((len(returns), 1), 2e-4)
        rest = {"upper": 0.5, "Q": covariance + covariance.T, "ties": (np.ones((1, 100)), [1])}
        return chance.Scenarios(-returns.mean(axis=0), *rows, len(returns) // 20, **rest)

    def knapsack(path):
        numbers = np.array(re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", path.read_text()), dtype=float)
        count = (len(numbers) - 50) // 51
        profit, weights, capacity = np.split(numbers, [50, 50 + 50 * count])
        rows = weights.reshape(count, 1, 50), -capacity[:, None]
        return chance.Scenarios(-profit, *rows, count // 10, upper=1)

    def transport(count):
        stored = scipy.io.loadmat(folder / "indtrans40-100-2000-1.mat")
        cost, demand, supply = (1.0 * stored[key] for key in ("C", "train_samples", "theta"))
        return chance.shipping(cost, demand[:count], supply.ravel(), count // 20)

    def case(name, make, argument):
        return Case(name, lambda: make(argument).model(), family=partial(make, argument))

    library = partial(from_file, folder / "probportfolio.mps.gz")
    return [
        Case("probportfolio", library, PROBPORTFOLIO, PROBPORTFOLIO, tuned_on=True),
        *(case(f"value at risk {i}", value_at_risk, i) for i in (1, 2, 3)),
        *(case(f"knapsack {p.stem}", knapsack, p) for p in sorted(folder.glob("1-7-*"))),
        *(case(f"transport {count}", transport, count) for count in (1000, 2000)),
    ]


def hang_seng(folder):
    from pyomo_stepcvx.tables import read_table

    path = folder / "returns" / "hangseng_weekly_returns.csv"
    returns = 100 * read_table(path, ignore=["week", "index"], numeric=True).to_numpy()
    return chance.best_return(returns, 3.0, 24)


def families(folder):
    """Generated, but for the Hang Seng's weekly returns. Seed 0 was tuned on."""

    return [
        Case(f"{make.__name__} {seed}", lambda f=make, s=seed: f(seed=s).model(), tuned_on=not seed)
        for seed in (0, 1)
        for make in chance.FAMILIES
    ] + [Case("best_return", lambda: hang_seng(folder).model())]


def paper(folder):
    """The generated SVMs of `benchmarks.proofs`, in the sizes of the paper's Tables 1 and 2."""

    def model(number):
        (sigma, features, k), outliers = CELLS[number], CLASSES[(number + number // 3) % 3]
        return svm(100, features, sigma, k, outliers, SEED + number).model()

    return [
        Case(f"σ={sigma} features={features} k={k}", partial(model, number))
        for number, (sigma, features, k) in enumerate(CELLS)
    ]


SETS = {
    "brooks": brooks,
    "robustbase": robustbase,
    "buy_in": buy_in,
    "chance": public_chance,
    "families": families,
    "minlplib": minlplib,
    "paper": paper,
}
