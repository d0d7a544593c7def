"""A valid M for each row, and fixed binaries, from the ellipsoids that confine the good points."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._numerics.convexity import dense_square_root
from pyomo_stepcvx._numerics.domain import least_on_box
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._numerics.graph import component_labels, positions_by_label
from pyomo_stepcvx._numerics.tolerances import FLAT, LEAST_GAP

_MOST_CONSTRAINTS = 20
_LARGEST_BLOCK = 2000


def with_tight_m(program: Program, incumbent: float = np.inf) -> Program:
    """The program with each M as small as it can be for points no worse than `incumbent`."""
    limits = list(program.quadratics[:_MOST_CONSTRAINTS])
    if np.isfinite(incumbent):
        limits.append(_no_worse_than(program, incumbent))
    big_m = program.steps.big_m
    for limit in limits:
        big_m = np.minimum(big_m, _largest_rows(program, limit).clip(0))
    return replace(program, steps=replace(program.steps, big_m=big_m))


def fixed_by_cutoff(program: Program, incumbent: float) -> Program:
    """With each binary fixed whose price alone would make a point worse than `incumbent`.

    Checked proofs rest on this, so only the separate squares count, which need no factorisation.
    """
    limit = _no_worse_than(program, incumbent)
    slopes, squares = limit.linear(program.width), limit.matrix(program.width).diagonal()
    squares[limit.coupled_columns] = 0
    curved = squares > 0
    best = (-slopes / np.where(curved, 2 * squares, 1.0)).clip(program.lower, program.upper)[curved]
    least = (squares[curved] * best + slopes[curved]) @ best + limit.constant
    least += least_on_box(slopes * ~curved, program.lower, program.upper)
    fixed = program.binary & ~curved & (np.abs(slopes) > max(-least, 0.0))
    return replace(
        program,
        lower=np.where(fixed & (slopes < 0), program.upper, program.lower),
        upper=np.where(fixed & (slopes > 0), program.lower, program.upper),
    )


def with_indicators(program: Program) -> Program:
    """Each big-M row also as a logical constraint, which no integrality tolerance can weaken."""
    bounded = program.steps[np.isfinite(program.steps.big_m)]
    logical = replace(bounded, big_m=np.full(len(bounded), np.inf))
    return replace(program, steps=Steps.stack([program.steps, logical]))


def _no_worse_than(program: Program, incumbent: float) -> Quadratic:
    """A function that is at most 0 at such points, with room for rounding."""
    constant = program.objective.constant
    ceiling = incumbent + LEAST_GAP * abs(incumbent) + resolution(abs(constant))
    return replace(program.objective, constant=constant - ceiling)


def _largest_rows(program: Program, limit: Quadratic) -> Floats:
    """An upper bound on each row where `limit(v) <= 0`.

    With `limit = |L w + h|² - |h|² + rest`, and the rest at its least over the bounds, a row
    `a'w = p'L w` is at most `|p| * radius - p'h`. Variables without curvature use their bounds.
    """
    x, linear = program.steps.x, limit.linear(program.width)
    # Separate squares first, all at once.
    coupled = np.isin(limit.rows, limit.coupled_columns)
    squares = limit.curved_part(~coupled & (limit.values > 0))
    reciprocal = np.zeros(program.width)
    reciprocal[squares.rows] = 1 / squares.values
    spread, centre = x.matrix.power(2) @ reciprocal, x.matrix @ (-linear * reciprocal / 2)
    confined, squared_radius = reciprocal > 0, float(linear**2 @ reciprocal) / 4 - limit.constant

    by_column, rest = x.matrix.tocsc(), limit.curved_part(coupled)
    label = component_labels(program.width, rest.rows, rest.columns)
    for entries in positions_by_label(label[rest.rows]).values():
        block = rest.curved_part(entries)
        columns = block.curved_columns
        if len(columns) > _LARGEST_BLOCK:
            continue
        root = dense_square_root(block.dense(columns))
        inverse = np.linalg.pinv(root)
        h = linear[columns] @ inverse / 2
        if not _spans(root, 2 * h, linear[columns]):
            continue
        confined[columns] = True
        squared_radius += float(h @ h)
        touching = by_column[:, columns]
        rows = np.unique(touching.indices)
        slopes = touching.tocsr()[rows].toarray()
        p = slopes @ inverse
        spread[rows] += np.where(_spans(root, p, slopes), np.einsum("ij,ij->i", p, p), np.inf)
        centre[rows] -= p @ h

    lower, upper = np.where(confined, 0.0, program.lower), np.where(confined, 0.0, program.upper)
    priced = np.flatnonzero(linear)
    squared_radius -= linear[priced] @ np.where(linear[priced] > 0, lower[priced], upper[priced])
    if not np.isfinite(squared_radius):
        return np.full(len(x), np.inf)
    radius = np.sqrt(spread * max(squared_radius, np.finfo(float).tiny))
    return x.largest(lower, upper) + centre + (1 + LEAST_GAP) * radius


def _spans(root: Floats, coefficients: Floats, vectors: Floats) -> np.ndarray:
    error = np.abs(coefficients @ root - vectors).max(axis=-1)
    return error <= FLAT * np.abs(vectors).max(axis=-1)
