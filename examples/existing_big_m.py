"""A big-M model written without this package, strengthened in one line.

Choose six controls, at a quadratic cost, so that at least 32 of 40 targets are met.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc

rng = np.random.default_rng(0)
effect, target = rng.normal(0.5, 1, (40, 6)), rng.uniform(0.5, 1.5, 40)
M = 1000

m = pyo.ConcreteModel()
m.u = pyo.Var(range(6))
m.met = pyo.Var(range(40), domain=pyo.Binary)
m.reach = pyo.Constraint(
    range(40),
    rule=lambda m, i: sum(effect[i, j] * m.u[j] for j in m.u) >= target[i] - M * (1 - m.met[i]),
)
m.enough = pyo.Constraint(expr=sum(m.met.values()) >= 32)
m.cost = pyo.Objective(expr=sum(u**2 for u in m.u.values()))

print(sc.explain(m))
print(f"Big-M relaxation: {abs(sc.relax(m, order=0).bound):.4f}")
print(f"Order 1:          {sc.relax(m).bound:.4f}")
print(f"Order 2:          {sc.relax(m, order=2).bound:.4f}")
print(f"Optimum:          {sc.solve(m).objective:.4f}")

# Or, as a plain second-order cone model for a solver of your own:
strong = pyo.TransformationFactory("stepcvx.convexify").create_using(m, method="socp")
print(f"As an SOCP:       {sc.relax(strong).bound:.4f}")
