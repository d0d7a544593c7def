"""Models from finance and statistics, in plain Pyomo with big-M."""

import numpy as np
import pyomo.environ as pyo


def _dot(numbers, variables):
    return pyo.quicksum(float(a) * v for a, v in zip(numbers, variables.values(), strict=True))


def _form(matrix, x):
    return pyo.quicksum(float(a) * x[i] * x[j] for (i, j), a in np.ndenumerate(matrix))


def _market(assets, seed):
    """Yearly mean returns, loadings on the market and three other factors, and own variances."""
    rng = np.random.default_rng(seed)
    loadings = np.c_[rng.uniform(0.08, 0.22, assets), rng.normal(0, 0.06, (assets, 3))]
    mean = rng.normal(0.02 + 0.45 * loadings[:, 0], 0.04)
    return mean, loadings, rng.uniform(0.12, 0.35, assets) ** 2


def _holdings(assets, least=0.0, most=1.0):
    """Fully invested and long only. An asset that is held has a weight from `least` to `most`."""
    m, A = pyo.ConcreteModel(), range(assets)
    m.weight, m.held = pyo.Var(A, domain=pyo.NonNegativeReals), pyo.Var(A, domain=pyo.Binary)
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.cap = pyo.Constraint(A, rule=lambda m, a: m.weight[a] <= most * m.held[a])
    if least:
        m.buy_in = pyo.Constraint(A, rule=lambda m, a: m.weight[a] >= least * m.held[a])
    return m


def frontier_point(assets, held, risk_weight, seed=0):
    """Variance against return, with exactly `held` assets of at least 1% each."""
    (mean, loadings, own), m = _market(assets, seed), _holdings(assets, least=0.01)
    m.count = pyo.Constraint(expr=sum(m.held.values()) == held)
    variance = _form(loadings @ loadings.T + np.diag(own), m.weight)
    m.cost = pyo.Objective(expr=risk_weight * variance - (1 - risk_weight) * _dot(mean, m.weight))
    return m


def least_variance(assets, held=None, buy_in=0.0, factors=False, seed=0):
    """The least variance, in percent squared, for a return that 30% of the assets reach.

    With `factors`, the exposures are variables and no covariance matrix is formed.
    """
    (mean, loadings, own), m = _market(assets, seed), _holdings(assets, buy_in, most=0.4)
    m.target = pyo.Constraint(expr=_dot(mean, m.weight) >= np.quantile(mean, 0.7))
    if held:
        m.count = pyo.Constraint(expr=sum(m.held.values()) <= held)
    if factors:
        F = range(loadings.shape[1])
        m.exposure = pyo.Var(F)
        m.exposed = pyo.Constraint(
            F, rule=lambda m, f: m.exposure[f] == _dot(loadings[:, f], m.weight)
        )
        variance = sum(m.exposure[f] ** 2 for f in F)
        variance += sum(own[a] * m.weight[a] ** 2 for a in m.weight)
    else:
        variance = _form(loadings @ loadings.T + np.diag(own), m.weight)
    m.cost = pyo.Objective(expr=1e4 * variance)
    return m


def index_tracking(index, returns, held):
    """The least mean squared difference from an index's returns, with `held` of its stocks."""
    m, excess = _holdings(returns.shape[1]), returns - index[:, None]
    m.count = pyo.Constraint(expr=sum(m.held.values()) <= held)
    m.cost = pyo.Objective(expr=_form(excess.T @ excess / len(index), m.weight))
    return m


def best_return(returns, loss, bad_weeks):
    """The greatest mean return of a long portfolio that seldom loses more than `loss` in a week."""
    m, W = pyo.ConcreteModel(), range(len(returns))
    m.weight, m.bad = pyo.Var(range(returns.shape[1]), bounds=(0, 1)), pyo.Var(W, domain=pyo.Binary)
    big_m = np.maximum(np.maximum(-returns, 0).sum(1) - loss, 0)
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.seldom = pyo.Constraint(expr=sum(m.bad.values()) <= bad_weeks)
    m.floor = pyo.Constraint(
        W, rule=lambda m, w: _dot(returns[w], m.weight) >= -loss - big_m[w] * m.bad[w]
    )
    m.gain = pyo.Objective(expr=_dot(returns.mean(0), m.weight), sense=pyo.maximize)
    return m


def generated_best_return(weeks, assets, bad_weeks, seed=0):
    """`best_return` on heavy tails, with a loss that equal weights just keep to."""
    rng = np.random.default_rng(seed)
    market = rng.standard_t(4, (weeks, 1)) * rng.uniform(1, 3, assets)
    returns = rng.uniform(0.1, 0.7, assets) + market + 2 * rng.standard_t(5, (weeks, assets))
    return best_return(returns, -np.sort(returns.mean(1))[bad_weeks], bad_weeks)


def best_subset(points, features, k, residuals=False, priced=False, seed=0):
    """Least squares on `k` correlated features; if `priced`, on as many as pay their way by BIC."""
    rng, m, F = np.random.default_rng(seed), pyo.ConcreteModel(), range(features)
    correlation = 0.8 ** np.abs(np.arange(features)[:, None] - np.arange(features))
    X = rng.normal(size=(points, features)) @ np.linalg.cholesky(correlation).T
    truth = X[:, np.arange(k) * features // k].sum(1)
    y = rng.normal(truth, truth.std())

    m.beta, m.used = pyo.Var(F), pyo.Var(F, domain=pyo.Binary)
    m.only_if_used = pyo.Constraint(F, (-1, 1), rule=lambda m, j, s: s * m.beta[j] <= 5 * m.used[j])
    if residuals:
        m.residual = pyo.Var(range(points))
        m.fit = pyo.Constraint(
            range(points), rule=lambda m, i: _dot(X[i], m.beta) + m.residual[i] == y[i]
        )
        loss = sum(residual**2 for residual in m.residual.values())
    else:
        loss = _form(X.T @ X, m.beta) - 2 * _dot(y @ X, m.beta) + y @ y
    if priced:
        loss += truth.var() * np.log(points) * sum(m.used.values())
    else:
        m.count = pyo.Constraint(expr=sum(m.used.values()) <= k)
    m.cost = pyo.Objective(expr=loss)
    return m


def svm(points, features, flipped=0, seed=0):
    """The 0-1 loss at a price of 1, with a free intercept.

    An empty band of width 2.4 parts the classes. So with no label `flipped`, the optimum is at
    most 1 / (2 × 1.2²) = 0.35, which is below the price of one miss.
    """
    rng, m, P = np.random.default_rng(seed), pyo.ConcreteModel(), range(points)
    X, normal = rng.normal(size=(points, features)), rng.normal(size=features)
    normal /= np.linalg.norm(normal)
    label = np.where(X @ normal > 0.5, 1.0, -1.0)
    X += 1.2 * np.outer(label, normal)
    label[:flipped] *= -1

    m.w, m.intercept, m.missed = pyo.Var(range(features)), pyo.Var(), pyo.Var(P, domain=pyo.Binary)
    m.margin = pyo.Constraint(
        P, rule=lambda m, i: label[i] * (_dot(X[i], m.w) + m.intercept) >= 1 - 100 * m.missed[i]
    )
    m.cost = pyo.Objective(expr=sum(w**2 for w in m.w.values()) / 2 + sum(m.missed.values()))
    return m
