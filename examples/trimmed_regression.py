"""Regression with outliers: least trimmed squares, with a ridge and a free intercept.

Each of 60 points may be shifted onto the plane, at no cost, but at most 8 of them. The model is
plain big-M, so a stock solver gets exactly the same one.
"""

import sys

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc

POINTS, FEATURES, OUTLIERS, RIDGE, M, SECONDS = 60, 4, 8, 1.0, 100, 10

rng = np.random.default_rng(0)
X, slopes = rng.normal(size=(POINTS, FEATURES)), rng.normal(size=FEATURES)
y = 3 + X @ slopes + 0.5 * rng.normal(size=POINTS)
y[:OUTLIERS] += rng.uniform(4, 8, OUTLIERS)

m = pyo.ConcreteModel()
m.points = pyo.RangeSet(0, POINTS - 1)
m.intercept, m.slope, m.shift = pyo.Var(), pyo.Var(range(FEATURES)), pyo.Var(m.points)
m.outlier = pyo.Var(m.points, domain=pyo.Binary)
m.up = pyo.Constraint(m.points, rule=lambda m, i: m.shift[i] <= M * m.outlier[i])
m.down = pyo.Constraint(m.points, rule=lambda m, i: m.shift[i] >= -M * m.outlier[i])
m.few = pyo.Constraint(expr=sum(m.outlier.values()) <= OUTLIERS)
fitted = [m.intercept + sum(X[i, j] * m.slope[j] for j in m.slope) + m.shift[i] for i in m.points]
m.loss = pyo.Objective(
    expr=sum((y[i] - fitted[i]) ** 2 for i in m.points)
    + RIDGE * sum(slope**2 for slope in m.slope.values())
)

stock = pyo.SolverFactory("scip_direct").solve(m, timelimit=SECONDS, load_solutions=False).problem
print(f"Stock SCIP: objective {stock.upper_bound:.6g}, bound {stock.lower_bound:.6g}")
print(f"solve:      {sc.solve(m, time_limit=SECONDS, progress=sys.stderr.isatty())}")
print("Outliers:  ", [i for i in m.points if m.outlier[i].value])
