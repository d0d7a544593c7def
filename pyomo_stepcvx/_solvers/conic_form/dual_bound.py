"""The bound that multipliers of a standard form prove, by the rule of `_numerics/domain.py`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._numerics.convexity import dense_square_root
from pyomo_stepcvx._numerics.domain import beyond_rounding, implied_box, least_on_box, most_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FLAT, NEGLIGIBLE, RESOLUTION, ROUNDING
from pyomo_stepcvx._solvers.conic_form.assembly import Terms
from pyomo_stepcvx._solvers.conic_form.cone_blocks import Block, Kind, positive_part
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm

# A slope towards a bound farther than this, in the variable's size, is removed and not charged.
_WORTH_CHARGING = 1e2
# Nearer than this, a flat direction costs the slopes too few digits to be worth a factorisation.
_FAR_OUT = 1e2
# Newton's method needs two or three steps; the rest are for multipliers that must reach zero.
_REPAIR_STEPS, _FACTORISATIONS = 20, 4
# A step that leaves more than this share of the slopes asks for a new factorisation.
_SLOW = 0.01


@dataclass(frozen=True, eq=False)
class DualBound:
    """By convexity, each feasible `y` costs at least `intercept + slopes @ y`.

    That is the Lagrangian at multipliers `z` in the dual cones, with the objective replaced by its
    tangent at `x`. Any `x` will do.
    """

    form: StandardForm
    x: Floats
    z: Floats

    @staticmethod
    def of(form: StandardForm, x: Floats, multipliers: Floats) -> DualBound:
        z = np.empty(len(multipliers))
        for block in form.blocks:
            z[block.rows] = block.onto_dual_cone(multipliers, form.triangle)
        return DualBound(form, x, z)

    @cached_property
    def _coupled(self) -> Ints:
        return self.form.program.objective.coupled_columns

    @cached_property
    def tangent(self) -> Floats:
        """`x`, less any long way along a flat direction of the squares.

        That changes no slope, but would inflate their terms until a real one passed for rounding.
        """
        objective, x = self.form.program.objective, self.x.copy()
        coupled = self._coupled
        if np.abs(x[coupled]).max(initial=0.0) > _FAR_OUT:
            root = dense_square_root(objective.matrix(len(x))[coupled][:, coupled].toarray())
            x[coupled] = np.linalg.lstsq(root, root @ x[coupled], rcond=None)[0]
        return x

    @cached_property
    def intercept(self) -> float:
        form = self.form
        curved, sides = form.program.objective.curved_part(), self.z * form.offset
        margin = ROUNDING * (curved.magnitude(self.tangent) + np.abs(sides).sum())
        return float(form.constant - curved(self.tangent) - sides.sum() - margin)

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        form, curvature = self.form, self.form.curvature
        columns = np.r_[curvature.rows, form.terms.columns]
        terms = np.r_[
            2 * curvature.values * self.tangent[curvature.columns],
            -form.terms.values * self.z[form.terms.rows],
        ]
        sums, sizes = (np.bincount(columns, t, form.width) for t in (terms, np.abs(terms)))
        return form.cost + sums, np.abs(form.cost) + sizes

    @property
    def terms(self) -> Floats:
        """The size of the terms that each slope was added up from."""
        return self._sums[1]

    @cached_property
    def slopes(self) -> Floats:
        sums, terms = self._sums
        return beyond_rounding(sums, terms.clip(max=most_rounding(self.form.program) / CANCELLED))

    @cached_property
    def leftover(self) -> Floats:
        """The part of `slopes` that neither a bound nearby nor `Y ⪰ 0` accounts for."""
        form = self.form
        side = np.where(self.slopes > 0, form.lower, form.upper)
        leftover = np.where(self.is_near(side), 0.0, self.slopes)
        for lift in form.lifts:
            slack = lift.unpack(self.slopes)
            negative = form.triangle.pack(slack - positive_part(slack))
            is_rounding = np.abs(negative).max() <= CANCELLED * self.terms[lift.columns].max()
            leftover[lift.columns] = 0.0 if is_rounding else negative
        return leftover

    def least(self, lower: Floats, upper: Floats) -> float:
        """Over this box of the program's variables. Those that the form has added are free."""
        width = self.form.program.width
        if self.leftover[width:].any():
            return -math.inf
        # Squares need not give way to their tangent, and then hold the slopes on their variables.
        objective, slopes = self.form.program.objective, self.slopes[:width].copy()
        alone = ~np.isin(objective.rows, self._coupled) & (objective.values > 0)
        at, squares, x = objective.rows[alone], objective.values[alone], self.tangent
        best = (x[at] - slopes[at] / (2 * squares)).clip(lower[at], upper[at])
        terms = np.r_[slopes[at] * best, squares * (best - x[at]) ** 2]
        slopes[at] = 0
        side = np.where(slopes > 0, lower, upper)[self._coupled]
        at = self._coupled[np.isinf(side) & (slopes[self._coupled] != 0)]
        if len(at) and _is_definite(objective.matrix(width)[self._coupled][:, self._coupled]):
            squares = FLAT * objective.matrix(width).diagonal()[at]
            terms = np.r_[terms, slopes[at] * x[at], -(slopes[at] ** 2) / (4 * squares)]
            slopes[at] = 0
        of_squares = float(terms.sum() - ROUNDING * np.abs(terms).sum())
        return self.intercept + of_squares + least_on_box(slopes, lower, upper)

    def proved(self, enough: float) -> float:
        """The best bound from multipliers near these. It stops at one that is `enough`."""
        program = self.form.program
        if (bound := self.least(program.lower, program.upper)) >= enough:
            return bound
        repaired = self._repaired()
        if (bound := max(bound, repaired.least(program.lower, program.upper))) >= enough:
            return bound
        box = implied_box(program)
        return max(bound, self.least(*box), repaired.least(*box))

    def is_near(self, side: Floats) -> Bools:
        return np.abs(side - self.x) <= _WORTH_CHARGING * (1 + np.abs(self.x))

    def _repaired(self) -> DualBound:
        """Newton's method for `leftover = 0`. Each multiplier moves in proportion to its size."""
        present, step, factorisations, last = self, None, 0, math.inf
        for _ in range(_REPAIR_STEPS):
            if not 0 < (size := np.abs(present.leftover).max(initial=0.0)) < math.inf:
                break
            if step is None or (size > _SLOW * last and factorisations < _FACTORISATIONS):
                try:
                    step, factorisations = _RepairStep(present), factorisations + 1
                except RuntimeError:  # SuperLU's word for a singular matrix.
                    break
            elif size > last / 2:
                break
            present, last = step.taken_from(present), size
        return present


class _RepairStep:
    """Moves `z` by `z ∘ (G δ)` and `x` by `-δ`, for the `δ` that takes the leftover slopes away.

    `∘` is the product of each cone's Jordan algebra, so to first order `z` stays in its cone. The
    slopes that bounds and `Y ⪰ 0` account for are multipliers too, and give way in the same manner.
    """

    def __init__(self, at: DualBound) -> None:
        form, height = at.form, len(at.z)
        # Between two bounds that are near, any slope will do.
        self._columns = columns = np.flatnonzero(~at.is_near(form.lower) | ~at.is_near(form.upper))
        held = at.slopes - at.leftover
        own = [Terms(np.arange(form.width), np.arange(form.width), np.abs(held))]
        for lift in form.lifts:
            own[0].values[lift.columns] = 0
            rows = slice(lift.columns[0], lift.columns[-1] + 1)
            matrix = Block(Kind.SEMIDEFINITE, rows, np.array([lift.size]))
            own.append(Terms(*matrix.product(held, form.triangle)))
        curvature = form.curvature
        own.append(Terms(curvature.rows, curvature.columns, 2 * curvature.values))
        inner = _matrix(Terms.joined(own), form.width, form.width)[columns][:, columns]
        rows = _matrix(form.terms, height, form.width)[:, columns]
        products = Terms.joined(
            [Terms(*block.product(at.z, form.triangle)) for block in form.blocks]
        )
        self._moves = _matrix(products, height, height) @ rows
        diagonal = inner.diagonal() + rows.multiply(self._moves).sum(axis=0)
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scale = sp.diags_array(self._scale)
        # The multipliers' moves are unknowns of their own, so that a dense row fills nothing in.
        system = sp.block_array(
            [
                [sp.eye_array(height), -self._moves @ scale],
                [scale @ rows.T, scale @ inner @ scale + RESOLUTION * sp.eye_array(len(columns))],
            ],
            format="csc",
        )
        self._factor = splu(system, diag_pivot_thresh=0, options={"SymmetricMode": True})

    def taken_from(self, at: DualBound) -> DualBound:
        height, move = len(at.z), np.zeros(len(at.x))
        target = np.r_[np.zeros(height), self._scale * at.leftover[self._columns]]
        move[self._columns] = delta = self._scale * self._factor.solve(target)[height:]
        if not np.isfinite(delta).all():
            return at
        curved = np.isin(np.arange(len(move)), at.form.curvature.rows)
        z = _snapped(at.z, (at.z != 0) * (self._moves @ delta))
        return DualBound.of(at.form, _snapped(at.x, -move * curved), z)


def _is_definite(matrix: sp.csr_array) -> bool:
    """Whether it stays so without the share `FLAT` of its diagonal, twice over for rounding."""
    lowered = sp.csc_array(matrix - 2 * FLAT * sp.diags_array(matrix.diagonal()))
    try:
        factor = splu(lowered, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())


def _snapped(values: Floats, change: Floats) -> Floats:
    """A slope with one term vanishes only if that is exactly 0, which no iteration reaches."""
    moved = values + change
    return np.where(np.abs(moved) <= NEGLIGIBLE * np.abs(values), 0.0, moved)


def _matrix(terms: Terms, height: int, width: int) -> sp.csr_array:
    return sp.csr_array((terms.values, (terms.rows, terms.columns)), (height, width))
