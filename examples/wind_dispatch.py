"""A joint chance constraint: cover every hour's demand, in wind scenarios of 90% probability."""

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc

DEMAND = [310, 380, 450, 420]  # MW in each hour
PLANTS = {"coal": (0.02, 18, 250), "gas": (0.05, 20, 200), "peaker": (0.12, 30, 120)}  # a, b, MW
RAMP, RISK = 60, 0.1

rng = np.random.default_rng(0)
wind = (90 + rng.normal(0, 18, (40, len(DEMAND))).cumsum(axis=1)).clip(0)
probability = rng.dirichlet(np.full(len(wind), 5.0))

m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(0, len(DEMAND) - 1)
m.output = pyo.Var(PLANTS, m.hours, bounds=lambda m, plant, t: (0, PLANTS[plant][2]))
m.ramp = pyo.Constraint(
    PLANTS,
    range(1, len(DEMAND)),
    rule=lambda m, p, t: (-RAMP, m.output[p, t] - m.output[p, t - 1], RAMP),
)


def shortfalls(m, scenario):
    """A list of rows shares one binary: the scenario fails if any hour is short."""
    return [DEMAND[t] - wind[scenario, t] - sum(m.output[:, t]) for t in m.hours]


m.fails = sc.StepPenalty(over=range(len(wind)), expr=shortfalls, weight=probability, budget=RISK)
m.cost = pyo.Objective(
    expr=sum(PLANTS[p][0] * mw**2 + PLANTS[p][1] * mw for (p, _), mw in m.output.items())
)

print(f"Big-M relaxation: {sc.relax(m, order=0).bound:.0f}")
print(f"Order 1:          {sc.relax(m).bound:.0f}")
print(f"Optimum:          {sc.solve(m).objective:.0f}")
print(f"Probability of a shortfall: {probability[m.fails.violated()].sum():.3f}")
