"""Build the lift of some rows, and add lifts to a program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_stepcvx._formulate.lift_coordinates import (
    LiftCoordinates,
    choose_coordinates,
    local_slopes,
)
from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.memory import require_memory
from pyomo_stepcvx._numerics.tolerances import ROUNDING

_ALL_PRODUCTS_UP_TO = 8


def lifted_columns(program: Program, steps: Ints, forms: Mapping[int, Quadratic]) -> Ints:
    """The variables of these rows and forms."""
    used = np.unique(program.steps.x.matrix[steps].indices)
    return np.unique(np.concatenate([used, *(form.rows for form in forms.values())]))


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
    require_memory(
        8.0 * len(columns) * (12 * len(columns) + 4 * len(steps)),
        f"The lift of {len(steps):,} rows on {len(columns):,} variables",
        "Lift fewer variables, or use order=0.",
    )
    chosen = program.steps if len(steps) == len(program.steps) else program.steps[steps]
    slopes = local_slopes(chosen.x, columns)
    frame = choose_coordinates(program, columns, slopes, chosen.x.offset, forms, equalities)
    factor = frame.express(slopes, chosen.x.offset)
    kept = _varies(factor) | (factor[:, 0] > 0)
    limits, products = _bound_products(program, frame, use_bounds)
    return Lift(
        columns=columns,
        basis=frame.basis,
        coordinates=frame.coordinates,
        steps=steps[kept],
        factor=factor[kept],
        indicator=chosen.indicator[kept],
        negated=chosen.negated[kept],
        subsets=(np.arange(kept.sum())[:, None],) if kept.any() else (),
        forms={key: frame.basis.T @ f.dense(columns) @ frame.basis for key, f in forms.items()},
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


def _varies(rows: Floats) -> np.ndarray:
    return np.einsum("ij,ij->i", rows[:, 1:], rows[:, 1:]) > ROUNDING**2


def _bound_products(
    program: Program, frame: LiftCoordinates, use_bounds: bool
) -> tuple[Floats, Ints]:
    """The bounds as functions of `(1, u)`, and the pairs of them to multiply from the start."""
    bounds = np.r_[-program.lower[frame.columns], program.upper[frame.columns]]
    sides = np.flatnonzero(np.isfinite(bounds) & use_bounds)
    if not len(sides):
        return np.zeros((0, frame.basis.shape[1])), np.zeros((0, 2), dtype=np.intp)
    identity = np.eye(len(frame.columns))
    limits = frame.express(np.r_[identity, -identity][sides], bounds[sides])
    varies = _varies(limits)
    variable = sides[varies] % len(frame.columns)
    first, second = np.triu_indices(len(variable), 1)
    # The secants, lower times upper bound, keep Y bounded. The others can wait until violated.
    early = (variable[first] == variable[second]) | (len(variable) <= _ALL_PRODUCTS_UP_TO)
    return limits[varies], np.c_[first[early], second[early]]
