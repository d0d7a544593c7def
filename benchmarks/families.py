"""Families of models with sign indicators, as arrays, as Pyomo models and as Gurobi's big-M."""

import time
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import make_outliers

# For a row that neither the bounds nor the objective confine. It is the paper's.
FALLBACK_M = 1000.0


@dataclass
class Instance:
    """Minimise `w'Qw + c'w + constant + cost * Σ z`, with `A w + b <= 0` wherever `z[owner] = 0`.

    At most `k` of the binaries are 1, or `exactly` that many. Rows that are `negated` hold where
    their binary is 1 instead. With `invested`, the entries of `w` add up to 1. With a `big_m`, the
    Pyomo model is written in big-M form, as a user of a stock solver would write it.
    """

    Q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    k: float
    c: np.ndarray | float = 0.0
    constant: float = 0.0
    cost: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    owner: np.ndarray | None = None
    negated: np.ndarray | bool = False
    big_m: np.ndarray | float | None = None
    invested: bool = False
    exactly: bool = False

    def __post_init__(self):
        self.owner = np.arange(len(self.b)) if self.owner is None else self.owner
        self.c = self.c + np.zeros(len(self.Q))
        self.negated = self.negated | np.zeros(len(self.b), dtype=bool)

    def model(self):
        m, size, count = pyo.ConcreteModel(), len(self.Q), self.owner.max() + 1
        bounds = [end if np.isfinite(end) else None for end in (self.lower, self.upper)]
        m.w = pyo.Var(range(size), bounds=tuple(bounds))
        w = list(m.w.values())

        def row(i):
            return pyo.quicksum(self.A[i, j] * w[j] for j in np.flatnonzero(self.A[i])) + self.b[i]

        if self.big_m is not None:
            m.z, big_m = pyo.Var(range(count), domain=pyo.Binary), self.big_m + 0 * self.b
            z = [m.z[j] for j in self.owner]
            m.steps = pyo.Constraint(
                range(len(z)),
                rule=lambda m, i: row(i) <= big_m[i] * (1 - z[i] if self.negated[i] else z[i]),
            )
            released = pyo.quicksum(m.z.values())
        elif count == len(self.b):
            m.steps = sc.StepPenalty(matrix=self.A, variables=m.w, offset=self.b)
            released = m.steps.penalty
        else:
            rows = {j: [row(i) for i in np.flatnonzero(self.owner == j)] for j in range(count)}
            m.steps = sc.StepPenalty(expr=rows)
            released = m.steps.penalty
        m.budget = pyo.Constraint(expr=released == self.k if self.exactly else released <= self.k)
        if self.invested:
            m.invested = pyo.Constraint(expr=pyo.quicksum(w) == 1)
        curved = pyo.quicksum(self.Q[i, j] * w[i] * w[j] for i, j in np.argwhere(self.Q))
        linear = pyo.quicksum(self.c[j] * w[j] for j in np.flatnonzero(self.c))
        m.objective = pyo.Objective(expr=curved + linear + self.constant + self.cost * released)
        return m

    def tight_m(self, ceiling):
        """The least M that the bounds and `objective <= ceiling` give for each row."""
        with np.errstate(invalid="ignore"):
            ends = np.where(self.A > 0, self.A * self.upper, self.A * self.lower)
        big_m = np.where(self.A != 0, ends, 0).sum(axis=1) + self.b
        if np.isfinite(ceiling) and np.linalg.matrix_rank(self.Q) == len(self.Q):
            centre = np.linalg.solve(self.Q, -self.c / 2)
            room = ceiling * (1 + 1e-6) - self.constant - self.c @ centre / 2
            spread = np.einsum("ij,ji->i", self.A, np.linalg.solve(self.Q, self.A.T))
            big_m = np.minimum(big_m, self.A @ centre + self.b + np.sqrt(room * spread))
        return np.minimum(big_m, FALLBACK_M if self.big_m is None else self.big_m).clip(0)

    def gurobi(self, seconds, threads, ceiling=np.inf):
        """Whether Gurobi finished, and its trace of (seconds, incumbent, bound)."""
        import gurobipy as gp

        began, trace = time.perf_counter(), []

        def note(model, where):
            now = time.perf_counter() - began
            if where == gp.GRB.Callback.MIP and (not trace or now > trace[-1][0] + 0.2):
                codes = gp.GRB.Callback.MIP_OBJBST, gp.GRB.Callback.MIP_OBJBND
                values = np.array([model.cbGet(code) for code in codes])
                trace.append((now, *np.where(abs(values) < 1e99, values, [np.inf, -np.inf])))

        settings = {"OutputFlag": 0, "TimeLimit": seconds, "Threads": threads}
        with gp.Env(params=settings) as env, gp.Model(env=env) as m:
            w = m.addMVar(len(self.Q), lb=self.lower, ub=self.upper)
            z = m.addMVar(self.owner.max() + 1, vtype="B")
            literals = self.negated * 1.0 + (1 - 2.0 * self.negated) * z[self.owner]
            m.addConstr(self.A @ w + self.b <= self.tight_m(ceiling) * literals)
            m.addConstr(z.sum() == self.k if self.exactly else z.sum() <= self.k)
            if self.invested:
                m.addConstr(w.sum() == 1)
            m.setObjective(w @ self.Q @ w + self.c @ w + self.constant + self.cost * z.sum())
            m.optimize(note)
            bound = np.inf if m.Status == gp.GRB.INFEASIBLE else m.ObjBound
            trace.append((time.perf_counter() - began, m.ObjVal if m.SolCount else np.inf, bound))
            return m.Status in (gp.GRB.OPTIMAL, gp.GRB.INFEASIBLE), trace


def svm(points, features, sigma, k, outliers="clustered", seed=0, free_intercept=False):
    """The paper's problem (11)."""
    X, y = make_outliers(points, features, outliers=outliers, sigma=sigma, random_state=seed)
    Q = np.diag(np.r_[0.0 if free_intercept else 1.0, np.ones(features)])
    return Instance(Q, -y[:, None] * np.c_[np.ones(points), X], np.ones(points), k)


def market(weeks=160, stocks=31, seed=0):
    """Weekly returns in percent, from one factor with heavy tails."""
    rng = np.random.default_rng(seed)
    common = 2.5 * rng.standard_t(4, (weeks, 1)) * rng.uniform(0.6, 1.3, stocks)
    return 0.5 + common + 2.3 * rng.standard_t(5, (weeks, stocks))


def value_at_risk(returns, k=40):
    """The least variance, with a loss in at most `k` weeks and at most 30% short in a stock."""
    weeks, stocks = returns.shape
    limits = {"lower": -0.3, "upper": 1 + 0.3 * (stocks - 1), "invested": True}
    return Instance(np.cov(returns.T), -returns, np.zeros(weeks), k, **limits)


def band_fit(points=80, features=15, k=24, seed=0):
    """The flattest plane that passes within 1 of all but `k` points."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(points, features))
    y = 2 * X @ rng.normal(size=features) / np.sqrt(features) + 1.2 * rng.normal(size=points)
    return Instance(np.eye(features), np.r_[X, -X], np.r_[-y, y] - 1, k, lower=-3, upper=3)


def dose_volume(voxels=150, k=60, seed=1):
    """Five beams of eight beamlets dose a round target evenly, and spare most of two organs."""
    rng = np.random.default_rng(seed)
    angles, offsets = 0.3 + 2 * np.pi / 5 * np.arange(5), np.linspace(-1.1, 1.1, 8)

    def doses(count, centre, radius):
        turns = np.exp(1j * rng.uniform(0, 2 * np.pi, count))
        places = centre + radius * np.sqrt(rng.random(count)) * turns
        seen = (places[:, None] * np.exp(-1j * angles))[:, :, None]
        exponent = -0.12 * (seen.real + 3) - ((seen.imag - offsets) * 8 / 1.3) ** 2 / 2
        return np.exp(exponent).reshape(count, -1)

    target = doses(400, 0, 1)
    organs = np.r_[doses(voxels // 2, 1.5 + 0.2j, 0.7), doses(voxels // 2, -0.9 + 1.3j, 0.7)]
    Q, c = target.T @ target / 4 + 0.05 * np.eye(40), -200 * target.mean(axis=0)
    return Instance(Q, organs, np.full(len(organs), -0.3), k, c, 100, lower=0, upper=2)


def control(scenarios=150, periods=10, k=50, seed=0):
    """The least effort on two uncertain actuators that keeps a leaking store above its floor.

    A scenario fails if the store is too low in any period, and at most `k` may fail.
    """
    rng = np.random.default_rng(seed)
    retained = rng.normal(0.9, 0.05, (scenarios, 1))
    response, store = np.zeros((scenarios, 2 * periods)), np.zeros((scenarios, 1))
    A, b = [], []
    for t in range(periods):
        response = retained * response
        response[:, 2 * t : 2 * t + 2] = rng.normal(1, 0.5, (scenarios, 2)) * [1, 0.6]
        store = retained * store - rng.normal(1, 0.3, (scenarios, 1))
        A, b = [*A, -response], [*b, -store[:, 0] - 1]
    rows, owner = (np.vstack(A), np.concatenate(b)), np.tile(np.arange(scenarios), periods)
    return Instance(np.eye(2 * periods), *rows, k, lower=-3, upper=3, owner=owner)


def trimmed_squares(points=40, features=5, k=8, seed=0):
    """Ridge regression with a free intercept, in which `k` points may be shifted."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(points, features))
    y = 2 + X @ rng.normal(size=features) + rng.normal(size=points)
    y[: k - 2] += 5 * rng.normal(size=k - 2)
    B = np.c_[np.ones(points), X, np.eye(points)]
    Q = B.T @ B + np.diag(np.r_[0, np.full(features, 0.1), np.zeros(points)])
    return _sparse(Q, np.eye(len(Q))[features + 1 :], k, -2 * y @ B, y @ y, big_m=20.0)


def best_subset(points=80, features=50, k=8, seed=0):
    """Ridge regression with `k` of its correlated features."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(points, features)) + 0.5 * rng.normal(size=(points, 1))
    y = 0.4 * X[:, :12] @ rng.normal(size=12) + 2 * rng.normal(size=points)
    identity = np.eye(features)
    return _sparse(X.T @ X + identity, identity, k, -2 * y @ X, y @ y, big_m=5.0)


def _sparse(Q, entries, k, c, constant, big_m):
    owner, rows = np.tile(np.arange(len(entries)), 2), np.r_[entries, -entries]
    return Instance(Q, rows, np.zeros(len(rows)), k, c, constant, owner=owner, big_m=big_m)


def cardinality_portfolio(stocks=95, weeks=60, k=8, seed=0):
    """The least variance with exactly `k` stocks, each between 5% and 50%."""
    identity, floors = np.eye(stocks), np.repeat([False, True], stocks)
    return Instance(
        np.cov(market(weeks, stocks, seed).T),
        np.r_[identity, -identity],
        0.05 * floors,
        k,
        lower=0,
        owner=np.tile(np.arange(stocks), 2),
        negated=floors,
        big_m=np.where(floors, 0.05, 0.5),
        invested=True,
        exactly=True,
    )
