"""Lower bounds and proofs of infeasibility, from multipliers that are checked and repaired.

For multipliers in their cones, weak duality bounds the optimum by

    min over the box of (c - J'y - G'z)'ξ  -  h'z  +  min over Y ⪰ 0, Y₀₀ = 1 of <C - A*y, Y>.

Both minima have closed forms, so the bound does not rely on how well any equation was solved.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._solvers.interior.dense import diagonal, eigenpairs
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate
from pyomo_stepcvx._solvers.interior.start import Start

_SHRINKAGES = (0.0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 0.9, 1.0)
_FAR = 1e8


class Multipliers:
    """An iterate's multipliers, moved so that `g`, `x` and `X` drop out of the Lagrangian.

    Attributes:
        z: Those of the caps and the subsets. The box is kept as a constraint, and has none.
        y: Those of the rows, with 0 for `Y₀₀ = 1`.
        on_xi, on_matrix: `J'y + G'z` and `A*y`.
    """

    def __init__(self, form: FactoredForm, point: Iterate, linear: bool = False) -> None:
        """With `linear`, only the linear rows keep multipliers, balanced so that `u` drops out."""
        self._form = form
        z = self.z = point.z.copy()
        if linear:
            z[form.caps.stop :] = 0
        else:
            for family in form.families:
                z[family.margins] = 2 * _repair(family.matrices(z)).ravel()
        # A row's multiplier is the pull of the cones on its t, which always has the right sign.
        count, rows = form.border.stop, form.measurements
        y = self.y = np.where(form.movable[:count], (form.cone_adjoint @ z)[:count], point.y)
        y[form.border.start] = 0
        if linear:
            y[rows.products] = y[rows.linear.stop :] = 0
            y[rows.linear] = _balanced(y[rows.linear], rows.slopes[:, 1:])
            z[form.caps] = -y[form.x][form.capped]
        z[: len(form.bounded)] = 0
        self.on_xi = form.link_adjoint(y) + form.cone_adjoint @ z
        self.on_xi[:count][form.subset_rows] = self.on_xi[form.scalars.stop :] = 0
        self.on_matrix = form.measurements.adjoint(y)
        self._offset = float(form.cone_offset @ z)

    def bound(self) -> tuple[float, float]:
        """The best bound from a multiple of these multipliers, and that multiple.

        Shrinking them moves `C - A*y` towards `C`, and so into the cone if `C` is definite. The
        bound is concave in the multiple.
        """
        form, best, chosen = self._form, -math.inf, 1.0
        for shrinkage in _SHRINKAGES:
            factor = 1 - shrinkage
            value = _least_on_cone(form.objective - factor * self.on_matrix)
            if value > -math.inf:
                value += _least_on_box(form.cost - factor * self.on_xi, form.lower, form.upper)
                value += form.constant - factor * self._offset
            if value > best:
                best, chosen = value, factor
            elif best > -math.inf:
                break
        return best, chosen

    def estimate(self, point: Iterate, start: Start) -> float:
        """A bound for a dual that has no interior, so that no shrinking makes it feasible.

        What is left of its infeasibility is priced at ten times the size of the present point.
        """
        form, root = self._form, point.lifted.root
        corner = point.y[form.border.start]
        slack = form.objective - self.on_matrix
        slack[0, 0] -= corner
        on_cone = corner + 10 * np.minimum(eigenpairs(root.T @ slack @ root)[0], 0).sum()
        on_box = self._least_within(form.cost - self.on_xi, point.xi, 10 * start.units, 10.0)
        return float(on_cone + on_box + form.constant - self._offset)

    def prove_infeasible(self, start: Start) -> bool:
        """Whether, without the objective, they bound 0 from below by a positive number.

        A direction in which the problem is unbounded is searched out to 1e8 natural units.
        """
        form = self._form
        value = self._least_within(-self.on_xi, start.point.xi, _FAR * start.units, 0.0)
        value -= self._offset
        margin = value - self.on_matrix[0, 0]
        sizes = np.abs(self.on_xi) @ np.abs(start.point.xi) + np.abs(form.cone_offset) @ abs(self.z)
        slack = -self.on_matrix
        diagonal(slack)[1:] *= 1 + 1e-13
        slack[1:, 1:] += margin / _FAR**2 * start.metric
        return margin > 0 and value + _least_on_cone(slack) > 1e-9 * sizes + 1e-7 * margin

    def _least_within(self, slopes: Floats, centre: Floats, reach: Floats, growth: float) -> float:
        """The least of `slopes'ξ` on the box, with each open side closed far from `centre`."""
        at = slice(0, len(reach))
        lower, upper, centre = self._form.lower[at], self._form.upper[at], centre[at]
        reach = reach + growth * np.abs(centre)
        lower = np.where(np.isinf(lower), centre - reach, lower)
        return _least_on_box(slopes[at], lower, np.where(np.isinf(upper), centre + reach, upper))


def proves_infeasible(form: FactoredForm, point: Iterate, start: Start) -> bool:
    """Whether the iterate's multipliers do, once the dual objective has overtaken the primal."""
    fixed = ~form.movable
    pull = form.cost - form.link_adjoint(point.y) - form.cone_adjoint @ point.z
    dual = pull[fixed] @ point.xi[fixed] - form.cone_offset @ point.z + form.constant
    return dual > form.value(point.matrix, point.xi) and any(
        Multipliers(form, point, linear).prove_infeasible(start) for linear in (True, False)
    )


def _balanced(y: Floats, slopes: Floats) -> Floats:
    """`y` with `y @ slopes = 0`, by the least relative changes, if that changes no sign."""
    roots = np.sqrt(np.abs(y))
    weighted = slopes * roots[:, None]
    weighted /= np.abs(weighted).max(axis=0) + 1e-300
    fit = weighted @ np.linalg.lstsq(weighted, np.sign(y) * roots, rcond=None)[0]
    return np.sign(y) * np.maximum(np.abs(y) - np.sign(y) * roots * fit, 0)


def _repair(blocks: Floats) -> Floats:
    """Make `β >= 0` in each `[[α, -β'], [-β, D]]`, raise `α` to `β'D⁻¹β`, and return `β`."""
    beta = np.maximum(-blocks[0, 1:], 0)
    blocks[0, 1:] = blocks[1:, 0] = -beta
    rest, column, needed = blocks[1:, 1:], beta, 0.0
    while len(column):
        needed = needed + column[0] ** 2 / rest[0, 0]
        ratios = rest[0, 1:] / rest[0, 0]
        column = column[1:] - ratios * column[0]
        rest = rest[1:, 1:] - ratios[:, None] * rest[0, 1:]
    blocks[0, 0] = np.maximum(blocks[0, 0], needed)
    return beta


def _least_on_box(slopes: Floats, lower: Floats, upper: Floats) -> float:
    return float(slopes @ np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0.0)))


def _least_on_cone(slack: Floats) -> float:
    """The least of `<slack, Y>` over `Y ⪰ 0` with `Y₀₀ = 1`: a Schur complement, or `-inf`."""
    used = slack[1:].any(axis=1)
    if not used.any():
        return float(slack[0, 0])
    lower, failed = lapack.dpotrf(slack[1:, 1:][used][:, used], lower=1)
    if failed:
        return -math.inf
    half = blas.dtrsv(lower, slack[0, 1:][used], lower=1)
    return float(slack[0, 0] - half @ half)
