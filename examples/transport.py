"""Ship goods before demand is known, so that every customer is served in most scenarios."""

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc

PLANTS, CUSTOMERS, SCENARIOS = 4, 8, 200

rng = np.random.default_rng(0)
usual, freight = rng.uniform(50, 150, CUSTOMERS), rng.uniform(10, 100, (PLANTS, CUSTOMERS))


def demands(count):
    """A line for each scenario. The market moves all customers together."""
    market = rng.normal(0, 0.1, (count, 1))
    return usual * (1 + market + rng.normal(0, 0.15, (count, CUSTOMERS)))


m = pyo.ConcreteModel()
m.risk = pyo.Param(initialize=0, mutable=True)
m.ship = pyo.Var(range(PLANTS), range(CUSTOMERS), domain=pyo.NonNegativeReals)
m.capacity = pyo.Constraint(range(PLANTS), rule=lambda m, p: sum(m.ship[p, :]) <= usual.sum() / 2)
received = np.tile(np.eye(CUSTOMERS), PLANTS)
m.short = sc.StepPenalty(
    matrix=-received,
    variables=m.ship,
    offset=demands(SCENARIOS),
    weight=1 / SCENARIOS,
    budget=m.risk,
)
m.cost = pyo.Objective(expr=sum(freight[route] * m.ship[route] for route in m.ship))

held_back = demands(20_000)
print("Risk      Cost   Out of sample   At most")
for risk in (0, 0.05, 0.1):
    m.risk = risk
    result = sc.solve(m)
    check = m.short.out_of_sample(offset=held_back)
    print(f"{risk:4.0%} {result.objective:9.0f} {check.rate:15.1%} {check.upper:9.1%}")
