"""Generated families of chance-constrained models."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc


@dataclass
class Scenarios:
    """Minimise `w'Qw + c'w` over `0 <= w <= upper`, with `A[s] w + b[s] <= 0` for all but `k`.

    `A` has one matrix for each scenario, or one for all. `limits` and `ties` are each a matrix and
    a right-hand side, for rows with `<=` and with `==`.
    """

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    k: int
    upper: np.ndarray | float = np.inf
    Q: np.ndarray | None = None
    limits: tuple = ((), ())
    ties: tuple = ((), ())

    def model(self):
        m, upper = pyo.ConcreteModel(), np.broadcast_to(self.upper, len(self.c))
        m.w = pyo.Var(range(len(upper)), bounds=lambda m, j: (0, float(upper[j])))

        def dot(row):
            return pyo.quicksum(float(row[j]) * m.w[j] for j in np.flatnonzero(row))

        def scenario(m, s):
            rows = shared or map(dot, self.A[s])
            return [row + offset for row, offset in zip(rows, self.b[s], strict=True)]

        shared = [dot(row) for row in self.A[0]] if len(self.A) == 1 else None
        m.rows = pyo.ConstraintList()
        for row, side in zip(*self.limits, strict=True):
            m.rows.add(dot(row) <= side)
        for row, side in zip(*self.ties, strict=True):
            m.rows.add(dot(row) == side)
        m.miss = sc.StepPenalty(over=range(len(self.b)), expr=scenario, budget=self.k)
        curved = 0 if self.Q is None else sum(m.w[j] * dot(row) for j, row in enumerate(self.Q))
        m.cost = pyo.Objective(expr=curved + dot(self.c))
        return m


def shipping(cost, demand, supply, k):
    """One variable for each supplier and customer, with `cost` in that order."""
    suppliers, customers = len(supply), demand.shape[1]
    received = np.kron(np.ones(suppliers), np.eye(customers))
    sent = np.kron(np.eye(suppliers), np.ones(customers))
    return Scenarios(cost.ravel(), -received[None], demand, k, limits=(sent, supply))


def transport(suppliers=10, customers=20, n=500, risk=0.1, seed=0):
    """Goods leave before the demand is known, so only the constants vary."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(50, 150, customers)
    demand = usual * (1 + rng.normal(0, 0.1, (n, 1)) + rng.normal(0, 0.15, (n, customers)))
    supply = 1.8 * usual.sum() / suppliers * rng.uniform(0.8, 1.2, suppliers)
    return shipping(rng.uniform(10, 100, suppliers * customers), demand, supply, int(risk * n))


def covering(p=20, n=200, k=15, seed=0):
    """The least total that covers all but `k` rows."""
    rows = np.random.default_rng(seed).uniform(0.8, 1.5, (n, 1, p))
    return Scenarios(np.ones(p), -rows, np.ones((n, 1)), k)


def best_return(returns, loss, k):
    """The best mean of a long portfolio that loses more than `loss` in at most `k` periods."""
    rows = -returns[:, None], np.full((len(returns), 1), -loss)
    invested = np.ones((1, returns.shape[1])), [1]
    return Scenarios(-returns.mean(axis=0), *rows, k, upper=1, ties=invested)


def few_assets(p=5, n=1500, seed=0):
    """`best_return` with heavy tails, many periods, and a tenth of them free."""
    rng = np.random.default_rng(seed)
    mean = rng.uniform(0.1, 0.6, p)
    market = rng.standard_t(4, (n, 1)) * rng.uniform(0.3, 1.3, p)
    returns = mean + 2 * market + 2 * rng.standard_t(5, (n, p)) * rng.uniform(0.5, 1.5, p)
    return best_return(returns, -1.05 * np.quantile(returns.mean(axis=1), 0.1), n // 10)


def packing(p=20, rows=10, n=200, risk=0.1, seed=0):
    """Divisible items in several knapsacks. Weights vary, and an item may not turn up."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(1, 100, (rows, p))
    weights = usual * rng.normal(1, 0.1, (n, rows, p)) * (rng.random((n, 1, p)) > 0.1)
    profit, capacity = usual.mean(axis=0) + rng.uniform(0, 50, p), usual.sum(axis=1) / 2
    return Scenarios(-profit, weights, np.tile(-capacity, (n, 1)), int(risk * n), upper=1)


def grid(buses=24, units=10, lines=34, n=300, risk=0.05, seed=0):
    """Each unit's output and its share of the forecast's error, within unit and line limits."""
    rng, bus = np.random.default_rng(seed), np.eye(buses)
    chords = [rng.choice(buses, 2, replace=False) for _ in range(lines - buses)]
    incidence = np.vstack([bus - np.roll(bus, 1, axis=1), *(bus[a] - bus[b] for a, b in chords)])
    weighted = rng.uniform(5, 20, (lines, 1)) * incidence
    transfer = weighted @ np.linalg.pinv(incidence.T @ weighted)
    load, size = rng.uniform(50, 150, buses), rng.uniform(0.6, 1.4, units)
    shares = size / size.sum()
    capacity, from_units = 1.6 * load.sum() * shares, transfer[:, rng.choice(buses, units, False)]
    error = 0.12 * load * (rng.normal(0, 0.5, (n, 1)) + rng.normal(size=(n, buses)))
    output = np.stack([np.kron([1, total], np.eye(units)) for total in error.sum(axis=1)])
    flow, from_loads = from_units @ output, (load + error) @ transfer.T
    rating = 20 + 1.1 * np.abs(flow @ np.r_[load.sum() * shares, shares] - from_loads).max(axis=0)
    sides = np.tile(-capacity, (n, 1)), np.zeros((n, units)), -from_loads - rating
    square = rng.uniform(0.01, 0.05, units)
    return Scenarios(
        np.r_[rng.uniform(10, 40, units), np.zeros(units)],
        np.concatenate([output, -output, flow, -flow], axis=1),
        np.hstack([*sides, from_loads - rating]),
        int(risk * n),
        upper=np.r_[capacity, np.ones(units)],
        Q=np.diag(np.kron([1, error.sum(axis=1).var()], square)),
        ties=(np.kron(np.eye(2), np.ones(units)), [load.sum(), 1]),
    )


def storage(periods=24, n=300, risk=0.1, seed=0):
    """Production at a quadratic cost that keeps ahead of the demand so far."""
    rng, hours = np.random.default_rng(seed), np.arange(periods)
    usual = 100 + 40 * np.sin(2 * np.pi * hours / periods)
    demand = (usual * rng.normal(1, 0.25, (n, periods))).cumsum(axis=1)
    cost, made = rng.uniform(5, 10, periods) + 0.3 * hours[::-1], np.tri(periods)
    return Scenarios(cost, -made[None], demand, int(risk * n), upper=300, Q=0.02 * np.eye(periods))


FAMILIES = (transport, covering, packing, grid, storage, few_assets)
