"""Small programs built straight from arrays, for the tests below the Pyomo layer."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._formulate.lift_builder import build_lift, with_lifts
from pyomo_stepcvx._formulate.subsets import all_subsets, with_subsets
from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program, Steps

CASES = json.loads((Path(__file__).parent / "data" / "cases.json").read_text())


def step_program(Q, a, c, A, b, two_sided=False, budget=None, big_m=np.inf):
    """Minimise w'Qw + a'w + c'z over v = (w, z), where z marks the rows of A w + b > 0."""
    A = np.asarray(A, dtype=float)
    n, p = A.shape
    is_z = np.arange(p + n) >= p
    x = Affine(sp.hstack([sp.csr_array(A), sp.csr_array((n, n))], format="csr"), np.zeros(n) + b)
    steps = Steps(x, p + np.arange(n), np.zeros(n, bool), np.full(n, float(big_m)), np.arange(n))
    if two_sided:
        mirror = replace(steps, x=-x, negated=np.ones(n, bool), label=n + steps.label)
        steps = Steps.stack([steps, mirror])
    program = replace(
        Program.free(p + n),
        lower=np.where(is_z, 0, -np.inf),
        upper=np.where(is_z, 1, np.inf),
        integer=is_z,
        objective=Quadratic.of(np.asarray(Q, float), np.r_[np.zeros(p) + a, np.zeros(n) + c]),
        steps=steps,
    )
    if budget is None:
        return program
    total = Affine(sp.csr_array(is_z[None, :].astype(float)), np.array([-float(budget)]))
    return replace(program, rows=LinearRows.nonpositive(total))


def sign_program(case, **options):
    identity = np.eye(len(case["a"]))
    return step_program(case["Q"], case["a"], case["c"], identity, 0, case["two_sided"], **options)


def svm_program(X, y, k=None, penalty=0.0, **options):
    A = -np.asarray(y)[:, None] * np.c_[np.ones(len(y)), X]
    return step_program(np.eye(A.shape[1]), 0, penalty, A, 1, budget=k, **options)


def lifted(program, order=1, mixed_signs=False, **options):
    """One lift of all rows and all quadratics, with every subset of at most `order` rows."""
    forms = {key: f.curved_part() for key, f in program.functions.items() if not f.is_linear}
    lift = build_lift(program, np.arange(len(program.steps)), forms, **options)
    side = program.steps.mirrored[lift.steps] & (not mixed_signs)
    for size in range(2, order + 1):
        lift = with_subsets(lift, all_subsets(lift, side, size))
    return with_lifts(program, [lift], [forms])
