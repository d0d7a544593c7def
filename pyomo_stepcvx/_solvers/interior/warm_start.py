"""Starting from a point on the central path of a problem that differs only in its pairs.

An optimum is a poor start, as it lies on the boundary. An earlier iterate is well centred, and has
room for a change in the problem of about the size of its duality gap.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_stepcvx._formulate.subsets import Moments
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import Iterate

_CORRELATION = 0.9
"""How near to singular the matrix of a new pair may start."""


@dataclass(frozen=True, eq=False)
class Trail:
    """The iterates of one solve, in order, each with its relative gap."""

    form: FactoredForm
    points: list[tuple[float, Iterate]]

    def start_for(self, form: FactoredForm) -> Iterate | None:
        """The latest iterate with room for the pairs that `form` adds, as a start for it."""
        old, new = _Pairs(self.form), _Pairs(form)
        if not (self.points and len(new.keys) and _same_apart_from_pairs(old, new)):
            return None
        with np.errstate(all="ignore"):
            change = self._expected_change(form.families[1].members.T[~np.isin(new.keys, old.keys)])
            roomy = [point for gap, point in self.points if gap >= change]
            return _transfer(roomy[-1], old, new) if roomy else None

    def _expected_change(self, added: Ints) -> float:
        """The fraction by which these pairs will raise the optimum, from their violations."""
        form, (_, last) = self.form, self.points[-1]
        indicators = last.xi[form.scalars][form.indicator]
        excess = Moments(form.lift, last.matrix / last.matrix[0, 0], indicators).excess(added)
        return 1.5 * np.clip(excess, 0, 1e3).sum() / len(indicators)


@dataclass(frozen=True, eq=False)
class Resumable(Solution):
    """A solution that remembers its path, in case it comes back as `Options.previous`."""

    trail: Trail | None = field(default=None, repr=False)


class _Pairs:
    """Where a form keeps its pairs, with one column for each, and where it keeps all else."""

    def __init__(self, form: FactoredForm) -> None:
        self.form = form
        count, unknowns, cones = len(form.sign), np.arange(len(form.cost)), len(form.cone_offset)
        # The unknowns are Xᵢⱼ and g. The entries of the cones are g - x and the matrix.
        self.keys = np.zeros(0, int)
        self.unknowns, self.cones = np.zeros((3, 0), int), np.zeros((2 + 9, 0), int)
        for family in form.families:
            if family.size == 2:
                self.keys = family.members[0] * count + family.members[1]
                crosses = count + np.arange(len(self.keys))
                self.unknowns = np.concatenate([crosses, unknowns[family.g]]).reshape(3, -1)
                self.cones = np.r_[family.margins, family.entries].reshape(2 + 9, -1)
        self.other_unknowns = np.delete(unknowns, self.unknowns.ravel())
        self.other_cones = np.delete(np.arange(cones), self.cones.ravel())


def _same_apart_from_pairs(old: _Pairs, new: _Pairs) -> bool:
    def data(pairs: _Pairs) -> list[Floats]:
        form, at = pairs.form, pairs.other_unknowns
        larger = [family.members for family in form.families if family.size > 2]
        by_unknown = [form.cost[at], form.lower[at], form.upper[at]]
        by_row = [form.measurements.vectors, form.indicator, form.sign, form.capped, form.big_m]
        by_row.append(form.cone_offset[pairs.other_cones])
        return [form.objective, *by_unknown, *by_row, np.array(len(larger)), *larger]

    return all(map(np.array_equal, data(old), data(new)))


def _transfer(point: Iterate, old: _Pairs, new: _Pairs) -> Iterate | None:
    """`point` without the pairs that have gone, and with the new ones centred."""
    form = new.form
    _, was, now = np.intersect1d(old.keys, new.keys, return_indices=True)
    added = np.delete(np.arange(len(new.keys)), now)
    source = np.concatenate([old.other_unknowns, old.unknowns[:, was].ravel()])
    target = np.concatenate([new.other_unknowns, new.unknowns[:, now].ravel()])
    xi, y, z = np.zeros(len(form.cost)), np.zeros(form.border.stop), np.zeros(len(form.cone_offset))
    xi[target] = point.xi[source]
    is_row = target < len(y)
    y[target[is_row]] = point.y[source[is_row]]
    z[new.other_cones], z[new.cones[:, now]] = point.z[old.other_cones], point.z[old.cones[:, was]]

    _place_pairs(xi, form, point, new.unknowns[:, added], new.cones[2, added], added)
    s = form.cone_map @ xi + form.cone_offset
    mu = point.gap / old.form.degree
    margins, entries = new.cones[:2, added], new.cones[2:, added]
    z[margins] = mu / s[margins]
    matrices = s[entries].T.reshape(-1, 3, 3)
    if not (np.isfinite(matrices).all() and (np.linalg.det(matrices) > 0).all()):
        return None
    inverses = np.linalg.inv(matrices)
    z[entries] = mu / 2 * (inverses + inverses.swapaxes(1, 2)).reshape(-1, 9).T
    # The rest of s is copied, as it is more accurate than G ξ + h near a cone's boundary.
    s[new.other_cones], s[new.cones[:, now]] = point.s[old.other_cones], point.s[old.cones[:, was]]
    return Iterate(point.lifted, xi, s, y, z)


def _place_pairs(
    xi: Floats, form: FactoredForm, point: Iterate, unknowns: Ints, corners: Ints, added: Ints
) -> None:
    """Set `g` and `Xᵢⱼ` of the new pairs so that they are inside their cones.

    Each takes its rows' own `g`. Then the diagonal of `X - g g' / corner` is positive, and `Xᵢⱼ`
    is as near to its value at `Y` as that matrix allows.
    """
    members = form.families[1].members[:, added]
    g = xi[unknowns[1:]] = xi[form.families[0].g][members]
    corner = (form.cone_map @ xi + form.cone_offset)[corners]
    first, second = (form.measurements.squared @ point.lifted.root)[members]
    centre = g[0] * g[1] / corner
    radius = _CORRELATION * np.sqrt((xi[members] - g**2 / corner).prod(axis=0))
    xi[unknowns[0]] = np.clip((first * second).sum(axis=1), centre - radius, centre + radius)
