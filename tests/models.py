"""One family of small models: as arrays, enumerated, and in Pyomo in many spellings."""

import itertools
from dataclasses import dataclass, field

import clarabel
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.gdp import Disjunct, Disjunction

import pyomo_stepcvx as sc

M = 500.0


@dataclass
class Instance:
    """Minimise w'Qw + a'w + c'z, where z[owner] = 0 forces the rows A w + b to be at most 0."""

    Q: np.ndarray
    a: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    owner: np.ndarray
    two_sided: bool = False
    budget: float | None = None
    lower: float | None = None
    upper: float | None = None
    total: float | None = None
    ball: float | None = None
    side_rows: list = field(default_factory=list)


def random_instance(seed, rows=5, variables=3, joint=False, **changes):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(variables + 1, variables))
    owner = np.arange(rows) // 2 if joint else np.arange(rows)
    given = {
        "Q": root.T @ root + 0.1 * np.eye(variables),
        "a": 3 * rng.normal(size=variables),
        "c": rng.uniform(0.3, 2, owner.max() + 1),
        "A": rng.normal(size=(rows, variables)),
        "b": rng.normal(0.5, 0.7, rows),
        "owner": owner,
    }
    return Instance(**given | changes)


def _least(case, A, b):
    """The least w'Qw + a'w where A w + b <= 0. Through CVXPY it takes eight times as long."""
    eye = np.eye(size := len(case.a))
    sides = [*zip(A, -b, strict=True), *case.side_rows]
    sides += [] if case.lower is None else zip(-eye, -np.full(size, case.lower), strict=True)
    sides += [] if case.upper is None else zip(eye, np.full(size, case.upper), strict=True)
    cones = [clarabel.NonnegativeConeT(len(sides))]
    if case.total is not None:
        sides.append((np.ones(size), case.total))
        cones.append(clarabel.ZeroConeT(1))
    if case.ball is not None:
        sides += [(np.zeros(size), case.ball**0.5), *((row, 0) for row in eye)]
        cones.append(clarabel.SecondOrderConeT(size + 1))
    matrix = sp.csc_array(np.reshape([slopes for slopes, _ in sides], (-1, size)))
    limits, settings = np.array([limit for _, limit in sides], float), clarabel.DefaultSettings()
    settings.verbose = False
    hessian = sp.csc_array(np.triu(case.Q + case.Q.T))
    # Its long steps cycle now and then.
    for step in (0.99, 0.8):
        settings.max_step_fraction = step
        found = clarabel.DefaultSolver(hessian, case.a, matrix, limits, cones, settings).solve()
        values = {"Solved": found.obj_val, "PrimalInfeasible": np.inf, "DualInfeasible": -np.inf}
        if (status := str(found.status).removeprefix("Almost")) in values:
            return values[status]
    raise AssertionError(f"Clarabel ended with {status}.")


def enumerated_optimum(case):
    """The least objective over every pattern of z; infinite if none is feasible."""
    best = np.inf
    for z in map(np.array, itertools.product((0, 1), repeat=len(case.c))):
        if case.budget is None or z.sum() <= case.budget:
            signs = np.where(z[case.owner], -1 if case.two_sided else 0, 1)
            A, b = (signs[:, None] * case.A)[signs != 0], (signs * case.b)[signs != 0]
            best = min(best, _least(case, A, b) + case.c @ z)
    return best


def dot(coefficients, variables):
    return sum(float(a) * variables[j] for j, a in enumerate(coefficients))


def quadratic(Q, w):
    return sum(float(q) * w[i] * w[j] for (i, j), q in np.ndenumerate(Q) if q)


def big_m(b, g, z, both):
    b.row = pyo.Constraint(expr=g <= M * z)
    if both:
        b.other = pyo.Constraint(expr=-M * (1 - z) <= g)


def rearranged(b, g, z, both):
    b.row = pyo.Constraint(expr=3 * M * z - 2 * g + 7 >= g + 7)
    if both:
        b.other = pyo.Constraint(expr=g / M + 1 >= z)


def param_m(b, g, z, both):
    b.m = pyo.Param(initialize=M / 2, mutable=True)
    b.twice = pyo.Expression(expr=2 * b.m)
    b.g = pyo.Expression(expr=g)
    b.row = pyo.Constraint(expr=(-b.twice if both else None, b.g - b.twice * z, 0))


def product(b, g, z, both):
    b.row = pyo.Constraint(expr=g * (1 - z) <= 0)
    if both:
        b.other = pyo.Constraint(expr=g * z >= 0)


def disjunction(b, g, z, both):
    b.holds, b.fails = Disjunct(), Disjunct()
    b.holds.row = pyo.Constraint(expr=g <= 0)
    if both:
        b.fails.row = pyo.Constraint(expr=g >= 0)
    b.either = Disjunction(expr=[b.holds, b.fails])
    b.link = pyo.Constraint(expr=b.fails.binary_indicator_var == z)


def helper(b, g, z, both):
    b.x = pyo.Var()
    b.definition = pyo.Constraint(expr=b.x == g)
    big_m(b, b.x, z, both)


def declared(b, g, z, both):
    b.step = sc.StepPenalty(expr=g, z=z, two_sided=both)


SPELLINGS = [big_m, rearranged, param_m, product, disjunction, helper, declared]


def build(case, spellings=(declared,), satisfied=False, epigraph=False, maximize=False):
    """Each z in a block of its own, and each row in a block inside that."""
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(len(case.a)), bounds=(case.lower, case.upper))
    m.scenario = pyo.Block(range(len(case.c)))
    z = []
    for block in m.scenario.values():
        block.y = pyo.Var(domain=pyo.Binary)
        block.rows = pyo.Block(pyo.Any)
        z.append(1 - block.y if satisfied else block.y)
    for i, (owner, spell) in enumerate(zip(case.owner, itertools.cycle(spellings))):
        g = dot(case.A[i], m.w) + float(case.b[i])
        spell(m.scenario[owner].rows[i], g, z[owner], case.two_sided)

    m.side = pyo.ConstraintList()
    if case.budget is not None:
        m.side.add(sum(1 - literal for literal in z) / len(z) >= 1 - case.budget / len(z))
    if case.total is not None:
        m.side.add(sum(m.w.values()) == case.total)
    if case.ball is not None:
        m.side.add(sum(w**2 for w in m.w.values()) <= case.ball)
    for slopes, limit in case.side_rows:
        m.side.add(dot(slopes, m.w) <= limit)
    curved = quadratic(case.Q, m.w)
    if epigraph:
        m.t = pyo.Var(domain=pyo.NonNegativeReals)
        m.side.add(m.t >= curved)
        curved = m.t
    cost = curved + dot(case.a, m.w) + dot(case.c, z)
    m.cost = pyo.Objective(expr=-cost if maximize else cost, sense=-1 if maximize else 1)
    return m


def sign_model(case, **lift):
    """The paper's problem (1), with a declared lift if any of its keywords are given."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(case["a"])))
    m.step = sc.StepPenalty(expr=m.x, weight=case["c"], two_sided=case["two_sided"])
    curved = quadratic(np.array(case["Q"]), m.x)
    if lift:
        m.lift = sc.CopositiveLift(step=m.step, **lift)
        curved = m.lift.linearize(curved)
    m.cost = pyo.Objective(expr=curved + dot(case["a"], m.x) + m.step.penalty)
    return m


def svm_model(case, **keywords):
    from pyomo_stepcvx.svm import cardinality_model, penalized_model

    if "k" in case:
        return cardinality_model(case["X"], case["y"], case["k"], **keywords)
    return penalized_model(case["X"], case["y"], case["penalty"], **keywords)


def largest_violation(m):
    """Of the model's own constraints, as Pyomo evaluates them."""
    worst = 0.0
    blocks = [m] + [d for d in m.component_data_objects(Disjunct) if d.binary_indicator_var.value]
    for block in blocks:
        for row in block.component_data_objects(pyo.Constraint, active=True):
            worst = max(worst, -row.slack())
    for variable in m.component_data_objects(pyo.Var):
        if variable.is_integer() and variable.value is not None:
            worst = max(worst, variable.value % 1)
    return worst


def structure(m):
    """Every component, with whether it is active, and every variable's domain."""
    kinds = (pyo.Block, Disjunct)
    parts = [(c.name, c.active) for c in m.component_objects(descend_into=kinds)]
    variables = m.component_data_objects(pyo.Var, descend_into=kinds)
    return parts, [(v.name, str(v.domain), v.bounds, v.fixed) for v in variables]
