"""Derive every value in cases.json from its data, with CVXPY and by enumeration.

It shares no code with the package. Run it to print each stored value beside the derived one.
"""

import itertools
import json
from pathlib import Path

import cvxpy as cp
import numpy as np

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())
NAMES = ("least_t", "order1", "order2", "order3", "order2_mixed_signs", "optimum")


def derive(kind, case, name):
    if kind == "rank_one":
        return least_t(case)
    data = _data(kind, case)
    if name == "optimum":
        return optimum(**data)
    return bound(int(name[5]), name.endswith("mixed_signs"), **data)


def least_t(case):
    """From the hull's definition: the cheapest mixture of points, one for each pattern of z."""
    d, patterns = np.array(case["d"]), _patterns(len(case["d"]))
    weights, parts = cp.Variable(len(patterns), nonneg=True), cp.Variable(patterns.shape)
    constraints = [
        cp.sum(weights) == 1,
        weights @ patterns == case["z"],
        cp.sum(parts, axis=0) == case["x"],
        parts[patterns == 0] <= 0,
    ]
    if case["two_sided"]:
        constraints.append(parts[patterns == 1] >= 0)
    cost = sum(cp.quad_over_lin(parts[k] @ d, weights[k]) for k in range(len(patterns)))
    return _solve(cp.Problem(cp.Minimize(cost), constraints))


def optimum(Q, a, c, A, b, two_sided, budget):
    """The least `w'Qw + a'w + c'z` over every pattern of z."""
    w, on = cp.Variable(len(a)), cp.Parameter(len(b))
    x = A @ w + b
    constraints = [cp.multiply(1 - on, x) <= on]
    if two_sided:
        constraints.append(cp.multiply(on, x) >= on - 1)
    problem, best = cp.Problem(cp.Minimize(cp.quad_form(w, Q) + a @ w), constraints), np.inf
    least = -a @ np.linalg.solve(Q, a) / 4
    for z in sorted(_patterns(len(b)), key=c.dot):
        if z.sum() <= budget and least + c @ z < best:
            on.value = z
            best = min(best, _solve(problem) + c @ z)
    return best


def bound(order, mixed_signs, Q, a, c, A, b, two_sided, budget):
    """The semidefinite relaxation with every subset of at most `order` rows, written out."""
    Y, z = cp.Variable((len(a) + 1,) * 2, PSD=True), cp.Variable(len(b))
    constraints = [Y[0, 0] == 1, z >= 0, z <= 1, cp.sum(z) <= budget]
    for size in range(1, order + 1):
        choices = [(1,) * size, (-1,) * size] if two_sided else [(1,) * size]
        if mixed_signs:
            choices = list(itertools.product((1, -1), repeat=size))
        for rows, signs in itertools.product(itertools.combinations(range(len(b)), size), choices):
            members, sign = list(rows), np.array(signs)
            B = sign[:, None] * np.c_[b, A][members]
            block = cp.Variable((size + 1, size + 1), PSD=True)
            constraints += [
                block[0, 0] == sign @ z[members] + (sign < 0).sum(),
                block[0, 1:] >= B @ Y[0],
                (block[1:, 1:] - B @ Y @ B.T)[np.triu_indices(size)] == 0,
            ]
    cost = cp.trace(Q @ Y[1:, 1:]) + a @ Y[0, 1:] + c @ z
    return _solve(cp.Problem(cp.Minimize(cost), constraints))


def _data(kind, case):
    if kind == "sign":
        Q, a, c = (np.array(case[key]) for key in "Qac")
        A, b = np.eye(len(a)), np.zeros(len(a))
    else:
        y = np.array(case["y"])
        A, b = -y[:, None] * np.c_[np.ones(len(y)), case["X"]], np.ones(len(y))
        Q, a, c = np.eye(A.shape[1]), np.zeros(A.shape[1]), case.get("penalty", 0.0) * b
    two_sided, budget = case.get("two_sided", False), case.get("k", len(b))
    return {"Q": Q, "a": a, "c": c, "A": A, "b": b, "two_sided": two_sided, "budget": budget}


def _patterns(count):
    return np.array(list(itertools.product((0, 1), repeat=count)))


def _solve(problem):
    """The solver's own value: CVXPY's is infinite where a weight ends just below zero."""
    problem.solve(solver="CLARABEL", warm_start=False)
    return problem.solution.opt_val


if __name__ == "__main__":
    worst = 0.0
    for kind, cases in CASES.items():
        for (number, case), name in itertools.product(enumerate(cases), NAMES):
            if name in case:
                derived = derive(kind, case, name)
                worst = max(worst, abs(derived / case[name] - 1))
                print(f"{kind:8} {number:2} {name:18} {case[name]:11.6f} {derived:11.6f}")
    print(f"The largest relative difference is {worst:.1e}.")
    raise SystemExit(int(worst > 1e-4))
