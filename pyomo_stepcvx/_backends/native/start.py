"""The starting point. The method is invariant to scaling, so all its sense of scale is here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._backends.native.cones import LiftedMatrix
from pyomo_stepcvx._backends.native.dense import diagonal, eigenpairs, row_dots
from pyomo_stepcvx._backends.native.scaling import Iterate
from pyomo_stepcvx._backends.native.standard import StandardForm
from pyomo_stepcvx._core.functions import Floats

P = dict(spread=1.0, mu=1.0, z=0.5, x=1.0)


@dataclass(frozen=True, eq=False)
class Start:
    """A point on the central path of a nearby problem, and the sizes that it was built from.

    Attributes:
        units: A natural size for each row and scalar of `ξ`.
        metric: The inverse of the first `Y`, without its row and column 0.
        least_cost: The smallest change in the objective that one natural unit can make.
        curved: Whether the objective grows in every direction of `u`.
    """

    point: Iterate
    units: Floats
    metric: Floats
    least_cost: float
    curved: bool


def starting_point(form: StandardForm, boldness: float = 1.0) -> Start:
    """A start that aims to be larger than the solution, and more so the greater `boldness` is."""
    size = len(form.objective)
    metric, axes = _shape(form, boldness)
    root = np.eye(size)
    root[1:, 1:] = axes
    xi, units = _unknowns(form, root)
    s = form.cone_map @ xi + form.cone_offset

    scaled = root.T @ form.objective @ root
    prices = np.abs(form.cost * form.movable)[: len(units)] * units
    curvatures = eigenpairs(scaled[1:, 1:])[0] if size > 1 else np.ones(0)
    costs = np.concatenate([curvatures, np.abs(scaled[0, 1:]), prices])
    largest = costs.max(initial=0.0) or 1.0
    mu = P["mu"] * boldness * largest

    z = np.zeros(len(s))
    z[form.orthant] = mu / s[form.orthant]
    on_diagonal = np.flatnonzero(form.identity[: len(s)])
    z[on_diagonal] = mu / s[on_diagonal]
    lifted = LiftedMatrix(root / mu**0.25, np.full(size, mu**0.5))
    return Start(
        Iterate(lifted, xi, s, np.zeros(form.border.stop), z),
        units,
        metric,
        float(costs[costs > 1e-15 * largest].min(initial=largest)) / boldness,
        _is_definite(form.objective[1:, 1:]),
    )


def _shape(form: StandardForm, boldness: float) -> tuple[Floats, Floats]:
    """The inverse of the first `U`, and a square root of `U`.

    It whitens the lifted rows: in every direction, `u` reaches about as far as it takes to change
    their signs. Directions that they leave out take their size from the objective.
    """
    vectors, curvature = form.measurements.vectors, form.objective[1:, 1:]
    if not len(curvature):
        return curvature, curvature
    slopes = vectors[:, 1:]
    metric = slopes.T @ slopes
    metric /= (vectors[:, 0] @ vectors[:, 0]) + 1e-6 * metric.trace() or 1.0
    seen = metric.diagonal() > 0
    ratios = metric.diagonal()[seen] / np.maximum(curvature.diagonal()[seen], 1e-300)
    finite = np.sort(ratios[ratios < 1e100])
    if len(finite):
        metric += 1e-2 * finite[len(finite) // 2] * curvature
    diagonal(metric)[:] += 1e-8 * metric.diagonal() + (metric.diagonal() <= 0)
    metric /= P["spread"] * boldness
    lengths = np.sqrt(metric.diagonal())
    values, vectors = eigenpairs(metric / lengths / lengths[:, None])
    return metric, vectors / np.sqrt(np.abs(values)) / lengths[:, None]


def _unknowns(form: StandardForm, root: Floats) -> tuple[Floats, Floats]:
    """A `ξ` well inside the small cones, whose matrices are diagonal there, and its units."""
    rows, scalars = form.measurements.in_basis(root), form.scalars
    lengths = np.sqrt(row_dots(rows.vectors, rows.vectors))
    units = np.ones(scalars.stop)
    units[rows.squares] = lengths[rows.squares] ** 2
    units[rows.products] = lengths[rows.left] * lengths[rows.right]
    units[rows.linear] = np.sqrt(row_dots(rows.slopes, rows.slopes))
    units[rows.linear.stop : rows.count] = np.abs(rows.forms).sum(axis=(1, 2))

    lower, upper = form.lower[: scalars.stop], form.upper[: scalars.stop]
    width, coupling = upper - lower, np.abs(form.coupling)
    nearest = np.abs(np.clip(0, lower, upper))
    wide = width[scalars] > 1
    units[scalars] = np.where(wide, 0, width[scalars] / 2)
    units[form.border] += coupling @ (units[scalars] + nearest[scalars])
    if wide.any():
        # A scalar with room to move must be able to balance any row that it is in.
        sizes = (units + nearest)[form.border, None]
        needed = (sizes / np.where(coupling[:, wide] > 0, coupling[:, wide], np.inf)).max(axis=0)
        units[scalars][wide] = np.minimum(np.where(needed > 0, needed, 1), width[scalars][wide] / 2)
        units[form.border] += coupling[:, wide] @ units[scalars][wide]
    units[units == 0] = 1

    margin = np.minimum(units, width / 2)
    lower, upper = lower + margin, upper - margin
    xi = np.zeros(len(form.cost))
    xi[scalars] = np.clip(0, lower[scalars], upper[scalars])
    values = rows(np.eye(len(root))) + form.link(xi)
    xi[: rows.count] = np.clip(values, lower[: rows.count], upper[: rows.count])
    xi[rows.products][form.subset_rows[rows.products]] = 0
    literal = (form.sign < 0) + form.sign * xi[scalars][form.indicator]
    xi[form.x] = -P["x"] * lengths[rows.squares]
    xi[form.x][form.capped] += np.minimum(form.big_m * literal[form.capped], 0)
    return xi, units


def _is_definite(matrix: Floats) -> bool:
    if not len(matrix):
        return True
    if not (matrix.diagonal() > 0).all():
        return False
    lengths = np.sqrt(matrix.diagonal())
    return bool(eigenpairs(matrix / lengths / lengths[:, None])[0][0] > 1e-10)
