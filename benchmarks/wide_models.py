"""Best subsets and factor portfolios with hundreds or thousands of variables."""

import numpy as np
import pyomo.environ as pyo

PRICE, LARGEST = 0.004, 0.5


def correlated_design(rows, features, correlation, signal_to_noise, seed=0):
    """Centred unit columns that follow an autoregression, and a response to ten of them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    for j in range(1, features):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    signal = X[:, :: features // 10].sum(axis=1)
    y = signal + rng.normal(size=rows) * signal.std() / np.sqrt(signal_to_noise)
    X, y = X - X.mean(axis=0), y - y.mean()
    return X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y)


def priced_subset(X, y, ridge, as_arrays=True):
    """`|X b - y|² / 2 + ridge |b|²` and a price for each feature, which is El0ps's problem."""
    # El0ps's environment reads this file too, and does not have the package.
    import pyomo_stepcvx as sc

    m, rows, features = pyo.ConcreteModel(), range(len(y)), range(X.shape[1])
    m.b, m.used = pyo.Var(features), pyo.Var(features, domain=pyo.Binary)
    m.link = pyo.Constraint(
        features, [-1, 1], rule=lambda m, j, s: s * m.b[j] <= LARGEST * m.used[j]
    )
    if as_arrays:
        m.fit = sc.SumOfSquares(matrix=X, variables=m.b, offset=-y)
        squares = m.fit.total
    else:
        m.r = pyo.Var(rows)
        m.fit = pyo.Constraint(rows, rule=lambda m, i: m.r[i] == _dot(X[i], m.b) - y[i])
        squares = pyo.quicksum(r**2 for r in m.r.values())
    shrinkage = ridge * pyo.quicksum(b**2 for b in m.b.values())
    m.cost = pyo.Objective(expr=squares / 2 + shrinkage + PRICE * pyo.quicksum(m.used.values()))
    return m


def factor_portfolio(assets, factors, held, seed=0):
    """The least variance of a long portfolio whose return beats 70% of the assets'."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    loadings, own = rng.normal(0, 4, (assets, factors)), rng.uniform(15, 35, assets) ** 2
    loadings[:, 0] = rng.uniform(8, 22, assets)
    mean = 2 + 0.45 * loadings[:, 0] + rng.normal(0, 2, assets)
    m.x, m.held = pyo.Var(range(assets), bounds=(0, 1)), pyo.Var(range(assets), domain=pyo.Binary)
    m.f = pyo.Var(range(factors))
    m.exposure = pyo.Constraint(
        range(factors), rule=lambda m, k: m.f[k] == _dot(loadings[:, k], m.x)
    )
    m.link = pyo.Constraint(range(assets), rule=lambda m, i: m.x[i] <= m.held[i])
    m.few = pyo.Constraint(expr=pyo.quicksum(m.held.values()) <= held)
    m.invested = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    m.gain = pyo.Constraint(expr=_dot(mean, m.x) >= np.quantile(mean, 0.7))
    specific = pyo.quicksum(float(own[i]) * m.x[i] ** 2 for i in m.x)
    m.cost = pyo.Objective(expr=pyo.quicksum(f**2 for f in m.f.values()) + specific)
    return m


def _dot(coefficients, variables):
    return pyo.quicksum(
        a * v for a, v in zip(coefficients.tolist(), variables.values(), strict=True)
    )
