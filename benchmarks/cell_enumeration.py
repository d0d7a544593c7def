"""The cell tree alone against enumeration: python -m benchmarks.cell_enumeration [--count 2000]

The models cover its whole scope. A third have small whole numbers and repeated rows, so that their
corners are degenerate. What the tree does not prove is solved again with the other parts on.
The exit status is 1 if any answer is wrong, or is unproved even then.
"""

import argparse
import itertools
import math
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import clarabel
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_stepcvx as sc
from benchmarks.common import load_kernels
from benchmarks.soundness import generator, trials
from pyomo_stepcvx._search.parts import PARTS

KINDS = "steps", "joint", "two-sided", "ramps", "shift", "product", "big-M"
SQUARES = KINDS[-3:]
HARMLESS = "right", "open", "out of scope"
ALONE = {"cutoff": False} | {part.name: part.name in ("cells", "continuous") for part in PARTS}
CONFLICTS = ALONE | {"cells": False, "conflicts": True}


@dataclass
class Drawn:
    """Minimise `|root w|² + slope'w + prices'z` and the rows' losses. A row is a vector on (w, 1).

    `hard` rows are at most 0, and `ties` are 0. `weights @ z` is at most `budgets`, or equal to it.
    """

    kind: str
    root: np.ndarray
    slope: np.ndarray
    hard: np.ndarray
    ties: np.ndarray
    rows: np.ndarray
    big_m: float
    prices: np.ndarray
    weights: np.ndarray
    budgets: np.ndarray
    is_equal: bool
    rates: np.ndarray
    room: float


def drawn(seed, count=None):
    """`count` binaries, or so few that they can be enumerated."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, is_whole = int(rng.integers(1, 5)), rng.random() < 1 / 3

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if is_whole else rng.normal(size=shape)

    budgets = 0 if kind == "ramps" else int(rng.integers(2 if kind in SQUARES else 3))
    allowed = count // 4 if count else int(rng.integers(1, 3))
    count = count or int(rng.integers(6, 18) if budgets else rng.integers(4, 8))
    rows = numbers(count, int(rng.integers(2, 4)) if kind in KINDS[1:3] else 1, size + 1)
    if kind == "two-sided" and rng.random() < 0.5:
        rows[:, -1] = -rows[:, 0]
    if kind in KINDS[:3] and budgets:
        rows[..., -1] -= 2
    if is_whole:
        rows[-2:] = rows[:2]
    rows[~rows[..., :-1].any(axis=2), 0] = 1
    is_weighted, is_priced = rng.random() < 0.4, not budgets or rng.random() < 0.3
    prices = rng.uniform(0.2, 2, count) if is_weighted else np.full(count, rng.choice([0.5, 1, 20]))
    weights = np.ones((budgets, count))
    if kind not in SQUARES and is_weighted:
        weights = rng.choice([1, 1.3, 2] if rng.random() < 0.5 else [1.0, 2], weights.shape)
    weights[1:] *= rng.random((len(weights[1:]), count)) < 0.6
    root = numbers(int(rng.integers(size + 1)), size)
    hard = numbers(int(rng.integers(3)), size + 1) - np.eye(size + 1)[-1]
    is_boxed = rng.random() < (0.7 if len(root) < size and kind not in SQUARES else 0.3)
    if is_boxed:
        hard = np.r_[hard, np.c_[np.r_[np.eye(size), -np.eye(size)], np.full(2 * size, -3)]]
    ties = numbers(int(size > 1 and rng.random() < 0.25), size + 1)
    return Drawn(
        kind,
        root,
        numbers(size) * (is_boxed or len(root) == size or rng.random() < 0.2),
        hard[hard[:, :-1].any(axis=1)],
        ties[ties[:, :-1].any(axis=1)],
        rows,
        float(rng.choice([2.5, 1000] if kind in ("shift", "big-M") else [2.5, 1000, math.inf])),
        prices * is_priced,
        weights,
        np.full(budgets, float(allowed)),
        budgets == 1
        and not (is_priced or is_weighted or kind == "two-sided")
        and rng.random() < 0.3,
        rng.choice([0.5, 1, 3], count) * prices,
        float(rng.choice([0.5, 2, math.inf])),
    )


def curved(seed, count=None):
    """Single rows and an objective that is flat in at most one direction, as `conflicts` needs."""
    case, rng = drawn(seed * len(KINDS), count), np.random.default_rng(seed)
    size, is_whole = len(case.slope), bool((case.rows == case.rows.round()).all())
    root = np.triu(rng.integers(1, 3, (size, size)) if is_whole else rng.normal(size=(size, size)))
    case.root = 1.0 * root[: max(size - seed % 2, 1)] * rng.choice([0.1, 1])
    case.slope = case.root.T @ rng.integers(-2, 3, len(case.root))
    case.rows[..., -1] += rng.integers(3)
    return case


def written(case):
    m, binaries, M = pyo.ConcreteModel(), range(len(case.rows)), case.big_m
    m.w, m.z = pyo.Var(range(len(case.slope))), pyo.Var(binaries, domain=pyo.Binary)
    m.own, m.rows = pyo.Var(binaries), pyo.ConstraintList()

    def affine(row):
        return sum(a * x for a, x in zip(row.tolist(), [*m.w.values(), 1], strict=False))

    def switch(row, released):
        m.rows.add(row <= M * released if math.inf > M else row * (1 - released) <= 0)

    cost = sum(affine(row) ** 2 for row in case.root) + affine(case.slope)
    for i, (rows, z, own) in enumerate(zip(case.rows, m.z.values(), m.own.values(), strict=True)):
        x, cost = affine(rows[0]), cost + case.prices[i] * z
        if case.kind == "ramps":
            own.bounds, cost = (0, case.room), cost + case.rates[i] * own
            switch(x - own, z)
        elif case.kind == "shift":
            cost += (x - own) ** 2
            switch(own, z)
            switch(-own, z)
        elif case.kind == "product":
            cost += x**2 * (1 - z)
        elif case.kind == "big-M":
            own.lb, cost = 0, cost + own
            m.rows.add(own >= x**2 - M * z)
        else:
            for j, row in enumerate(rows, 1):
                switch(affine(row), 1 - z if case.kind == "two-sided" and j == len(rows) else z)
    for row in case.hard:
        m.rows.add(affine(row) <= 0)
    for row in case.ties:
        m.rows.add(affine(row) == 0)
    for weights, budget in zip(case.weights, case.budgets, strict=True):
        used = sum(weight * z for weight, z in zip(weights.tolist(), m.z.values(), strict=True))
        m.rows.add((budget if case.is_equal else None, used + 0 * m.z[0], budget))
    m.cost = pyo.Objective(expr=cost)
    return m


def least(case, z):
    """The optimum for these binaries, in (w, one more variable for each binary)."""
    count, size = len(z), len(case.slope)

    def wide(rows):
        return np.c_[rows[:, :-1], np.zeros((len(rows), count)), rows[:, -1]]

    own, one = np.eye(size + count + 1)[size:-1], np.eye(size + count + 1)[-1]
    x, room = wide(case.rows[:, 0]), np.where(z, case.big_m, 0.0)
    squares = [wide(np.c_[case.root, np.zeros(len(case.root))])]
    slope, cones = np.r_[case.slope, np.zeros(count), case.prices @ z], []
    below, ties = [(wide(case.hard), 0.0)], [wide(case.ties)]
    if case.kind == "ramps":
        slope[size:-1] = case.rates
        below += [(x - own, room), (-own, 0.0), (own, case.room)]
    elif case.kind == "shift":
        squares.append(x - own)
        below += [(own[z], case.big_m), (-own[z], case.big_m)]
        ties.append(own[~z])
    elif case.kind == "big-M":
        squares.append(x[~z])
        slope[size:-1] = 1
        below.append((-own, 0.0))
        M = case.big_m
        cones = [
            np.array([own[i] / M + 2 * one, own[i] / M, 2 * x[i] / M**0.5]) for i in z.nonzero()[0]
        ]
    else:
        ties.append(own)
        squares += [x[~z]] * (case.kind == "product")
        for j in range(case.rows.shape[1] * (case.kind != "product")):
            is_reverse = case.kind == "two-sided" and j == case.rows.shape[1] - 1
            below.append((wide(case.rows[:, j]), np.where(z != is_reverse, case.big_m, 0.0)))
    limits = np.concatenate([np.broadcast_to(limit, len(rows)) for rows, limit in below])
    is_finite = np.isfinite(limits)
    below = np.vstack([rows for rows, _ in below])[is_finite] - np.outer(limits[is_finite], one)
    squares, ties = np.vstack(squares), np.vstack(ties)
    rows, form = np.vstack([ties, below, *(-cone for cone in cones)]), squares.T @ squares
    kinds = [clarabel.ZeroConeT(len(ties)), clarabel.NonnegativeConeT(len(below))]
    kinds += [clarabel.SecondOrderConeT(3)] * len(cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def solved(scale):
        matrix = sp.csc_matrix(np.triu(2 * scale * form[:-1, :-1]))
        linear, sides = scale * (2 * form[-1] + slope)[:-1], sp.csc_matrix(rows[:, :-1])
        return clarabel.DefaultSolver(matrix, linear, sides, -rows[:, -1], kinds, settings).solve()

    if "DualInfeasible" in str((solution := solved(1)).status):
        return -math.inf if "Solved" in str(solved(0).status) else math.inf
    return (
        solution.obj_val + form[-1, -1] + slope[-1]
        if "Solved" in str(solution.status)
        else math.inf
    )


def optimum(case):
    count = len(case.rows)
    most = int(case.budgets[0]) if len(case.budgets) else count
    sizes = range(most if case.is_equal else 0, most + 1)
    subsets = itertools.chain(*(itertools.combinations(range(count), size) for size in sizes))
    patterns = (np.isin(np.arange(count), subset) for subset in subsets)
    return min(least(case, z) for z in patterns if (case.weights @ z <= case.budgets + 1e-9).all())


def verdict(seed, seconds=10, methods=ALONE):
    """One of "right", "wrong" and "unproved", with what was found."""
    case = curved(seed) if methods.get("conflicts") else drawn(seed)
    model, best = written(case), optimum(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ModelWarning)
        result = sc.solve(model, threads=1, time_limit=seconds, methods=methods)
    found = f"{case.kind}: the optimum is {best:.8g}; got {result}"
    slack = 1e-6 * (1 + abs(best)) if math.isfinite(best) else 0
    claims = {"infeasible": math.inf, "unbounded": -math.inf}
    is_wrong = claims.get(str(result.status), best) != best
    is_wrong |= result.bound is not None and result.bound > best + slack
    if result.objective is not None:
        is_wrong |= result.objective < best - 10 * slack
        is_wrong |= abs(pyo.value(model.cost) - result.objective) > 1e-6 * (
            1 + abs(result.objective)
        )
    is_proved = str(result.status) in ("optimal", *claims) and (
        result.checked or methods not in (ALONE, CONFLICTS)
    )
    return "wrong" if is_wrong else "right" if is_proved else "unproved", found


def mixed_verdict(seed, seconds, methods):
    """The same for a model of `benchmarks.soundness`, whose scales are mixed."""
    instance, best = generator.drawn(seed)
    settings = {"time_limit": seconds, "methods": methods}
    trial = trials._trial(seed, instance, best, sc.solve, {}, settings)
    if "(auto, " in trial.answer and trial.verdict == "unsolved":
        return "out of scope", str(trial)
    return {"unsolved": "open"}.get(trial.verdict, trial.verdict), str(trial)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=1, help="for the cell tree alone")
    parser.add_argument("--mixed", action="store_true", help="draw from benchmarks.soundness")
    parser.add_argument("--conflicts", action="store_true", help="check polyhedra, and not boxes")
    given, counts = parser.parse_args(), Counter()
    load_kernels()
    alone, name = (CONFLICTS, "conflicts") if given.conflicts else (ALONE, "cells")
    for number in range(given.first, given.first + given.count):
        word, details = (mixed_verdict if given.mixed else verdict)(number, given.seconds, alone)
        if word == "unproved":
            word, details = verdict(number, 10, {name: True})
            word += ", with the other parts"
        counts[word] += 1
        if not word.startswith(HARMLESS):
            print(f"Seed {number}, {word}: {details}".splitlines()[0], flush=True)
    print(dict(counts))
    sys.exit(not all(word.startswith(HARMLESS) for word in counts))
