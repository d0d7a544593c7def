"""Where each variable lies and how far it moves, judged from the model's data alone.

The coefficients give the ratios of the units within each connected group of variables. The
distances to the model's hyperplanes give the group's radius. A variable's centre is 0, unless the
point nearest to all the hyperplanes is several units away. Only ratios of the data are used, so
the result follows any change of units.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from pyomo_stepcvx._model.functions import Bools, Floats, Ints
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE, INHERITED
from pyomo_stepcvx._numerics.units.equilibration import equilibrated
from pyomo_stepcvx._numerics.units.hyperplanes import Hyperplanes, PlaneKind
from pyomo_stepcvx._numerics.units.monomials import Monomials

# This many units is far: for the centre from 0, and for a hyperplane that is to count in full.
_FAR = 4.0
_OUT_OF_REACH = 1e4
# A slack row this many times farther than anything that pushes the variables is passed over.
_REACH = 30.0
# Where nothing else shows a size, a slack side this large is taken to mean that there is none.
_NO_LIMIT = 1e11
# A square's least point outvotes a pair of rows: a centre away from it makes the square cancel.
_SQUARE_WEIGHT = 2.0
_WIDEST_SQUARES = 10.0
_MOST_MOVES = 4
_MOST_LINKS = 20
_DENSE_UP_TO = 1_000_000


def discrete_variables(program: Program) -> Bools:
    """Integers, and indicators that have been relaxed. Their unit is 1."""
    discrete = program.integer.copy()
    discrete[program.steps.indicator] = True
    return discrete


def centres_and_units(program: Program, otherwise: float = 1.0) -> tuple[Floats, Floats]:
    """A variable of which the data say nothing gets the unit `otherwise`."""
    discrete = discrete_variables(program)
    centre, units = np.zeros(program.width), np.ones(program.width)
    # Binaries say nothing about the others, but a general integer may carry them far from 0.
    columns = np.flatnonzero(~discrete | (program.largest_values > 1))
    if not discrete.all():
        centre[columns], units[columns] = _Survey(program, columns).result(otherwise)
    return np.where(discrete, centre.round(), centre), np.where(discrete, 1.0, units)


class _Survey:
    """The search for the centres and units of the variables in `columns`."""

    def __init__(self, program: Program, columns: Ints) -> None:
        place = np.full(program.width, -1)
        place[columns] = np.arange(len(columns))
        self._lower, self._upper = program.lower[columns], program.upper[columns]
        self._terms = Monomials.of(program, place)
        planes = self._planes = Hyperplanes.of(program, place)
        in_row = ~np.isin(planes.kinds, (PlaneKind.STATIONARY, PlaneKind.BOUND))[planes.rows]
        functions, curved, roots = self._terms.roots()
        self._ratios, self._groups = equilibrated(
            np.r_[planes.scales[planes.rows[in_row]], len(planes.offsets) + functions],
            np.r_[planes.columns[in_row], curved],
            np.r_[planes.slopes[in_row], roots],
            len(columns),
        )
        self._cap_ratios(functions, curved, roots)
        self._cap_flat_ratios(np.isin(np.arange(len(columns)), curved))
        planes = self._planes = planes.chosen(self._within_reach())
        self._helpers = planes.helpers()
        self._defines = np.bincount(planes.rows, self._helpers, len(planes.offsets)) > 0
        self._lengths = planes.lengths(self._ratios)
        self._group_of = np.zeros(len(planes.offsets), dtype=np.intp)
        self._group_of[planes.rows] = self._groups[planes.columns]

    def result(self, otherwise: float) -> tuple[Floats, Floats]:
        centre = origin = np.zeros(len(self._lower))
        units = first = self._units(origin, np.full(len(origin), otherwise))
        if self._planes.single_out_the_origin():
            return origin, first
        # Hyperplanes that meet to within this meet exactly, and so say nothing of a radius.
        error = FEASIBLE * first
        for _ in range(_MOST_MOVES):
            last, centre = centre, self._nearest_point(centre, units)
            units = self._units(centre, first, error)
            if (np.abs(centre - last) <= _FAR * units).all():
                break
        if not (far := np.abs(centre) > _FAR * units).any():
            return origin, first
        # Within a group, either all move or none does.
        centre = np.where(np.isin(self._groups, self._groups[far]), centre, 0.0)
        return centre, self._units(centre, first, error * (centre != 0))

    def _cap_ratios(self, functions: Ints, columns: Ints, roots: Floats) -> None:
        """A variable that hardly moves any row is held by its square long before it does."""
        sizes = roots * self._ratios[columns]
        most = _WIDEST_SQUARES * _medians(functions, sizes, len(self._terms.constants))[functions]
        np.minimum.at(self._ratios, columns, most / roots)

    def _cap_flat_ratios(self, curved: Bools) -> None:
        """Coefficients next to zero do not let a variable swamp the rows in which it does count.

        The data cannot tell them from a huge unit, but only a unit that is too large is unsafe.
        """
        planes = self._planes
        terms = np.abs(planes.slopes) * self._ratios[planes.columns]
        others = np.bincount(planes.rows, terms * curved[planes.columns], len(planes.offsets))
        at = np.flatnonzero(~curved[planes.columns] & (others[planes.rows] > 0))
        columns, allowed = planes.columns[at], others[planes.rows[at]] / terms[at]
        counts = np.bincount(columns, minlength=len(curved))
        ranked, present = allowed[np.lexsort((allowed, columns))], counts > 0
        quartiles = ranked[(np.cumsum(counts) - counts + (counts - 1) // 8)[present]]
        self._ratios[present] *= np.minimum(_REACH * quartiles, 1)

    def _within_reach(self) -> Bools:
        """The hyperplanes that may bind. A slack one far beyond all others says nothing of size."""
        planes, count = self._planes, self._groups.max() + 1
        group = np.zeros(len(planes.offsets), dtype=np.intp)
        group[planes.rows] = self._groups[planes.columns]
        lengths = planes.lengths(self._ratios)
        distances = np.abs(planes.offsets) / np.where(lengths > 0, lengths, np.inf)
        is_slack = planes.is_one_sided & (planes.offsets < 0)
        reach, nearest = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(reach, group[~is_slack], distances[~is_slack])
        priced = self._implied(*self._terms.matching(np.full(len(self._ratios), np.nan)))
        reach = np.where(reach > 0, reach, np.nan_to_num(priced))
        # A linear cost carries its variable to the first row in its way, unless that is no limit.
        has_cost = np.isin(group, self._groups[self._terms.linear_costs()])
        stops = is_slack & (distances > 0) & (planes.kinds != PlaneKind.BOUND)
        stops &= (has_cost & (distances < _OUT_OF_REACH * reach[group])) | (reach[group] == 0)
        is_huge = np.abs(planes.offsets) >= _NO_LIMIT * planes.lengths(np.ones(len(self._ratios)))
        stops &= ~is_huge
        np.minimum.at(nearest, group[stops], distances[stops])
        reach = np.maximum(reach, np.where(np.isfinite(nearest), nearest, 0.0))[group]
        return ~is_slack | np.where(reach > 0, distances <= _REACH * reach, ~is_huge)

    def _nearest_point(self, point: Floats, units: Floats) -> Floats:
        """One step of robust least squares: a hyperplane that is far off counts for little."""
        planes, residuals = self._planes, self._planes.residuals(point)
        lengths = np.hypot(planes.lengths(units), residuals / _FAR)
        lengths[lengths == 0] = 1
        lengths[planes.kinds == PlaneKind.STATIONARY] /= _SQUARE_WEIGHT
        slopes = planes.slopes * units[planes.columns] / lengths[planes.rows]
        weights = np.sqrt(np.bincount(planes.columns, slopes**2, len(point)))
        weights[weights == 0] = 1
        shape, target = (len(residuals), len(point)), -residuals / lengths
        matrix = sp.coo_array(
            (slopes / weights[planes.columns], (planes.rows, planes.columns)), shape
        )
        if shape[0] * shape[1] <= _DENSE_UP_TO:
            dense = matrix.toarray()
            move = np.linalg.solve(dense.T @ dense + INHERITED * np.eye(len(point)), target @ dense)
        else:
            move = lsmr(matrix.tocsr(), target, atol=INHERITED, btol=INHERITED, maxiter=100)[0]
        return np.clip(point + units * move / weights, self._lower, self._upper)

    def _units(self, point: Floats, otherwise: Floats, error: Floats | None = None) -> Floats:
        """The units as seen from `point`, which is known to within `error`."""
        planes, residuals = self._planes, self._planes.residuals(point)
        noise = CANCELLED * planes.magnitudes(point) + (
            0 if error is None else planes.lengths(error)
        )
        residuals[np.abs(residuals) <= noise] = 0
        # An equality only shows how far the variables must go, and a bound may be far too loose.
        radii = self._radii(np.abs(residuals) * (planes.kinds <= PlaneKind.INEQUALITY))
        violations = planes.violations(residuals)
        # An equality that is out of reach of the others is met by its helper alone.
        usual = np.fmax(radii, self._radii(violations))[self._group_of] * self._lengths
        is_left = self._defines & (violations > _OUT_OF_REACH * usual)
        np.fmax.at(radii, *self._distances(violations * ~is_left))
        for _ in range(_MOST_LINKS):
            if not (unknown := np.isnan(radii)).any():
                break
            units = radii[self._groups] * self._ratios
            guesses = (
                self._implied(*self._terms.matching(units)),
                self._radii(np.abs(residuals) + planes.spans),
                self._implied(*self._terms.seed(units if otherwise.any() else self._ratios)),
            )
            if (found := next((g for g in guesses if (g[unknown] > 0).any()), None)) is None:
                break
            radii[unknown] = found[unknown]
        units = radii[self._groups] * self._ratios
        rows, columns, slopes = (
            part[self._helpers] for part in (planes.rows, planes.columns, planes.slopes)
        )
        np.fmax.at(units, columns, violations[rows] / np.abs(slopes))
        units = self._terms.above_their_squares(np.where(np.isnan(units), otherwise, units))
        room = self._upper - self._lower
        # Bounds that differ only by rounding fix a variable, and say nothing of its unit.
        is_fixed = room <= INHERITED * np.abs(np.clip(0, self._lower, self._upper))
        return np.where(is_fixed, units, np.minimum(units, room))

    def _distances(self, values: Floats) -> tuple[Ints, Floats]:
        """The group of each hyperplane that has a value, and how far that takes its variables."""
        chosen = (values > 0) & (self._lengths > 0)
        return self._group_of[chosen], values[chosen] / self._lengths[chosen]

    def _radii(self, values: Floats) -> Floats:
        return _medians(*self._distances(values), self._groups.max() + 1)

    def _implied(self, columns: Ints, units: Floats) -> Floats:
        radii = units / self._ratios[columns]
        return _medians(self._groups[columns], radii, self._groups.max() + 1)


def _medians(groups: Ints, values: Floats, count: int) -> Floats:
    """For each of `count` groups, in orders of magnitude; NaN for one without values."""
    counts = np.bincount(groups, minlength=count)
    medians, present = np.full(count, np.nan), counts > 0
    ranked, starts = values[np.lexsort((values, groups))], np.cumsum(counts) - counts
    low, high = (ranked[(starts + at)[present]] for at in ((counts - 1) // 2, counts // 2))
    medians[present] = np.sqrt(low) * np.sqrt(high)
    return medians
