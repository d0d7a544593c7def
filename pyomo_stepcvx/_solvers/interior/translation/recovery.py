"""From a solution of the factored form back to the program's variables and multipliers."""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats, no_floats
from pyomo_stepcvx._model.solution import Duals, LiftDuals, Solution, Status
from pyomo_stepcvx._solvers.interior.method import Checkpoint, InteriorPoint
from pyomo_stepcvx._solvers.interior.multipliers import Multipliers
from pyomo_stepcvx._solvers.interior.translation.linear_rows import big_m_positions
from pyomo_stepcvx._solvers.interior.translation.to_factored import Translation


def solution_of(translation: Translation, method: InteriorPoint, status: Status) -> Solution:
    """The outcome of a run of the method that ended with `status`."""
    if status == Status.INFEASIBLE:
        return Solution(status, "native", checked=True)
    bound = method.bound if math.isfinite(method.bound) else None
    if status == Status.OPTIMAL and method.best:
        return _optimum(translation, method.best, bound)
    notes = (f"The native solver stopped: {method.reason}.",) if status == Status.FAILED else ()
    checked, at_limit = bound is not None, status == Status.FAILED and method.is_at_limit
    return Solution(status, "native", bound=bound, notes=notes, checked=checked, at_limit=at_limit)


def _optimum(translation: Translation, best: Checkpoint, bound: float | None) -> Solution:
    form, lift = translation.form, translation.lift
    matrix = best.point.matrix / best.point.matrix[0, 0]
    point = np.empty(translation.program.width)
    point[lift.columns] = lift.basis @ matrix[0]
    scalars = best.point.xi[form.scalars]
    point[translation.scalars] = np.clip(scalars, translation.lower, translation.upper)
    objective = form.value(matrix, best.point.xi)
    return Solution(
        Status.OPTIMAL,
        "native",
        point,
        objective,
        bound=None if bound is None else min(bound, objective),
        matrices=(matrix,),
        duals=_duals(translation, best.multipliers),
        checked=bound is not None,
        estimate=None if best.estimate is None else min(best.estimate, objective),
    )


def _duals(translation: Translation, multipliers: Multipliers) -> Duals:
    program, form, lift = translation.program, translation.form, translation.lift
    y, z = multipliers.y, multipliers.z
    row_count = len(program.rows) + int(np.isfinite(program.steps.big_m).sum())
    duals = np.zeros(row_count + program.width)
    duals[translation.rows.source] = y[translation.row_places]
    reduced = (form.cost - multipliers.on_xi)[form.scalars]

    caps = np.zeros(len(lift.steps))
    caps[form.capped] = z[form.caps]
    stated = translation.has_big_m
    duals[big_m_positions(program)[lift.steps[stated]]] = -(caps / translation.lengths)[stated]
    blocks = {f.size: f.matrices(z).transpose(2, 0, 1).copy() for f in form.families}
    implied = translation.never & ~stated
    if implied.any():
        added = _move_into_cones(blocks[1], caps * implied)
        reduced -= np.bincount(form.indicator, form.sign * added, len(reduced))
    of_scalar_rows = duals[translation.scalar_rows]
    translation.forced.price(of_scalar_rows, reduced)
    duals[translation.scalar_rows] = of_scalar_rows
    duals[row_count + translation.scalars] = reduced

    subsets = tuple(
        blocks[size] if count else np.zeros((0, size + 1, size + 1))
        for count, size in (batch.shape for batch in lift.subsets)
    )
    lifted = LiftDuals(subsets, y[translation.products])
    quadratics = -y[translation.quadratics]
    return Duals(duals[:row_count], duals[row_count:], quadratics, no_floats(), (lifted,))


def _move_into_cones(blocks: Floats, caps: Floats) -> Floats:
    """Hand each multiplier of `x <= 0` to the cone that implies it, and return the rise in `α`.

    That cone's literal is 0, so a large `α` costs nothing.
    """
    blocks[:, 0, 1] = blocks[:, 1, 0] = blocks[:, 0, 1] - caps / 2
    needed = blocks[:, 0, 1] ** 2 / np.maximum(blocks[:, 1, 1], np.finfo(float).tiny ** 0.5)
    added = np.maximum(needed - blocks[:, 0, 0], 0) * (caps > 0)
    blocks[:, 0, 0] += added
    return added
