"""Small random models in random units, with their optima by enumeration.

A `Problem` is in plain units. `written` spells it in Pyomo with every variable, row and the
objective in a unit of its own, and with the variables shifted. `optimum` uses none of our code.
"""

import itertools
from dataclasses import dataclass

import clarabel
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn

import pyomo_stepcvx as sc

FAMILIES = ("dense", "intercept", "separable", "trimmed", "median", "linear", "zero")
SPELLINGS = ("big-M", "param", "helper", "slack", "product", "disjunction", "declared", "matrix")
WITH_M = SPELLINGS[:4]
M = 200.0


@dataclass
class Problem:
    """Minimise |R w - r|² + a'w + c'z, where z[owner] = 0 forces A w + b <= 0.

    With `squared`, it forces (A w + b)² <= w[-1] instead.
    """

    family: str
    R: np.ndarray
    r: np.ndarray
    a: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    owner: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    spellings: list
    two_sided: bool = False
    squared: bool = False
    budget: int | None = None
    total: float | None = None
    ball: float | None = None
    side: tuple | None = None
    epigraph: bool = False
    sense: int = 1


def random_problem(seed):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    rows, width = rng.integers(3, 7), rng.integers(2, 5)
    A, b = rng.normal(size=(rows, width)), rng.normal(0.5, 0.7, rows)
    R, r = rng.normal(size=(width + 1, width)), 1.5 * rng.normal(size=width + 1)
    owner, a = np.arange(rows) // rng.choice([1, 1, 2]), np.zeros(width)
    if family == "intercept":
        labels = np.resize([1.0, -1.0], rows)[:, None]
        A, b = -labels * np.c_[np.ones(rows), A[:, 1:]], np.ones(rows)
        R, r = np.eye(width)[1:], np.zeros(width - 1)
    elif family == "separable":
        A, b, owner = (
            np.r_[np.eye(width), -np.eye(width)],
            np.zeros(2 * width),
            np.r_[:width, :width],
        )
        R, r = (R, r) if rng.random() < 0.5 else (np.diag(R.diagonal()), r[1:])
    elif family in ("trimmed", "median"):
        X = np.c_[np.ones(rows + 1), rng.normal(size=rows + 1)]
        y = X @ rng.normal(size=2) + rng.normal(size=rows + 1) * np.resize([5, 0.2, 0.2], rows + 1)
        if family == "trimmed":
            fit = np.c_[X, np.eye(rows + 1)]
            A, b, owner = np.r_[fit, -fit], np.r_[-y, y], np.tile(np.arange(rows + 1), 2)
            R, r, a = 3 * np.eye(rows + 3)[2:], np.zeros(rows + 1), np.zeros(rows + 3)
        else:
            A, b, owner = np.c_[X, np.zeros(rows + 1)], -y, np.arange(rows + 1)
            R, r, a = np.zeros((0, 3)), np.zeros(0), np.eye(3)[2]
    elif family == "linear":
        R, r, a = np.zeros((0, width)), np.zeros(0), rng.normal(size=width)
    elif family == "zero":
        R, r = R[1:], r[1:]
    width, count = A.shape[1], owner.max() + 1

    def sometimes(share, value):
        return value if rng.random() < share else None

    priced = family not in ("median", "zero") and rng.random() < 0.6
    boxed = family == "linear" or rng.random() < 0.3
    plain = family not in ("trimmed", "median")
    return Problem(
        family,
        R,
        r,
        a,
        rng.uniform(0.3, 2, count) * priced,
        A,
        b,
        owner,
        lower=np.full(width, -np.inf)
        if not (boxed and plain)
        else rng.choice([-3.0, -1, 0], width),
        upper=np.full(
            width, rng.choice([2.0, 30, np.inf if R.size else 4]) if boxed and plain else np.inf
        ),
        spellings=list(rng.choice(rng.choice(SPELLINGS, rng.integers(1, 4)), len(b))),
        two_sided=plain and family != "separable" and rng.random() < 0.25,
        squared=family == "median",
        budget=sometimes(0.4 if priced else 1, int(rng.integers(0, max(count - 2, 2)))),
        total=sometimes(0.2 * plain, 1.0),
        ball=sometimes(0.25 * plain, rng.uniform(1, 9)),
        side=sometimes(0.25 * plain, (rng.normal(size=width), rng.normal())),
        epigraph=bool(R.size) and rng.random() < 0.2,
        sense=rng.choice([1, 1, -1]),
    )


def optimum(problem):
    """The least objective over every pattern of z; infinite if none is feasible."""
    patterns = map(np.array, itertools.product((0, 1), repeat=len(problem.c)))
    allowed = (z for z in patterns if problem.budget is None or z.sum() <= problem.budget)
    return min(_least(problem, z[problem.owner]) + problem.c @ z for z in allowed)


def _least(p, on):
    """Clarabel's form is G w + s = h, with s in the cones."""
    eye, has_m = np.eye(len(p.a)), np.isin(p.spellings, WITH_M)
    G, h = [eye, -eye], [p.upper, -p.lower]
    if not p.squared:
        G, h = [*G, p.A], [*h, np.where(on, np.where(has_m, M, np.inf), 0) - p.b]
    if p.two_sided:
        G, h = [*G, -p.A], [*h, np.where(on, 0, np.where(has_m, M, np.inf)) + p.b]
    if p.side:
        G, h = [*G, p.side[0][None]], [*h, [p.side[1]]]
    finite = np.isfinite(np.concatenate(h))
    G, h = [np.concatenate(G)[finite]], [np.concatenate(h)[finite]]
    cones = [clarabel.NonnegativeConeT(len(h[0]))]
    if p.total is not None:
        G, h, cones = [*G, eye.sum(axis=0)[None]], [*h, [p.total]], [*cones, clarabel.ZeroConeT(1)]
    if p.ball is not None:
        G, h = [*G, np.r_[0 * eye[:1], eye]], [*h, np.r_[p.ball**0.5, 0 * p.a]]
        cones.append(clarabel.SecondOrderConeT(len(eye) + 1))
    for slopes, offset, slack in zip(p.A, p.b, M * on, strict=True) if p.squared else ():
        G, h = (
            [*G, -np.array([eye[-1], eye[-1], 2 * slopes])],
            [*h, [slack + 1, slack - 1, 2 * offset]],
        )
        cones.append(clarabel.SecondOrderConeT(3))
    objective = (sp.csc_array(np.triu(2 * p.R.T @ p.R)), p.a - 2 * p.r @ p.R)
    constraints = (sp.csc_array(np.concatenate(G)), np.concatenate(h), cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # Long steps can cycle where opposite rows leave no interior.
    for settings.max_step_fraction in (0.99, 0.8, 0.5):
        solution = clarabel.DefaultSolver(*objective, *constraints, settings).solve()
        if "PrimalInfeasible" in str(solution.status):
            return np.inf
        if "Solved" in str(solution.status):
            return solution.obj_val + p.r @ p.r
    raise ArithmeticError(f"The enumeration failed: {solution.status}")


def written(p, seed=None, shifted=True):
    """The model, and the factor on its objective. Without a `seed` it is in plain units."""
    rng = np.random.default_rng(seed)

    def factor():
        return 1.0 if seed is None else float(10 ** rng.uniform(-6, 6))

    def variable(block, name, lower=-np.inf, upper=np.inf):
        """An expression in plain units, of a new variable in odd ones."""
        unit, shift = factor(), float(rng.choice([-1, 0, 1]) * 10 ** rng.uniform(0, 4))
        shift *= shifted and seed is not None
        block.add_component(name, pyo.Var(bounds=(unit * (lower + shift), unit * (upper + shift))))
        return block.component(name) / unit - shift

    def dot(slopes, terms):
        return sum(float(slope) * term for slope, term in zip(slopes, terms, strict=True) if slope)

    m = pyo.ConcreteModel()
    w = [variable(m, f"w{j}", p.lower[j], p.upper[j]) for j in range(len(p.a))]
    m.z = pyo.Var(range(len(p.c)), domain=pyo.Binary)
    m.row, m.side = pyo.Block(range(len(p.b))), pyo.ConstraintList()
    for i, block in m.row.items():
        g, z = dot(p.A[i], w) + float(p.b[i]), m.z[p.owner[i]]
        if p.squared or p.spellings[i] == "helper":
            x = variable(block, "x")
            block.definition, g = pyo.Constraint(expr=factor() * (x - g) == 0), x
        if p.squared:
            block.holds = pyo.Constraint(expr=factor() * (g**2 - w[-1] - M * z) <= 0)
        elif p.spellings[i] == "slack":
            for name, sign, literal in [("over", 1, z), ("under", -1, 1 - z)][: 1 + p.two_sided]:
                slack = variable(block, name, lower=0)
                m.side.add(factor() * (sign * g - slack) <= 0)
                m.side.add(factor() * (slack - M * literal) <= 0)
        else:
            _spell(block, p.spellings[i], g, z, p.two_sided, factor())

    if p.budget is not None:
        m.side.add((unit := factor()) * sum(m.z.values()) <= unit * p.budget)
    if p.total is not None:
        m.side.add(factor() * (sum(w) - p.total) == 0)
    if p.ball is not None:
        m.side.add(factor() * (sum(term**2 for term in w) - p.ball) <= 0)
    if p.side:
        m.side.add(factor() * (dot(p.side[0], w) - p.side[1]) <= 0)
    curved = sum((dot(slopes, w) - float(r)) ** 2 for slopes, r in zip(p.R, p.r, strict=True))
    if p.epigraph:
        t = variable(m, "t", lower=rng.choice([0, -np.inf]))
        m.side.add(factor() * (curved - t) <= 0)
        curved = t
    unit = int(p.sense) * factor()
    cost = curved + dot(p.a, w) + dot(p.c, m.z.values())
    m.cost = pyo.Objective(expr=unit * cost, sense=int(p.sense))
    return m, unit


def _spell(block, spelling, g, z, both, unit):
    g, big_m = unit * g, unit * M
    if spelling in ("big-M", "helper"):
        block.off = pyo.Constraint(expr=g <= big_m * z)
        block.on = pyo.Constraint(expr=g >= big_m * (z - 1) if both else pyo.Constraint.Skip)
    elif spelling == "param":
        block.m = pyo.Param(initialize=big_m, mutable=True)
        block.off = pyo.Constraint(expr=(-block.m if both else None, g - block.m * z, 0))
    elif spelling == "product":
        block.off = pyo.Constraint(expr=g * (1 - z) <= 0)
        block.on = pyo.Constraint(expr=g * z >= 0 if both else pyo.Constraint.Skip)
    elif spelling == "disjunction":
        block.holds, block.fails = Disjunct(), Disjunct()
        block.holds.row = pyo.Constraint(expr=g <= 0)
        block.fails.row = pyo.Constraint(expr=g >= 0 if both else pyo.Constraint.Skip)
        block.either = Disjunction(expr=[block.holds, block.fails])
        block.link = pyo.Constraint(expr=block.fails.binary_indicator_var == z)
    elif spelling == "declared":
        block.step = sc.StepPenalty(expr=g, z=z, two_sided=both)
    else:
        terms = generate_standard_repn(g)
        block.step = sc.StepPenalty(
            matrix=[terms.linear_coefs],
            variables=terms.linear_vars,
            offset=terms.constant,
            z=[z],
            two_sided=both,
        )
