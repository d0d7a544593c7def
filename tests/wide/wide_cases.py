"""Small problems in the wide tree's scope, and the kernels' own source run by Python."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._tree.kernels import vectors
from pyomo_stepcvx._wide import WideForm, kernels
from pyomo_stepcvx._wide.best_diagonal import BestDiagonal
from pyomo_stepcvx._wide.kernels import wide_records as records
from tests.kernel_copies import modules_of, rebuilt

PLAIN = rebuilt([vectors, *modules_of(kernels)])


def program_of(case, with_residuals):
    """A case of `benchmarks.wide_enumeration`, on its variables, its binaries and its residuals."""
    (height, size), count = case.factor.shape, len(case.prices)
    extra = height * with_residuals
    width, sides = size + count + extra, []
    for i, j, off, on in case.switches:
        for sign, held, loose in zip((-1, 1), off, on, strict=True):
            if held != loose:
                ends, is_negated = sorted([sign * held, sign * loose]), sign * loose < sign * held
                sides.append(
                    (sign * np.eye(width)[j], -ends[0], size + i, is_negated, np.ptp(ends))
                )
    matrix, offset, *rest = map(np.array, zip(*sides, strict=True))
    steps = Steps(Affine(sp.csr_array(matrix), offset), *rest, np.arange(len(sides)))
    squares, linear = np.zeros((width, width)), np.r_[case.slope, case.prices, np.zeros(extra)]
    squares[:size, :size] = np.diag(case.ridge)
    rows = LinearRows(sp.csr_array(np.pad(case.rows, ((0, 0), (0, extra)))), case.least, case.most)
    if with_residuals:
        squares[-extra:, -extra:] = np.eye(extra)
        ties = sp.csr_array(np.c_[-case.factor, np.zeros((extra, count)), np.eye(extra)])
        rows = LinearRows.stack([rows, LinearRows(ties, case.offset, case.offset)])
    else:
        squares[:size, :size] += case.factor.T @ case.factor
        linear[:size] += 2 * case.offset @ case.factor
    return replace(
        Program.free(width),
        lower=np.r_[case.lower, np.zeros(count), np.full(extra, -np.inf)],
        upper=np.r_[case.upper, np.ones(count), np.full(extra, np.inf)],
        integer=np.isin(np.arange(width), size + np.arange(count)),
        objective=Quadratic.of(squares, linear, 0 if with_residuals else case.offset @ case.offset),
        rows=rows,
        steps=steps,
    )


def problem_of(case, with_residuals):
    """The kernels' problem, and its convex rest as an array."""
    form = WideForm(program_of(case, with_residuals))
    problem = form.problem._replace(diagonal=BestDiagonal(form.squares).values)
    rest = (form.squares + form.factor.T @ form.factor).toarray() - np.diag(problem.diagonal)
    return problem, rest


def at_the_root(problem):
    workspace = records.workspace(problem)
    PLAIN.load(problem, workspace[0], records.node_views_of(problem, records.root_node(problem)), 0)
    return workspace


def anywhere(problem, rng):
    """A workspace at a random iterate of the root, with every block active."""
    at, active, space = at_the_root(problem)
    at.z[:-1] = rng.uniform(-0.3, 1.3, len(at.z) - 1).clip(0, 1)
    at.t[:], at.reduced[:] = rng.normal(size=len(at.t)).clip(problem.lower, problem.upper), 0
    at.centre[:], at.penalty[:] = rng.normal(size=len(at.centre)), rng.uniform(1, 9, len(at.centre))
    PLAIN.choose_blocks(problem, at, active)
    PLAIN.gather(problem, at, active)
    return at, active, space


def variables_at(problem, at):
    pieces = at.t * np.repeat(at.z, np.diff(problem.first))
    return np.bincount(problem.variable, pieces, len(problem.linear))


def augmented_lagrangian(problem, rest, at):
    x, z = variables_at(problem, at), np.repeat(at.z, np.diff(problem.first))
    shifted = x @ problem.on_x + at.z @ problem.on_z + at.centre / at.penalty
    excess = shifted - shifted.clip(problem.row_lower, problem.row_upper)
    cost = x @ rest @ x + problem.linear @ x + problem.price @ at.z + at.penalty @ excess**2 / 2
    return cost + problem.diagonal[problem.variable] @ (z * at.t**2)
