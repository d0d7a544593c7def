"""Build the lift of some rows, and add lifts to a program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._formulate.lift_coordinates import (
    LiftCoordinates,
    choose_coordinates,
    dense_runs,
    is_worth_sparse,
    local_matrix,
)
from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import Lift, SparseFactor
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._numerics.memory import require_memory
from pyomo_stepcvx._numerics.tolerances import ROUNDING
from pyomo_stepcvx._presolve.far_sides import near_sides

_ALL_PRODUCTS_UP_TO = 8


def lifted_columns(program: Program, steps: Ints, forms: Mapping[int, Quadratic]) -> Ints:
    """The variables of these rows and forms."""
    used = np.zeros(program.width, dtype=bool)
    used[_chosen(program, steps).x.matrix.indices] = True
    for form in forms.values():
        used[form.rows] = True
    return np.flatnonzero(used)


def build_lift(
    program: Program,
    steps: Ints,
    forms: Mapping[int, Quadratic],
    equalities: LinearRows | None = None,
    use_bounds: bool = False,
) -> Lift:
    """The order-1 lift of the rows at positions `steps`.

    `forms` are the curved parts of the program's functions that `Y` takes over. `equalities` are
    eliminated. With `use_bounds`, the lift also starts with some products of its variables' bounds.
    """
    columns = lifted_columns(program, steps, forms)
    chosen = _chosen(program, steps)
    slopes, offsets = local_matrix(chosen.x, columns), chosen.x.offset
    is_sparse = not equalities and is_worth_sparse(slopes.nnz, *slopes.shape)
    require_memory(
        8.0
        * (12 * len(columns) ** 2 + (4 * slopes.nnz if is_sparse else 2 * np.prod(slopes.shape))),
        f"The lift of {len(steps):,} rows on {len(columns):,} variables",
        "Lift fewer variables, or use order=0.",
    )
    frame = choose_coordinates(program, columns, slopes, offsets, forms, equalities)
    if is_sparse:
        kept = (np.diff(slopes.indptr) > 0) | (offsets > 0)
        factor = frame.express_sparsely(slopes if kept.all() else slopes[kept], offsets[kept])
    else:
        factor = frame.express(slopes, offsets)
        kept = _varies(factor) | (factor[:, 0] > 0)
        factor = factor if kept.all() else factor[kept]
    limits, products = _bound_products(program, frame, use_bounds)
    return Lift(
        columns=columns,
        basis=frame.basis,
        coordinates=frame.coordinates,
        steps=steps[kept],
        factor=factor,
        indicator=chosen.indicator[kept],
        negated=chosen.negated[kept],
        subsets=(np.arange(kept.sum())[:, None],) if kept.any() else (),
        forms={key: frame.form(function) for key, function in forms.items()},
        limits=limits,
        products=products,
    )


def with_lifts(
    program: Program, lifts: Sequence[Lift], forms: Sequence[Mapping[int, Quadratic]]
) -> Program:
    """The continuous program in which each lift has taken over the forms it was built with."""
    terms = {key: [function] for key, function in program.functions.items()}
    for taken in forms:
        for key, form in taken.items():
            terms[key].append(form * -1)
    remainders = {key: Quadratic.total(t) if len(t) > 1 else t[0] for key, t in terms.items()}
    return replace(program.with_functions(remainders).relaxed(), lifts=tuple(lifts))


def row_lengths(program: Program, lift: Lift) -> Floats:
    """What each row was divided by, to be of unit length in the lift."""
    x = _chosen(program, lift.steps).x
    slopes = local_matrix(x, lift.columns)
    if isinstance(lift.factor, SparseFactor):
        return np.sqrt(slopes.power(2) @ lift.basis.diagonal(1) ** 2 + x.offset**2)
    lengths = np.empty(len(x))
    for at, dense in dense_runs(slopes):
        rows = dense @ lift.basis
        rows[:, 0] += x.offset[at]
        lengths[at] = np.einsum("ij,ij->i", rows, rows)
    return np.sqrt(lengths)


def _chosen(program: Program, steps: Ints) -> Steps:
    """The steps at these positions, with no copy if that is all of them in order."""
    is_all = len(steps) == len(program.steps) and bool((steps[1:] > steps[:-1]).all())
    return program.steps if is_all else program.steps[steps]


def _varies(rows: Floats) -> np.ndarray:
    return np.einsum("ij,ij->i", rows[:, 1:], rows[:, 1:]) > ROUNDING**2


def _bound_products(
    program: Program, frame: LiftCoordinates, use_bounds: bool
) -> tuple[Floats, Ints]:
    """The bounds as functions of `(1, u)`, and the pairs of them to multiply from the start."""
    lower, upper = near_sides(program.lower[frame.columns], program.upper[frame.columns])
    bounds = np.r_[-lower, upper]
    sides = np.flatnonzero(np.isfinite(bounds) & use_bounds)
    if not len(sides):
        return np.zeros((0, frame.basis.shape[1])), np.zeros((0, 2), dtype=np.intp)
    identity = sp.eye_array(len(frame.columns), format="csr")
    limits = frame.express(sp.vstack([identity, -identity], format="csr")[sides], bounds[sides])
    varies = _varies(limits)
    variable = sides[varies] % len(frame.columns)
    first, second = np.triu_indices(len(variable), 1)
    # The secants, lower times upper bound, keep Y bounded. The others can wait until violated.
    early = (variable[first] == variable[second]) | (len(variable) <= _ALL_PRODUCTS_UP_TO)
    return limits[varies], np.c_[first[early], second[early]]
