"""Programs for every solver, and a check of a solution that shares no code with the back ends."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from tests.programs import step_program, svm_program

INF = np.inf


def dense(matrix):
    return sp.csr_array(np.atleast_2d(np.asarray(matrix, dtype=float)))


def vector(values, length):
    return np.zeros(length) + values


def quadratic(Q, c, constant=0.0):
    c = np.asarray(c, dtype=float)
    return Quadratic.of(np.zeros((len(c), len(c))) + Q, c, constant)


def rows(lower, matrix, upper):
    matrix = dense(matrix)
    return LinearRows(matrix, vector(lower, matrix.shape[0]), vector(upper, matrix.shape[0]))


def cones(matrix, offset, sizes):
    return Cones(Affine(dense(matrix), vector(offset, sum(sizes))), np.array(sizes))


def program(c, Q=0.0, constant=0.0, lower=-INF, upper=INF, integer=False, **parts):
    n = len(c)
    return replace(
        Program.free(n),
        objective=quadratic(Q, c, constant),
        lower=vector(lower, n),
        upper=vector(upper, n),
        integer=np.zeros(n, dtype=bool) | integer,
        **parts,
    )


def random_program(seed, kind="conic", integer=False):
    """Feasible at 0 and bounded, with every sort of row. `kind` is linear, quadratic or conic."""
    rng = np.random.default_rng(seed)
    root, other = rng.normal(size=(3, 6)), rng.normal(size=(4, 6))
    parts = {
        "rows": rows([0, -1, -INF, -0.5, -INF], rng.normal(size=(5, 6)), [0, INF, 1, 0.5, INF])
    }
    if kind == "conic":
        parts["quadratics"] = (quadratic(other.T @ other, rng.normal(size=6), -3.0),)
        entries = rng.normal(size=(7, 6))
        entries[1] = entries[0]
        parts["cones"] = cones(entries, [2, 2, 0.3, 0, 1, 2, 0.5], [4, 3])
    return program(
        3 * rng.normal(size=6),
        0.0 if kind == "linear" else root.T @ root,
        -1.5,
        lower=[-2, -2, -1, 0, -3, -0.2],
        upper=[2, 2, 1, 0, 3, 3],
        integer=np.array([integer] * 2 + [False] * 4),
        **parts,
    )


def random_svm(points, features, seed=0, **options):
    rng = np.random.default_rng(seed)
    y = rng.choice([-1, 1], points)
    X = 0.5 * rng.normal(size=(points, features)) + 0.5 * y[:, None] / np.sqrt(features)
    return svm_program(X, y, **options)


def random_covering(count, size, k):
    """A linear program that needs branching: the least total that covers all but `k` rows."""
    A = np.random.default_rng(0).uniform(0.8, 1.5, (count, size))
    p = step_program(np.zeros((size, size)), 1, 0, -A, 1, budget=k, big_m=1)
    return replace(p, lower=np.zeros(p.width))


def constrained_steps(seed):
    """Steps with an equality, bounds, a budget, big-M rows and a quadratic constraint."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 4))
    A, b = rng.normal(size=(5, 4)), rng.uniform(-0.5, 0.5, 5)
    base = step_program(root.T @ root, 4 * rng.normal(size=4), 0.5, A, b, seed % 2, 4, big_m=20)
    w = np.arange(9) < 4
    equality = rows(0.3, w * rng.normal(size=9), 0.3)
    constrained = replace(
        base,
        lower=np.where(w, -1.0, 0.0),
        upper=np.ones(9),
        rows=LinearRows.stack([base.rows, equality]),
        quadratics=(quadratic(np.diag(w * 1.0), 0.1 * ~w, -1.2),),
    )
    return constrained, equality


def cvxpy_optimum(p):
    """The optimum of a continuous program, with its lifts written as the paper writes them."""
    v = cp.Variable(p.width)
    constraints = []
    rows = [(p.all_rows.matrix @ v, p.all_rows)] if len(p.all_rows) else []
    for body, sides in [(v, p), *rows]:
        constraints += [body[i] >= a for i, a in enumerate(sides.lower) if a > -INF]
        constraints += [body[i] <= a for i, a in enumerate(sides.upper) if a < INF]
    values = {
        key: cp.quad_form(v, cp.psd_wrap(f.matrix(p.width).toarray()))
        + f.linear(p.width) @ v
        + f.constant
        for key, f in p.functions.items()
    }
    for start, size in zip(p.cones.starts, p.cones.sizes, strict=True):
        e = (p.cones.entries.matrix @ v + p.cones.entries.offset)[start : start + size]
        constraints.append(cp.quad_over_lin(e[2:], e[0]) <= e[1])
    for lift in p.lifts:
        Y = cp.Variable((lift.size, lift.size), PSD=True)
        constraints += [Y[0, 0] == 1, v[lift.columns] == lift.basis @ Y[0]]
        constraints += [lift.limits[i] @ Y @ lift.limits[j] >= 0 for i, j in lift.products]
        for subset in (subset for batch in lift.subsets for subset in batch):
            B, M = lift.factor[subset], cp.Variable((len(subset) + 1,) * 2, PSD=True)
            literals = set(zip(lift.indicator[subset], lift.negated[subset], strict=True))
            corner = sum(1 - v[z] if negated else v[z] for z, negated in literals)
            constraints += [M[0, 0] == corner, M[1:, 0] >= B @ Y[0], M[1:, 1:] == B @ Y @ B.T]
        for key, form in lift.forms.items():
            values[key] += cp.trace(form @ Y)
    objective = values.pop(OBJECTIVE)
    constraints += [value <= 0 for value in values.values()]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(solver="CLARABEL")


def check_point(p, solution, tolerance=1e-5):
    v = solution.point
    assert (v >= p.lower - tolerance).all() and (v <= p.upper + tolerance).all()
    body = p.all_rows.matrix @ v
    assert (body >= p.all_rows.lower - tolerance).all()
    assert (body <= p.all_rows.upper + tolerance).all()
    assert_allclose(v[p.integer], v[p.integer].round(), atol=1e-6)
    assert (p.logical_steps.x(v) * (1 - p.logical_steps.literals(v)) <= tolerance).all()
    for t, r, *w in np.split(p.cones.entries(v), p.cones.starts)[1:]:
        assert min(t, r, t * r - np.dot(w, w)) >= -tolerance
    values = {key: f(v) for key, f in p.functions.items()}
    for lift, Y in zip(p.lifts, solution.matrices, strict=True):
        assert_allclose(lift.basis @ Y[0], v[lift.columns], atol=tolerance)
        assert np.linalg.eigvalsh(Y)[0] >= -tolerance
        for key, form in lift.forms.items():
            values[key] += np.vdot(form, Y)
    assert_allclose(values.pop(OBJECTIVE), solution.objective, rtol=1e-9, atol=1e-12)
    assert all(value <= tolerance for value in values.values())
    assert solution.bound is None or solution.bound <= solution.objective


def check_duals(p, solution, tolerance=1e-3):
    """The multipliers have the stated signs, and the Lagrangian is stationary and has no gap."""
    v, duals = solution.point, solution.duals
    weights = {OBJECTIVE: 1.0, **dict(enumerate(duals.quadratics))}
    assert (duals.quadratics >= 0).all()
    gradient = -p.all_rows.matrix.T @ duals.rows - duals.bounds
    gradient -= p.cones.entries.matrix.T @ duals.cones
    lagrangian = -duals.cones @ p.cones.entries(v)
    for key, f in p.functions.items():
        gradient += weights[key] * (2 * f.matrix(p.width) @ v + f.linear(p.width))
        lagrangian += weights[key] * f(v)
    for y, body, sides in ((duals.rows, p.all_rows.matrix @ v, p.all_rows), (duals.bounds, v, p)):
        binds = np.abs(y) > 1e-7
        lagrangian -= y[binds] @ (body - np.where(y > 0, sides.lower, sides.upper))[binds]
    for a, b, *c in np.split(duals.cones, p.cones.starts)[1:]:
        assert min(a, b, 4 * a * b - np.dot(c, c)) >= -tolerance
    for lift, Y, own in zip(p.lifts, solution.matrices, duals.lifts, strict=True):
        S = sum(weights[key] * form for key, form in lift.forms.items())
        for (i, j), multiplier in zip(lift.products, own.products, strict=True):
            assert multiplier >= 0
            S = S - multiplier * np.outer(lift.limits[i], lift.limits[j])
        for subsets, matrices in zip(lift.subsets, own.subsets, strict=True):
            assert np.linalg.eigvalsh(matrices).min() >= -1e-12
            assert (matrices[:, 0, 1:] <= 0).all()
            corners = lift.literal_sums(subsets, p.width)
            gradient -= corners.matrix.T @ matrices[:, 0, 0]
            lagrangian -= corners(v) @ matrices[:, 0, 0]
            for B, M in zip(lift.factor[subsets], matrices, strict=True):
                S = S - B.T @ M[1:, 1:] @ B
                S[0] -= 2 * M[0, 1:] @ B
        S = (S + S.T) / 2
        lagrangian += np.vdot(S, Y)
        # Y is stationary in U when S is semidefinite there and annihilates Y.
        assert np.linalg.eigvalsh(S[1:, 1:])[0] >= -tolerance
        assert_allclose(S[1:, 1:] @ (Y[1:, 1:] - np.outer(Y[0, 1:], Y[0, 1:])), 0, atol=tolerance)
        gradient[lift.columns] += lift.coordinates.T @ (2 * S[1:] @ Y[0])
    assert_allclose(gradient, 0, atol=tolerance)
    assert_allclose(lagrangian, solution.objective, atol=tolerance)


def perspective(p, weights):
    """`p`, whose rows are its first variables, with `Σ weights x₊²` replaced by perspectives.

    It adds `t` and `g`, with `g >= x`, `t z >= g²` and the squares of `g - x` for the rest.
    """
    n = len(p.steps)
    wide = p.with_variables(np.zeros(2 * n), np.full(2 * n, INF))
    x, z, t, g = np.eye(4 * n).reshape(4, n, 4 * n)
    change = (g - x).T @ np.diag(weights) @ (g - x) - x.T @ np.diag(weights) @ x
    return replace(
        wide,
        objective=Quadratic.total([wide.objective, quadratic(change, weights @ t)]),
        rows=rows(0, g - x, INF),
        cones=cones(np.stack([t, z, g], axis=1).reshape(3 * n, -1), 0, [3] * n),
    )


def random_signs(n, seed=0, **options):
    """A sign problem whose quadratic stays convex when the identity is taken from it."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    Q = root.T @ root / n + 1.05 * np.eye(n)
    return step_program(Q, 3 * rng.normal(size=n), 0.6, np.eye(n), 0, **options)
