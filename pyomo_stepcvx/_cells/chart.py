"""Coordinates in which a bounded set of boxes covers all of space.

The variables are `w = origin + basis @ v / t` with `t > 0`. Scaling `(v, t)` changes nothing, so
the faces of the cube `|v| <= 1, 0 <= t <= 1` hold every point, however far out. A row keeps its
sign when it is multiplied by `t`, and is then linear in `(v, t)`.

Boxes are tightest when the rows point evenly in all directions, and the objective's least value
on a box is simple when its squares are separate. The basis gives both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from pyomo_stepcvx._cells.cell_tolerances import EVENNESS, ROW_MARGIN, SUM_MARGIN
from pyomo_stepcvx._cells.choices import Unsuited
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Quadratic
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._tree.coordinates import Whitening, whiten

# Evening out the rows is a fixed-point iteration, which is near enough after this many rounds.
_EVENING_ROUNDS = 8
# More rows than this change neither the basis nor the origin enough to be worth their time.
_SAMPLE = 2000
_FIT_ROUNDS = 5
# The face `t = 1` reaches this many times as far as the typical row is from the origin.
_REACH = 4.0


@dataclass(frozen=True, eq=False)
class Chart:
    """The objective is at least `Σ squares u² + linear'u + constant`, where `u = v / t`.

    Attributes:
        noise: A row `a` has the slopes `a @ basis`, summed from terms as large as `|a| @ noise`.
        origin_noise: The same for `a @ origin`.
        linear_noise: The size of the terms of `linear`.
    """

    origin: Floats
    basis: Floats
    noise: Floats
    origin_noise: Floats
    squares: Floats
    linear: Floats
    linear_noise: Floats
    constant: float

    @staticmethod
    def of(
        objective: Quadratic, equalities: Affine, rows: Affine, is_hard: Bools, is_fit: bool
    ) -> Chart:
        """If `is_fit`, the rows that are not hard are residuals. Raises `Unsuited`."""
        width = rows.matrix.shape[1]
        dense, ties = rows.matrix.toarray(), equalities.matrix.toarray()
        matrix, slopes = objective.matrix(width).toarray(), objective.linear(width)
        white = whiten(matrix, slopes, ties, -equalities.offset, dense)
        if not len(white.curvature):
            raise Unsuited("its equalities leave no continuous variable free")
        directions = beyond_rounding(dense @ white.basis, np.abs(dense) @ white.noise)
        moves = directions.any(axis=1)
        turn, squares = _even_axes(_sample(directions[moves & ~is_hard]), white)
        directions, offsets = directions @ turn, rows(white.origin)
        linear, linear_terms = white.linear @ turn, np.abs(white.linear) @ np.abs(turn)
        shift = np.zeros(len(squares))
        if is_fit:
            shift = _robust_fit(directions[~is_hard], offsets[~is_hard], squares)
        hard = moves & is_hard
        shift += _nearest_point(directions[hard], (offsets + directions @ shift)[hard])
        distances = np.abs(offsets + directions @ shift)[moves & ~is_hard]
        distances /= np.linalg.norm(directions[moves & ~is_hard], axis=1)
        size = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        size *= _REACH

        # The squares are separate only to within rounding.
        squares = squares * (1 - SUM_MARGIN)
        constant = white.constant + objective.constant + squares @ shift**2 + linear @ shift
        terms = objective.magnitude(white.origin) + squares @ shift**2 + linear_terms @ abs(shift)
        basis, noise = white.basis @ turn, white.noise @ np.abs(turn)
        # The equalities mix the errors of all the variables that they tie.
        mixed = np.linalg.norm(white.origin[ties.any(axis=0)]) * ties.any(axis=0)
        return Chart(
            white.origin + basis @ shift,
            size * basis,
            size * noise,
            np.abs(white.origin) + mixed + noise @ np.abs(shift),
            size**2 * squares,
            size * (linear + 2 * squares * shift),
            size * (linear_terms + 2 * squares * np.abs(shift)),
            constant - ROW_MARGIN * terms,
        )

    @property
    def dimension(self) -> int:
        return len(self.squares)

    @property
    def least(self) -> float:
        """A value that the objective is nowhere below."""
        slopes = np.abs(self.linear) + ROW_MARGIN * self.linear_noise
        with np.errstate(divide="ignore", over="ignore"):
            savings = slopes[slopes > 0] ** 2 / (4 * self.squares[slopes > 0])
        return float(self.constant - savings.sum() * (1 + ROW_MARGIN))

    def homogeneous(self, rows: Affine) -> tuple[Floats, Floats]:
        """The rows times `t`, in `(v, t)`, and the size of each one's terms on the cube."""
        sizes = abs(rows.matrix)
        noise = sizes @ self.noise
        slopes = beyond_rounding(rows.matrix @ self.basis, noise)
        terms = noise.sum(axis=1) + sizes @ self.origin_noise + np.abs(rows.offset)
        # What is taken for zero may be as large as one margin, so the terms count double.
        return np.c_[slopes, rows(self.origin)], 2 * np.where(terms > 0, terms, 1.0)

    def ranges(self, centre: Floats, half: Floats, rows: Affine) -> tuple[Floats, Floats]:
        """The least and the greatest value of each row over a box in `(v, t)`."""
        slopes, terms = self.homogeneous(rows)
        value = slopes[:, :-1] @ centre[:-1]
        reach = np.abs(slopes[:, :-1]) @ half[:-1] + ROW_MARGIN * terms
        low, high = centre[-1] - half[-1], centre[-1] + half[-1]
        with np.errstate(divide="ignore", over="ignore"):
            least = (value - reach) / np.where(value < reach, low, high)
            most = (value + reach) / np.where(value > -reach, low, high)
        return slopes[:, -1] + least, slopes[:, -1] + most

    def point(self, homogeneous: Floats) -> Floats:
        return self.origin + self.basis @ homogeneous[:-1] / homogeneous[-1]

    def faces(self) -> tuple[Floats, Floats]:
        """The centres and half-widths of the faces of the cube. That of `t = 1` comes last."""
        count = self.dimension
        centres = np.c_[
            np.r_[np.eye(count), -np.eye(count), np.zeros((1, count))], np.ones(2 * count + 1)
        ]
        halves = 1 - np.abs(centres)
        centres[:-1, -1] = halves[:-1, -1] = 0.5
        return centres, halves


def _sample(rows: Floats) -> Floats:
    return rows[:: len(rows) // _SAMPLE + 1]


def _even_axes(directions: Floats, white: Whitening) -> tuple[Floats, Floats]:
    """Axes in which `directions` point evenly, and the objective's curvature along each.

    An axis without curvature mixes only others without, so that it stays exactly flat.
    """
    count, is_curved = len(white.curvature), white.curvature > 0
    order, flat = np.argsort(is_curved, kind="stable"), int((~is_curved).sum())
    units = np.eye(count)[:, order] / np.sqrt(np.where(is_curved, white.curvature, 1.0))[order]
    directions, axes = directions @ units, np.diag(1 / units.max(axis=0))
    for _ in range(_EVENING_ROUNDS if len(directions) else 0):
        unit = directions @ axes
        unit /= np.linalg.norm(unit, axis=1)[:, None]
        spread = count * unit.T @ unit / len(unit) + EVENNESS * (units @ axes).T @ (units @ axes)
        # The inverse of a triangle is one, so the flat axes, which come first, stay among the flat.
        axes = axes @ scipy.linalg.solve_triangular(scipy.linalg.cholesky(spread), np.eye(count))
    if flat == count:
        return units @ axes, np.zeros(count)
    # The curved part is set to an orthogonal matrix times lengths, which keeps the squares apart.
    turned, lengths, back = np.linalg.svd(axes[flat:, flat:])
    axes[:flat, flat:] = axes[:flat, flat:] @ back.T
    axes[flat:, flat:] = turned * lengths
    return units @ axes, np.r_[np.zeros(flat), lengths**2]


def _robust_fit(slopes: Floats, offsets: Floats, squares: Floats) -> Floats:
    """Least squares with the objective's ridge, reweighted so that far rows count less."""
    weights = np.ones(len(offsets))
    for _ in range(_FIT_ROUNDS):
        matrix = (slopes.T * weights) @ slopes + np.diag(squares)
        fit = -np.linalg.lstsq(matrix, (offsets * weights) @ slopes, rcond=SUM_MARGIN)[0]
        sizes = np.abs(offsets + slopes @ fit)
        weights = np.divide(np.median(sizes), sizes, out=np.ones(len(sizes)), where=sizes > 0).clip(
            max=1
        )
    return fit


def _nearest_point(slopes: Floats, offsets: Floats) -> Floats:
    """The shortest `u` with `slopes @ u + offsets <= 0`, roughly; 0 if none is found."""
    count, lengths = slopes.shape[1], np.linalg.norm(slopes, axis=1)
    distances = offsets / lengths
    if not (distances > 0).any():
        return np.zeros(count)
    nearest, farthest = np.argsort(-distances)[:_SAMPLE], distances.max()
    # Lawson and Hanson's least-distance programming, by way of nonnegative least squares.
    system = np.r_[-(slopes / lengths[:, None]).T, distances[None] / farthest][:, nearest]
    target = np.r_[np.zeros(count), 1.0]
    try:
        residual = system @ scipy.optimize.nnls(system, target)[0] - target
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(count)
    is_found = -residual[-1] > SUM_MARGIN
    return -farthest * residual[:-1] / residual[-1] if is_found else np.zeros(count)
