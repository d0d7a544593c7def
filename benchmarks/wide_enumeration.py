"""The wide tree alone against enumeration: python -m benchmarks.wide_enumeration [--count 2000]

The models cover its whole scope, in every spelling. A third have small whole numbers and repeated
columns, so that they are degenerate, and a third are in units that differ by up to a million.
What the tree does not prove is solved again with the other parts on. The exit status is 1 if any
answer is wrong, or is unproved even then.
"""

import argparse
import itertools
import math
import multiprocessing
import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial

import clarabel
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_stepcvx as sc
from benchmarks.common import load_kernels
from pyomo_stepcvx._search.parts import PARTS

KINDS = "subset", "holdings", "buy-in", "groups", "signs"
ALONE = {"cutoff": False} | {part.name: part.name in ("wide", "continuous") for part in PARTS}


@dataclass
class Drawn:
    """Minimise `|factor w + offset|² + ridge'w² + slope'w + prices'z`, with `rows` on `(w, z)`.

    Each of the `switches` is a binary, a variable, and that variable's ends at 0 and at 1.
    """

    factor: np.ndarray
    offset: np.ndarray
    ridge: np.ndarray
    slope: np.ndarray
    prices: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    switches: list
    rows: np.ndarray
    least: np.ndarray
    most: np.ndarray


def drawn(seed, count=None):
    """`count` binaries, or so few that they can be enumerated."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    count, is_whole = count or int(rng.integers(3, 9)), rng.random() < 1 / 3

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if is_whole else rng.normal(size=shape)

    owner = np.repeat(np.arange(count), rng.integers(1, 4, count) if kind == "groups" else 1)
    place = np.arange(len(owner)) // (2 if kind == "signs" and rng.random() < 0.5 else 1)
    size = place[-1] + 1 + int(rng.choice([0, 0, 1, 2]))
    factor = numbers(int(rng.integers(1, 2 * size + 2)), size)
    factor += rng.choice([0, 0, 3]) * numbers(len(factor), 1)
    if is_whole:
        factor[:, 1] = factor[:, 0]
    ridge = rng.choice([0, 0.01, 0.3, 3]) * (np.ones(size) if is_whole else rng.random(size))
    ridge[place[-1] + 1 :] *= rng.random() < 0.5
    is_portfolio = kind in ("holdings", "buy-in")
    reach = rng.choice([1, 3, 100] + [np.inf] * bool(ridge.all() and not is_portfolio))
    lower, upper = np.full(size, -reach, float), np.full(size, reach, float)
    lower[rng.random(size) < (0 if kind == "signs" else rng.choice([is_portfolio, 0.5]))] = 0
    if size > place[-1] + 1 and not is_portfolio and rng.random() < 0.5:
        lower[-1], upper[-1] = -np.inf, np.inf
    switches = []
    for k, (binary, j) in enumerate(zip(owner, place, strict=True)):
        off, on = (0.0, 0.0), (lower[j], upper[j])
        if kind == "signs":
            off = (lower[j], 0.0) if k % 2 else (0.0, upper[j])
        elif kind == "buy-in":
            on = (0.25, 0.5) if is_whole else (rng.uniform(0.05, 0.3), rng.uniform(0.3, 1))
        switches.append((int(binary), int(j), off, on))

    rows = []

    def add(on_w, on_z, least, most):
        rows.append((np.r_[on_w + np.zeros(size), on_z + np.zeros(count)], least, most))

    is_limited = kind == "holdings" or rng.random() < 0.5
    if is_limited:
        allowed = int(rng.integers(1, count))
        weights = rng.integers(1, 3, count) if rng.random() < 0.3 else 1
        add(0, weights, allowed if rng.random() < 0.2 else -np.inf, allowed)
    if is_portfolio:
        add(1, 0, 1, 1)
    for _ in range(rng.choice([0, 0, 1, 3])):
        on_w, on_z = numbers(size), numbers(count) * (rng.random() < 0.2)
        on_w[-1], side = on_w[-1] or 1.0, numbers(1)[0] / 2
        add(on_w, on_z, side - rng.choice([0, 1, np.inf, np.inf]), side)
    if rng.random() < 0.3:
        add(
            0,
            np.isin(np.arange(count), rng.choice(count, 3)),
            *[(-np.inf, 1), (1, np.inf)][seed % 2],
        )
    prices = rng.choice([0.03, 0.5, 3]) * (
        np.ones(count) if is_whole else rng.uniform(-0.2, 1, count)
    )
    return Drawn(
        factor,
        3 * numbers(len(factor)) * (not is_portfolio),
        ridge,
        numbers(size) * np.isfinite(upper) * (rng.random() < 0.4),
        prices * (not is_limited or rng.random() < 0.3),
        lower,
        upper,
        switches,
        np.array([row for row, _, _ in rows]).reshape(-1, size + count),
        *(np.array([row[at] for row in rows], float) for at in (1, 2)),
    )


def written(case, seed):
    """In a spelling and units that the seed chooses. Its optimum is `unit` times the case's."""
    rng, m = np.random.default_rng([seed, 1]), pyo.ConcreteModel()
    size, count, spread = len(case.ridge), len(case.prices), 3 * (rng.random() < 1 / 3)
    units = 10 ** rng.uniform(-spread, spread, size)
    origin = units * rng.integers(-2, 3, size) * (rng.random() < 0.2)

    def at(j, value):
        return float(origin[j] + units[j] * value) if math.isfinite(value) else None

    def dot(coefficients, terms):
        return sum(float(a) * term for a, term in zip(coefficients, terms, strict=True) if a)

    m.v = pyo.Var(range(size), bounds=lambda _, j: (at(j, case.lower[j]), at(j, case.upper[j])))
    m.z, m.rows = pyo.Var(range(count), domain=pyo.Binary), pyo.ConstraintList()
    w = [(m.v[j] - origin[j]) / units[j] for j in range(size)]
    z = [1 - m.z[i] if rng.random() < 0.15 else m.z[i] for i in range(count)]
    steps, uses_blocks = {}, rng.random() < 0.5
    for i, j, off, on in case.switches:
        for sign, held, loose in zip((-1, 1), off, on, strict=True):
            if held == loose:
                continue
            if math.isinf(loose) or (uses_blocks and sign * loose > sign * held):
                steps.setdefault(i, []).append(sign * (m.v[j] - at(j, held)))
            if math.isfinite(loose):
                limit = at(j, held) + float(units[j] * (loose - held)) * z[i]
                if not uses_blocks or loose not in (case.lower[j], case.upper[j]):
                    m.rows.add(sign * m.v[j] <= sign * limit)
    if steps:
        m.steps = sc.StepPenalty(over=list(steps), expr=lambda _, i: steps[i], z=lambda _, i: z[i])
    for row, least, most in zip(case.rows, case.least, case.most, strict=True):
        scale = 10 ** rng.uniform(-spread, spread) if row[:size].any() else 1
        least, most = (scale * side if math.isfinite(side) else None for side in (least, most))
        m.rows.add((least, scale * dot(row, w + z), most))
    residuals = [dot(row, w) + float(b) for row, b in zip(case.factor, case.offset, strict=True)]
    if (spelling := rng.integers(3)) == 0:
        matrix = case.factor / units
        m.fit = sc.SumOfSquares(matrix=matrix, variables=m.v, offset=case.offset - matrix @ origin)
        squares = m.fit.total
    elif spelling == 1:
        m.r = pyo.Var(range(len(residuals)))
        m.fit = pyo.Constraint(range(len(residuals)), rule=lambda _, i: m.r[i] == residuals[i])
        squares = sum(r**2 for r in m.r.values())
    else:
        squares = sum(r**2 for r in residuals)
    unit = 10 ** rng.uniform(-spread, spread)
    cost = (
        squares + dot(case.ridge, [own**2 for own in w]) + dot(case.slope, w) + dot(case.prices, z)
    )
    m.cost = pyo.Objective(expr=unit * cost)
    return m, unit


def optimum(case):
    """The least over every pattern of the binaries, each solved by Clarabel from the arrays."""
    size, best, settings = len(case.ridge), math.inf, clarabel.DefaultSettings()
    settings.verbose = False
    squares = sp.csc_matrix(np.triu(2 * (case.factor.T @ case.factor + np.diag(case.ridge))))
    linear, is_side = case.slope + 2 * case.offset @ case.factor, case.rows[:, :size].any(axis=1)
    body = np.r_[np.eye(size), case.rows[is_side, :size]]
    for z in itertools.product((0, 1), repeat=len(case.prices)):
        used, lower, upper = case.rows[:, size:] @ z, case.lower.copy(), case.upper.copy()
        if ((used < case.least) | (used > case.most))[~is_side].any():
            continue
        for i, j, *ends in case.switches:
            lower[j], upper[j] = max(lower[j], ends[z[i]][0]), min(upper[j], ends[z[i]][1])
        lower = np.r_[lower, (case.least - used)[is_side]]
        upper = np.r_[upper, (case.most - used)[is_side]]
        tied = lower == upper
        above, below = ~tied & (upper < np.inf), ~tied & (lower > -np.inf)
        matrix = sp.csc_matrix(np.r_[body[tied], body[above], -body[below]])
        cones = [
            clarabel.ZeroConeT(tied.sum()),
            clarabel.NonnegativeConeT(above.sum() + below.sum()),
        ]
        sides = np.r_[upper[tied], upper[above], -lower[below]]
        # Its full steps can cycle, and the pattern would then pass for infeasible.
        for settings.max_step_fraction in (0.99, 0.7):
            solver = clarabel.DefaultSolver(squares, linear, matrix, sides, cones, settings)
            if str((solution := solver.solve()).status) != "MaxIterations":
                break
        if "Solved" in str(solution.status):
            best = min(best, solution.obj_val + case.offset @ case.offset + case.prices @ z)
    return best


def by_the_other_provers(case, seed):
    model, unit = written(case, seed)
    result = sc.solve(model, threads=1, time_limit=5, gap=1e-6, methods={"wide": False})
    if result.status == "optimal":
        return result.objective / unit
    return math.inf if result.status == "infeasible" else None


def verdict(seed, seconds=2, methods=ALONE, count=None):
    """One of "right", "wrong" and "unproved", with what was found."""
    case = drawn(seed, count)
    model, unit = written(case, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ModelWarning)
        if (best := by_the_other_provers(case, seed) if count else optimum(case)) is None:
            return "right, as far as is known", "no other prover has proved it"
        result = sc.solve(model, threads=1, time_limit=seconds, methods=methods)
    found = f"{KINDS[seed % len(KINDS)]}: the optimum is {unit * best:.8g}; got {result}"
    slack = 1e-6 * (1 + abs(best) + case.offset @ case.offset / 10) if math.isfinite(best) else 0
    is_wrong = {"infeasible": math.inf, "unbounded": -math.inf}.get(
        str(result.status), best
    ) != best
    is_wrong |= result.bound is not None and result.bound / unit > best + slack
    if result.objective is not None:
        is_wrong |= result.objective / unit < best - 10 * slack
        is_wrong |= abs(pyo.value(model.cost) - result.objective) / unit > slack
    is_proved = str(result.status) in ("optimal", "infeasible") and (
        result.checked or methods is not ALONE
    )
    return "wrong" if is_wrong else "right" if is_proved else "unproved", found


def judged(seed, seconds, count):
    word, details = verdict(seed, seconds, ALONE, count)
    if word == "unproved":
        word = verdict(seed, 10, {"wide": True}, count)[0] + ", with the other parts"
    return seed, word, details


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=2, help="for the wide tree alone")
    parser.add_argument("--binaries", type=int, help="so many, against the other provers")
    parser.add_argument("--jobs", type=int, default=1)
    given, counts = parser.parse_args(), Counter()
    load_kernels()
    seeds = range(given.first, given.first + given.count)
    judge = partial(judged, seconds=given.seconds, count=given.binaries)
    with multiprocessing.get_context("spawn").Pool(given.jobs, load_kernels) as pool:
        for number, word, details in pool.imap(judge, seeds, 10):
            counts[word] += 1
            if word != "right":
                print(f"Seed {number}, {word}: {details}".splitlines()[0], flush=True)
    print(dict(counts))
    sys.exit(not all(word.startswith("right") for word in counts))
