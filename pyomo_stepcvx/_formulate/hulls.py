"""Rank-one hulls (Theorem 1 and Proposition 4) on a program's own rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic, entry_rows
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps


@dataclass(frozen=True, eq=False)
class Hull:
    """The square of `s = weights @ x[steps]`, with positive weights.

    `s` is positive only if a literal of these steps is 1. When `two_sided`, each step has a mirror
    image, so `s` is negative only if one of those literals is 0. A hull that comes from a
    solved lift knows the `size` of `s`.
    """

    steps: Ints
    weights: Floats
    two_sided: bool = False
    size: float = 0.0


def inner_rows(steps: Steps, hulls: Sequence[Hull]) -> Affine:
    """`s` for each hull."""
    weights = _weights(hulls, len(steps))
    return Affine(weights @ steps.x.matrix, weights @ steps.x.offset)


def sum_of_squares(rows: Affine) -> Quadratic:
    transposed = rows.matrix.T
    return Quadratic.of(
        transposed @ rows.matrix, 2 * (transposed @ rows.offset), float(rows.offset @ rows.offset)
    )


def typical_sizes(program: Program, hulls: Sequence[Hull]) -> Floats:
    """A guess at each `|s|`. Solvers lose digits in a cone whose `t` is far from its `z`.

    Where none is known, it is the largest of `s` at the origin, `s` where the linear costs push it,
    and `s` where the objective's curvature has cost as much as the literals do.
    """
    inner, objective = inner_rows(program.steps, hulls), program.objective
    matrix, cost = objective.matrix(program.width), objective.linear(program.width)
    # Steepest ascent of `s`, in a metric that does not depend on the variables' units.
    metric = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf)
    directions = inner.matrix @ sp.diags_array(1 / metric)
    rate = directions.multiply(inner.matrix).sum(axis=1)
    curvature = np.maximum((directions @ matrix).multiply(directions).sum(axis=1), 1e-300)
    pushed = np.abs(directions @ cost) * rate / (2 * curvature)
    price = abs(_distinct_literals(program.steps, hulls).matrix) @ np.abs(cost)
    guess = np.max([np.abs(inner.offset), pushed, np.sqrt(price) * rate / curvature**0.5], axis=0)
    return np.array([hull.size or size or 1.0 for hull, size in zip(hulls, guess, strict=True)])


def with_hulls(program: Program, hulls: Sequence[Hull]) -> tuple[Program, Quadratic]:
    """The program with `t >= s₊²/min(1, up)` and `t >= s₋²/min(1, down)` for each hull.

    Each `s` is measured in its `typical_sizes`. Returns the program, and the sum of the new
    variables `t` in the original units, which nothing uses yet.
    """
    if not hulls:
        return program, Quadratic()
    size = typical_sizes(program, hulls)
    inner = inner_rows(program.steps, hulls).scaled(1 / size)
    up = _distinct_literals(program.steps, hulls)
    down = _distinct_literals(replace(program.steps, negated=~program.steps.negated), hulls)
    t = program.width + np.arange(len(hulls))
    program = program.with_variables(np.zeros(len(t)), np.full(len(t), np.inf))
    program = _with_side(program, t, inner, up)

    two_sided = np.array([hull.two_sided for hull in hulls], dtype=float)
    down = down.scaled(two_sided) + Affine.constants(1 - two_sided, 0)
    return _with_side(program, t, -inner, down), Quadratic.of_affine(t, size**2)


def _with_side(program: Program, t: Ints, inner: Affine, enablers: Affine) -> Program:
    """`part >= inner`, `share <= min(1, enablers)` and `t * share >= part²`."""
    terms = np.diff(enablers.matrix.indptr)
    # A constant, or one plain `z`, is its own share. Small licences count every variable.
    own = (terms == 0) | ((terms == 1) & (enablers.offset == 0))
    count, extra = len(t), int((~own).sum())
    part = program.width + np.arange(count)
    share = program.width + count + np.cumsum(~own) - 1
    upper = np.r_[np.full(count, np.inf), np.ones(extra)]
    program = program.with_variables(np.zeros(count + extra), upper)

    parts = Affine.variables(part, program.width)
    shares = Affine.variables(share, program.width).scaled(1.0 * ~own) + enablers.scaled(1.0 * own)
    limits = Affine.stack([inner + -parts, (shares + -enablers)[~own]])
    entries = Affine.stack([Affine.variables(t, program.width), shares, parts])
    cones = Cones(entries[np.arange(3 * count).reshape(3, -1).T.ravel()], np.full(count, 3))
    return replace(
        program,
        rows=LinearRows.stack([program.rows, LinearRows.nonpositive(limits)]),
        cones=Cones.stack([program.cones, cones]),
    )


def _weights(hulls: Sequence[Hull], steps: int) -> sp.csr_array:
    starts = np.cumsum([0, *(len(hull.steps) for hull in hulls)])
    values = np.concatenate([np.zeros(0), *(hull.weights for hull in hulls)])
    members = np.concatenate([np.zeros(0, int), *(hull.steps for hull in hulls)])
    return sp.csr_array((values, members, starts), (len(hulls), steps))


def _distinct_literals(steps: Steps, hulls: Sequence[Hull]) -> Affine:
    """The sum of each hull's literals, with one that several rows share counted once."""
    members = _weights(hulls, len(steps))
    found = [entry_rows(members), steps.indicator[members.indices], steps.negated[members.indices]]
    hull, indicator, negated = np.unique(np.array(found), axis=1)
    matrix = sp.csr_array(
        (1.0 - 2 * negated, (hull, indicator)), (len(hulls), steps.x.matrix.shape[1])
    )
    matrix.eliminate_zeros()
    return Affine(matrix, np.bincount(hull, negated, len(hulls)).astype(float))
