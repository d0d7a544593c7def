"""A valid M for each row, from the ellipsoids that confine the points worth looking at."""

from dataclasses import replace

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Quadratic
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._numerics.convexity import dense_square_root
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._numerics.graph import component_labels, positions_by_label
from pyomo_stepcvx._numerics.tolerances import FLAT, LEAST_GAP

_MOST_CONSTRAINTS = 20
_LARGEST_BLOCK = 2000


def with_tight_m(program: Program, incumbent: float = np.inf) -> Program:
    """The program with each M as small as it can be for points no worse than `incumbent`."""
    limits = list(program.quadratics[:_MOST_CONSTRAINTS])
    if np.isfinite(incumbent):
        ceiling = (
            incumbent + LEAST_GAP * abs(incumbent) + resolution(abs(program.objective.constant))
        )
        limits.append(replace(program.objective, constant=program.objective.constant - ceiling))
    big_m = program.steps.big_m
    for limit in limits:
        big_m = np.minimum(big_m, _largest_rows(program, limit).clip(0))
    return replace(program, steps=replace(program.steps, big_m=big_m))


def with_indicators(program: Program) -> Program:
    """Each big-M row also as a logical constraint, which no integrality tolerance can weaken."""
    bounded = program.steps[np.isfinite(program.steps.big_m)]
    logical = replace(bounded, big_m=np.full(len(bounded), np.inf))
    return replace(program, steps=Steps.stack([program.steps, logical]))


def _largest_rows(program: Program, limit: Quadratic) -> Floats:
    """An upper bound on each row where `limit(v) <= 0`.

    With `limit = |L w + h|² - |h|² + rest`, and the rest at its least over the bounds, a row
    `a'w = p'L w` is at most `|p| * radius - p'h`. Variables without curvature use their bounds.
    """
    x, linear = program.steps.x, limit.linear(program.width)
    # Separate squares first, all at once.
    coupled = np.isin(limit.rows, limit.rows[limit.rows != limit.columns])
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
