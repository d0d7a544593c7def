"""The starting point. The method is invariant to scaling, so all its sense of scale is here."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.dense import Cholesky, diagonal, eigenpairs, row_dots
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.cones import LiftedMatrix
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate
from pyomo_stepcvx._solvers.interior.settings import (
    CONDITION,
    FLAT_CURVATURE,
    METRIC_RIDGE,
    NO_COST,
    ROW_RIDGE,
)


@dataclass(frozen=True, eq=False)
class Start:
    """A point on the central path of a nearby problem, and the sizes that it was built from.

    Attributes:
        units: A natural size for each row and scalar of `ξ`.
        metric: The inverse of the first `Y`, without its row and column 0.
        least_cost: The smallest change in the objective that one natural unit can make.
        dual_has_interior: Whether that is certain: the objective grows in every direction of
            `u`, and every scalar has two bounds.
    """

    point: Iterate
    units: Floats
    metric: Floats
    least_cost: float
    dual_has_interior: bool


def starting_point(form: FactoredForm) -> Start:
    """A start that aims to be somewhat larger than the solution.

    Every optimal `U` lies under a multiple of `C⁻¹`, so that is the shape of the first.
    """
    size = len(form.objective)
    curved = _is_well_conditioned(form.objective[1:, 1:])
    metric = form.objective[1:, 1:] if curved else _completed(form)
    root = np.eye(size)
    if size > 1:
        root[1:, 1:] = Cholesky(size - 1).factor(metric).inverse_factor().T
    share = _literal_share(form)
    spread = _spread(form, root, share)
    root[1:, 1:] *= math.sqrt(spread)
    xi, units = _unknowns(form, root, share)
    s = form.cone_map @ xi + form.cone_offset

    scaled = root.T @ form.objective @ root
    prices = np.abs(form.cost * form.movable)[: len(units)] * units
    costs = np.concatenate([scaled.diagonal(), np.abs(scaled[0]), prices])
    largest = costs.max() or 1.0
    # Many small cones share the gap, so each needs less of it. Measured on the paper's instances.
    mu = largest * float(np.clip(1.2 * math.sqrt(size / max(len(form.sign), 1)), 0.12, 0.7))

    z = np.zeros(len(s))
    on_diagonal = np.flatnonzero(form.identity[: len(s)])
    z[on_diagonal] = mu / s[on_diagonal]
    lifted = LiftedMatrix(root / mu**0.25, np.full(size, mu**0.5))
    point = Iterate(lifted, xi, s, np.zeros(form.border.stop), z)
    least_cost = float(costs[costs > NO_COST * largest].min(initial=largest))
    boxed = bool(np.isfinite(form.upper[form.scalars] - form.lower[form.scalars]).all())
    return Start(point, units, metric / spread, least_cost, curved and boxed)


def _completed(form: FactoredForm) -> Floats:
    """A definite stand-in for a singular `C`: where that is flat, the rows give the shape."""
    curvature, slopes = form.objective[1:, 1:], form.measurements.vectors[:, 1:]
    rows = slopes.T @ slopes
    diagonal(rows)[:] += ROW_RIDGE * rows.diagonal() + (rows.diagonal() <= 0)
    ratios = curvature.diagonal() / rows.diagonal()
    ratios = ratios[ratios > FLAT_CURVATURE * ratios.max()]
    metric = curvature + rows * (0.1 * np.median(ratios) if len(ratios) else 1.0)
    diagonal(metric)[:] *= 1 + METRIC_RIDGE
    return metric


def _literal_share(form: FactoredForm) -> float:
    """A value for the indicators that their budgets allow."""
    totals = form.coupling.sum(axis=1)
    budgets = (form.coupling >= 0).all(axis=1) & (totals > 0) & (form.upper[form.border] > 0)
    return float((form.upper[form.border][budgets] / totals[budgets]).min(initial=0.5))


def _spread(form: FactoredForm, root: Floats, share: float) -> float:
    """The multiple of `root root'` that reaches the rows, the sides and the objective's minimum."""
    rows = form.measurements.in_basis(root)
    squares = row_dots(rows.slopes[:, 1:], rows.slopes[:, 1:])
    squares[squares == 0] = np.inf
    count = rows.square_count
    to_rows = np.sort(rows.slopes[:count, 0] ** 2 / squares[:count])[count // 2] if count else 0.0
    price = np.abs(form.cost).max()
    # A row's cone needs X >= x² / literal, and X is worth raising until it costs what it saves.
    to_rows = max(2 * to_rows / share, math.sqrt(to_rows * price))
    has_scalars = np.zeros(rows.count, dtype=bool)
    has_scalars[form.border] = form.coupling.any(axis=1)
    sides = np.clip(0, form.lower[rows.linear], form.upper[rows.linear]) * ~has_scalars[rows.linear]
    pull = form.objective[0, 1:] @ root[1:, 1:]
    return float(max(to_rows, (sides**2 / squares).max(), pull @ pull) or price or 1.0)


def _unknowns(form: FactoredForm, root: Floats, share: float) -> tuple[Floats, Floats]:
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
    margin[scalars][form.indicator] *= 2 * share
    lower, upper = lower + margin, upper - margin
    xi = np.zeros(len(form.cost))
    xi[scalars] = np.clip(0, lower[scalars], upper[scalars])
    values = rows(np.eye(len(root))) + form.link(xi)
    xi[: rows.count] = np.clip(values, lower[: rows.count], upper[: rows.count])
    xi[rows.products][form.subset_rows[rows.products]] = 0
    literal = (form.sign < 0) + form.sign * xi[scalars][form.indicator]
    xi[form.x] = -lengths[rows.squares] * math.sqrt(share / 2)
    xi[form.x][form.capped] += np.minimum(form.big_m * literal[form.capped], 0)
    return xi, units


def _is_well_conditioned(matrix: Floats) -> bool:
    if not len(matrix):
        return True
    if not (matrix.diagonal() > 0).all():
        return False
    lengths = np.sqrt(matrix.diagonal())
    return bool(eigenpairs(matrix / lengths / lengths[:, None])[0][0] > CONDITION)
