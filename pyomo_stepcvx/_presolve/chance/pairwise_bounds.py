"""A smaller M where the coefficients vary, from the scenarios that a budget cannot all release.

Bound a row over the points that satisfy one other scenario's row, its witness. Among any `k + 1`
witnesses one holds, so the (k + 1)-th smallest of those bounds is a valid M. See Song, Luedtke and
Küçükyavuz, "Chance-constrained binary packing problems" (2014).

For any `λ >= 0`, the largest value of `row - λ witness` is such a bound, so an inexact `λ` only
weakens it. That value has a closed form over a box and over a simplex.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.domain import implied_box
from pyomo_stepcvx._numerics.graph import positions_by_label
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, ROUNDING
from pyomo_stepcvx._presolve.chance.allowances import Allowance, allowances, with_smaller_m

QUANTILES = "quantiles"

# Nominal seconds for a pair of rows: in itself, and for each variable.
_PER_PAIR, _PER_VARIABLE = 1 / 1e6, 4 / 1e8
# It takes as many witnesses as fit in the first time. A large model, which will take long anyway,
# may use the second to get a few times what a budget releases.
_USUAL_SECONDS, _MOST_SECONDS, _SHARE_OF_THE_LIMIT, _ENOUGH_WITNESSES = 0.4, 2.0, 0.1, 3.0
_PRODUCTS_AT_ONCE = 1e5
_MOST_DENSE_ENTRIES, _MOST_SIMPLICES, _MOST_KINDS = 4e6, 5, 2000
# Fewer witnesses than this many times what a budget releases give little.
_LEAST_WITNESSES = 1.5
# The search for a multiplier starts at 1, with steps of this size in its logarithm, which halve.
_FIRST_STEP, _TRIALS = 0.7, 6
# Rows with fewer entries than this on average are switches, and not scenarios.
_LEAST_ENTRIES = 1.5


def kinds_of_rows(steps: Steps) -> Ints:
    """Each step's position among those of its indicator. Equal ones are likely to be alike."""
    order = np.argsort(steps.indicator, kind="stable")
    indicators, kinds = steps.indicator[order], np.zeros(len(steps), dtype=np.intp)
    kinds[order] = np.arange(len(steps)) - indicators.searchsorted(indicators)
    return kinds


def tighten_by_quantiles(
    program: Program, kinds: Ints, time_limit: float = np.inf
) -> Transformation | None:
    """The witnesses of a step are those of its kind. Any `kinds` give valid bounds."""
    steps = program.steps
    if steps.x.matrix.nnz < _LEAST_ENTRIES * len(steps) or not (budgets := allowances(program)):
        return None
    used = np.flatnonzero(np.bincount(steps.x.matrix.indices, minlength=program.width))
    is_free = np.isinf(program.lower) & np.isinf(program.upper)
    if is_free[used].any() or len(used) * len(steps) > _MOST_DENSE_ENTRIES:
        return None
    region, groups = _Region.of(program, used), positions_by_label(kinds)
    dense = np.c_[steps.x.matrix[:, used].toarray(), steps.x.offset]
    each = len(steps) * (_PER_PAIR + _PER_VARIABLE * len(used))
    released = min(b.allowed / b.weights[b.weights > 0].mean() for b in budgets)
    wanted = max(_USUAL_SECONDS / each, _ENOUGH_WITNESSES * (released + 1))
    affordable = int(min(wanted, min(_MOST_SECONDS, _SHARE_OF_THE_LIMIT * time_limit) / each))
    big_m, stated = np.full(len(steps), np.inf), np.zeros(len(steps), dtype=bool)
    for own in list(groups.values())[:_MOST_KINDS]:
        # Those that are hardest to meet at a typical point tend to give the least bounds.
        hardest = own[np.argsort(-(dense[own, :-1] @ region.middle + dense[own, -1]))]
        # A scenario is a witness once, since it is paid for once.
        hardest = hardest[np.sort(np.unique(steps.indicator[hardest], return_index=True)[1])]
        witnesses = hardest[:affordable]
        own_budgets = [Allowance(b.weights[witnesses], b.allowed) for b in budgets]
        share = 1.0 if len(witnesses) == len(hardest) else _LEAST_WITNESSES
        if any(b.weights.sum() > share * b.allowed for b in own_budgets):
            big_m[own], stated[own] = _of_one_kind(dense, own, witnesses, own_budgets, region)
    if not (big_m < steps.big_m * (1 - INHERITED)).any():
        return None
    return Transformation(program, with_smaller_m(program, big_m, stated))


def _of_one_kind(
    dense: Floats, own: Ints, witnesses: Ints, budgets: list[Allowance], region: _Region
) -> tuple[Floats, Bools]:
    """Each row's M, and whether it always holds but has to be stated."""
    rows, others = dense[own], dense[witnesses]
    size = max(int(_PRODUCTS_AT_ONCE / others.size), 1)
    bounds = np.concatenate(
        [
            _pair_bounds(rows[first : first + size], others, budgets, region)
            for first in range(0, len(rows), size)
        ]
    )
    # A row holds where its copy does, whatever the allowance for rounding says.
    is_itself = own[:, None] == witnesses
    copies = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    is_copy = copies[:, None] == copies[is_itself.argmax(axis=0)]
    bounds[is_copy] = bounds[is_copy].clip(max=0)
    big_m = _quantile(bounds, budgets)
    # A witness goes only on the strength of those that stay steps, so no two rest on each other.
    remains = big_m[is_itself.argmax(axis=0)] > 0
    is_implied = _quantile(np.where(remains, bounds, np.inf), budgets) <= 0
    return big_m, (big_m <= 0) & is_itself.any(axis=1) & ~is_implied


def _quantile(bounds: Floats, budgets: list[Allowance]) -> Floats:
    """For each row, the least bound whose witness cannot be released with all the better ones."""
    order = np.argsort(bounds, axis=1)
    holds = np.logical_or.reduce([b.weights[order].cumsum(axis=1) > b.allowed for b in budgets])
    return np.where(holds, np.take_along_axis(bounds, order, axis=1), np.inf).min(axis=1)


def _pair_bounds(
    rows: Floats, witnesses: Floats, budgets: list[Allowance], region: _Region
) -> Floats:
    """By row and witness. The last column of each is its constant."""
    best = region.largest(rows, witnesses, np.ones((len(rows), len(witnesses))))[0]
    if not (is_open := _quantile(best, budgets) > 0).any():
        return best
    rows = rows[is_open]
    least, most = region.finite_multipliers(rows, witnesses)
    multipliers, found = np.ones(least.shape), best[is_open]
    for trial in range(_TRIALS):
        multipliers = multipliers.clip(least, most)
        bounds, witnessed = region.largest(rows, witnesses, multipliers)
        found = np.minimum(found, bounds)
        multipliers *= np.exp(np.sign(witnessed) * _FIRST_STEP / 2**trial)
    best[is_open] = found
    return best


@dataclass(frozen=True, eq=False)
class _Region:
    """A set that holds every feasible point: `corner + y`, with `y` in a box and some simplices.

    Attributes:
        corner: A bound of each variable.
        span: The way from there to its other bound, or 0 where there is none.
        ray: 1 or -1 for a variable that has no other bound, and 0 for the rest.
        simplices: Disjoint columns; and for each, the value of `y` at its vertex.
    """

    corner: Floats
    span: Floats
    ray: Floats
    simplices: list[tuple[Ints, Floats]]

    @staticmethod
    def of(program: Program, used: Ints) -> _Region:
        # No step may have a part in it, since steps are dropped on its strength.
        lower, upper = implied_box(replace(program, steps=Steps.empty(program.width)))
        has_lower = np.isfinite(program.lower)
        corner = np.where(has_lower, program.lower, program.upper)[used]
        span = np.where(has_lower, upper, lower)[used] - corner
        ray = np.where(np.isinf(span), np.sign(span), 0.0)
        return _Region(corner, np.where(ray == 0, span, 0.0), ray, _simplices(program, used))

    @property
    def middle(self) -> Floats:
        y = self.span / 2 + self.ray
        for columns, vertices in self.simplices:
            y[columns] = vertices / len(columns)
        return self.corner + y

    def finite_multipliers(self, rows: Floats, witnesses: Floats) -> tuple[Floats, Floats]:
        """The range in which `row - λ witness` rises along no ray, if there is one."""
        rays = np.flatnonzero(self.ray)
        own, theirs = (rows[:, rays] * self.ray[rays])[:, None], witnesses[:, rays] * self.ray[rays]
        ratios = own / np.where(theirs == 0, 1.0, theirs)
        least = np.where(theirs > 0, ratios, 0.0).max(axis=2, initial=0.0)
        most = np.where(theirs < 0, ratios, np.inf).min(axis=2, initial=np.inf)
        # Just inside, so that rounding leaves no slope towards infinity.
        return least * (1 + CANCELLED), most.clip(0) * (1 - CANCELLED)

    def largest(
        self, rows: Floats, witnesses: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats]:
        """A bound on `row - λ witness` for each pair, and the witness's value where it is met."""
        at_corner = np.r_[self.corner, 1.0]
        slopes = rows[:, None, :-1] - multipliers[:, :, None] * witnesses[:, :-1]
        witnessed = np.zeros(multipliers.shape) + witnesses @ at_corner
        value = (rows @ at_corner)[:, None] - multipliers * witnessed
        reach = np.r_[np.abs(self.corner) + np.abs(self.span), 1.0]
        in_box = np.ones(len(self.span), dtype=bool)
        for columns, vertices in self.simplices:
            in_box[columns], reach[columns] = False, reach[columns] + np.abs(vertices)
            own = slopes[:, :, columns]
            gains, theirs = own * vertices, witnesses[:, columns]
            vertex = gains.argmax(axis=2)
            gain = np.take_along_axis(gains, vertex[:, :, None], axis=2)[:, :, 0]
            change = (theirs * vertices)[np.arange(len(theirs)), vertex]
            box_gain, box_change = _over_box(own, theirs, self.span[columns])
            witnessed += np.where(gain < box_gain, change, box_change)
            value += np.minimum(gain, box_gain)
        if in_box.any():
            gain, change = _over_box(slopes, witnesses[:, :-1], self.span * in_box)
            value, witnessed = value + gain, witnessed + change
        if self.ray.any():
            value[(slopes * self.ray > 0).any(axis=2)] = np.inf
        terms = (np.abs(rows) @ reach)[:, None] + multipliers * (np.abs(witnesses) @ reach)
        return value + CANCELLED * terms, witnessed


def _over_box(slopes: Floats, witnesses: Floats, span: Floats) -> tuple[Floats, Floats]:
    """What each pair's slopes gain between 0 and `span`, and what its witness gains there."""
    gains = slopes * span
    np.maximum(gains, 0, out=gains)
    return gains @ np.ones(len(span)), np.einsum("rwj,wj->rw", np.sign(gains), witnesses * span)


def _simplices(program: Program, used: Ints) -> list[tuple[Ints, Floats]]:
    """From equalities whose terms have one sign and lower bounds, and are all in the steps."""
    ties = program.rows[program.rows.lower == program.rows.upper]
    is_open = np.isin(np.arange(program.width), used) & np.isfinite(program.lower)
    outside = np.bincount(entry_rows(ties.matrix), ~is_open[ties.matrix.indices], len(ties))
    found: list[tuple[Ints, Floats]] = []
    for row in np.flatnonzero(outside == 0)[:_MOST_SIMPLICES]:
        entries = slice(*ties.matrix.indptr[row : row + 2])
        columns, slopes = ties.matrix.indices[entries], ties.matrix.data[entries]
        terms = slopes * program.lower[columns]
        room = ties.upper[row] - terms.sum()
        is_accurate = ROUNDING * np.abs(terms).sum() < CANCELLED * abs(room)
        vertices = room / slopes
        if len(columns) and is_accurate and is_open[columns].all() and (vertices > 0).all():
            is_open[columns] = False
            found.append((used.searchsorted(columns), vertices))
    return found
