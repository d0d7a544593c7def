"""An iterate's multipliers, repaired until the Lagrangian can be minimised in closed form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._formulate.flat_directions import changes_along
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED, NEGLIGIBLE
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate

_BALANCING_PASSES = 6


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers in their cones, for which `g`, `x` and `X` drop out of the Lagrangian.

    Attributes:
        y: Those of the rows, with 0 for `Y₀₀ = 1`.
        z: Those of the caps and the subsets. The box is kept as a constraint, and has none.
        on_xi, on_matrix: `J'y + G'z` and `A*y`.
    """

    form: FactoredForm
    y: Floats
    z: Floats
    on_xi: Floats
    on_matrix: Floats

    @staticmethod
    def at(form: FactoredForm, point: Iterate) -> Multipliers:
        z = point.z.copy()
        for family in form.families:
            z[family.margins] = 2 * _repair(family.matrices(z)).ravel()
        return Multipliers.of(form, _row_multipliers(form, point, z), z)

    @staticmethod
    def of(form: FactoredForm, y: Floats, z: Floats) -> Multipliers:
        z[: len(form.bounded)] = 0
        on_xi = form.link_adjoint(y) + form.cone_adjoint @ z
        on_xi[: len(y)][form.subset_rows] = on_xi[form.scalars.stop :] = 0
        return Multipliers(form, y, z, on_xi, form.measurements.adjoint(y))

    def __mul__(self, factor: float) -> Multipliers:
        return self if factor == 1 else Multipliers(self.form, *(factor * a for a in self._arrays))

    def __add__(self, other: Multipliers) -> Multipliers:
        return Multipliers(self.form, *map(np.add, self._arrays, other._arrays))

    @property
    def _arrays(self) -> tuple[Floats, ...]:
        return self.y, self.z, self.on_xi, self.on_matrix


def of_linear_rows(form: FactoredForm, point: Iterate) -> Multipliers:
    """The multipliers of the linear rows and caps alone, balanced on all that has no bound."""
    z, rows = point.z.copy(), form.measurements
    z[form.caps.stop :] = 0
    y = _row_multipliers(form, point, z)
    y[rows.products] = y[rows.linear.stop :] = 0
    count = len(form.objective) - 1
    slopes = np.zeros((len(y), count + form.coupling.shape[1]))
    slopes[rows.linear, :count], slopes[form.border, count:] = rows.slopes[:, 1:], form.coupling
    lower, upper = (
        np.r_[np.ones(count, bool), np.isinf(b[form.scalars])] for b in (form.lower, form.upper)
    )
    equations = lower & upper
    for _ in range(_BALANCING_PASSES):
        pull = beyond_rounding(y @ slopes, np.abs(y) @ np.abs(slopes))
        if not (escapes := np.where(pull > 0, upper, lower) & (pull != 0)).any():
            break
        equations |= escapes
        y = _moved(form, y, slopes[:, equations], -pull[equations])
    z[form.caps] = -y[form.x][form.capped]
    return Multipliers.of(form, y, z)


def split_balanced(own: Multipliers) -> tuple[Multipliers, Multipliers] | None:
    """Those of the subsets, and the others moved to balance the costs.

    The Lagrangian has a minimum only if it is constant along each flat direction of the lift, and
    along each scalar that no bound holds. These are linear equations in the rows' multipliers,
    which are solved to rounding error. `None` if they have no solution of the right signs.
    """
    form, rows, flat = own.form, own.form.measurements, own.form.flat
    subsets, count = _of_curved_subsets(own), flat.shape[1]
    y = own.y * ~form.subset_rows
    y[form.x][form.capped] = -own.z[form.caps]
    lower, upper = form.lower[form.scalars], form.upper[form.scalars]
    unboxed = np.flatnonzero(np.isinf(upper - lower))
    at = form.scalars.start + unboxed

    def with_caps(y: Floats) -> Multipliers:
        z = np.zeros(len(own.z))
        z[form.caps] = -y[form.x][form.capped]
        return Multipliers.of(form, y, z)

    slopes = np.zeros((len(y), count + len(at)))
    slopes[rows.linear, :count] = changes_along(rows.slopes, flat)
    slopes[rows.linear.stop :, :count] = 2 * rows.forms[:, 0] @ flat
    slopes[form.border, count:] = form.coupling[:, unboxed]
    costs = np.concatenate(
        [2 * changes_along(form.objective[0], flat), (form.cost - subsets.on_xi)[at]]
    )
    can_fall, can_rise = (np.r_[np.ones(count, bool), np.isinf(b[unboxed])] for b in (lower, upper))
    size = max(np.abs(form.objective).max(), np.abs(own.on_matrix).max())
    own_terms = np.r_[2 * np.abs(form.objective[0]) @ np.abs(flat), np.abs(costs[count:])]

    equations = can_fall & can_rise
    for _ in range(_BALANCING_PASSES):
        held = with_caps(y)
        reduced = costs - np.concatenate([y @ slopes[:, :count], held.on_xi[at]])
        reduced = beyond_rounding(reduced, own_terms + np.abs(y) @ np.abs(slopes))
        escapes = np.where(reduced > 0, can_fall, can_rise) & (reduced != 0)
        if not escapes.any():
            break
        equations |= escapes
        y = _moved(form, y, slopes[:, equations], reduced[equations])
    else:
        return None
    if (np.abs((form.objective - held.on_matrix)[1:] @ flat) > CANCELLED * len(flat) * size).any():
        return None
    # What is zero but for rounding is taken out of both minima.
    balanced = reduced[count:] == 0
    held.on_xi[at[balanced]] = costs[count:][balanced]
    held.on_matrix[:] -= size * flat @ flat.T
    return subsets, held


def _of_curved_subsets(own: Multipliers) -> Multipliers:
    """Those of the subsets that no flat direction moves. Any other would bend the dual slack."""
    form, z = own.form, own.z.copy()
    z[: form.caps.stop] = 0
    stays = ~changes_along(form.measurements.squared, form.flat).any(axis=1)
    for family in form.families:
        kept = np.asarray(stays)[family.members].all(axis=0)
        family.matrices(z)[:] *= kept
        z[family.margins] *= np.tile(kept, family.size)
    return Multipliers.of(form, (form.cone_adjoint @ z)[: len(own.y)] * form.subset_rows, z)


def _row_multipliers(form: FactoredForm, point: Iterate, z: Floats) -> Floats:
    """A row's multiplier is the pull of the cones on its `t`, which always has the right sign."""
    count = form.border.stop
    y = np.where(form.movable[:count], (form.cone_adjoint @ z)[:count], point.y)
    y[form.border.start] = 0
    return y


def _moved(form: FactoredForm, y: Floats, slopes: Floats, change: Floats) -> Floats:
    """`y` with `change` added to `y @ slopes`, by the least relative moves.

    The multiplier of a one-sided row stops at zero, and then the change falls short. One that all
    but vanishes becomes zero too, as a slope with a single term needs.
    """
    roots = np.sqrt(np.abs(y))
    weighted = slopes.T * roots
    sizes = np.abs(weighted).max(axis=1, initial=0.0)
    sizes[sizes == 0] = 1
    moved = y + roots * np.linalg.lstsq(weighted / sizes[:, None], change / sizes, rcond=None)[0]
    one_sided = np.isinf((form.upper - form.lower)[: len(y)])
    return np.where(
        (one_sided & (moved * y < 0)) | (np.abs(moved) <= NEGLIGIBLE * np.abs(y)), 0.0, moved
    )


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
