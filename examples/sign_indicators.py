"""The paper's problem (1), with the three blocks declared by hand.

Minimise x'Qx + a'x + c'z, where z = 1 means x >= 0 and z = 0 means x <= 0. Here Q is the sum of
a dense matrix R, which goes into a lift, and a rank-one matrix d d', which has an exact hull.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc

rng = np.random.default_rng(0)
n = 8
root = rng.normal(size=(n, n))
R, d = root.T @ root / n + 0.2 * np.eye(n), rng.normal(size=n)
a = rng.normal(0, 2, n)
c = -np.sign(a) * rng.uniform(1, 4, n)  # each x pays for the sign that it would like

for order in (1, 2, 3):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    m.sign = sc.StepPenalty(expr=m.x, weight=c, two_sided=True)
    m.hull = sc.RankOneHull(step=m.sign, d=d)
    m.lift = sc.CopositiveLift(step=m.sign, order=order, mixed_signs=True)

    dense = sum(R[i, j] * m.x[i] * m.x[j] for i in m.x for j in m.x)
    linear = sum(a[i] * m.x[i] for i in m.x)
    m.cost = pyo.Objective(expr=m.lift.linearize(dense) + m.hull.t + linear + m.sign.penalty)
    print(f"Order {order}: {sc.relax(m).bound:.4f}")

print(f"Optimum: {sc.solve(m).objective:.4f}")
print("z =", [round(z.value) for z in m.sign.z.values()])
