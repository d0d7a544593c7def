"""The evidence for "unbounded": a direction that keeps a point feasible and lowers its cost."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Quadratic, entry_rows
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.convexity import square_root
from pyomo_stepcvx._numerics.domain import beyond_rounding, least_on_box
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED, NEARLY_FEASIBLE, RELAXED
from pyomo_stepcvx._solvers.adapters import clarabel
from pyomo_stepcvx._solvers.options import Options

_PROJECTIONS, _MOST_AXES = 3, 5


def has_ray(program: Program, point: Floats, clock: Clock) -> bool:
    """Whether the objective falls without limit from this feasible point, at its integers.

    Every constraint must hold along the ray to within the rounding error of its own sum.
    """
    steps, cone = program.steps, _recession_cone(program)
    is_enforced = steps.literals(point) <= RELAXED
    held = LinearRows.nonpositive(_linear(steps.x[is_enforced & _constrains(program)]))
    cone = replace(cone, rows=LinearRows.stack([held, cone.rows]))
    if _free_axes(cone).any():
        return True
    direction = clarabel.solve(cone, Options(time_limit=clock.remaining)).point
    return direction is not None and _is_within(cone, _on_its_face(cone, direction))


def has_axis_ray(program: Program) -> bool:
    """Whether one variable alone lowers the objective without limit, from any feasible point."""
    return any(not stops.any() for stops in _steps_in_the_way(program))


def releases_for_a_ray(program: Program, point: Floats) -> Iterator[Floats]:
    """The point, each time with those steps released that keep one variable from such a ray."""
    steps = program.steps
    for stops in islice(_steps_in_the_way(program), _MOST_AXES):
        released = point[: program.width].copy()
        released[steps.indicator[stops]] = ~steps.negated[stops]
        yield released


def _steps_in_the_way(program: Program) -> Iterator[Bools]:
    """For each variable that nothing else stops from lowering the objective without limit."""
    costs = program.objective.linear(program.width)
    flat_costs = np.where(np.isin(np.arange(len(costs)), program.objective.rows), 0.0, costs)
    if not program.lifts and least_on_box(flat_costs, program.lower, program.upper) == -np.inf:
        for axis in np.flatnonzero(_free_axes(_recession_cone(program))):
            yield program.steps.x.matrix[:, [axis]].toarray()[:, 0] * costs[axis] < 0


def _free_axes(cone: Program) -> Bools:
    rows, descent = cone.rows, cone.rows.matrix[[-1]].toarray()[0]
    is_free = np.where(descent < 0, cone.upper > 0, (descent > 0) & (cone.lower < 0))
    changes, row = -rows.matrix.data * descent[rows.matrix.indices], entry_rows(rows.matrix)
    is_stopped = np.isfinite(np.where(changes > 0, rows.upper[row], rows.lower[row]))
    is_free[rows.matrix.indices[is_stopped & (changes != 0)]] = False
    is_free[cone.cones.entries.matrix.indices] = False
    return is_free


def with_a_ray(program: Program) -> Program:
    """The constraints on a point, followed by those on a ray from it with the same indicators."""
    cone, width, steps = _recession_cone(program), program.width, program.logical_steps
    both, later = program.with_variables(cone.lower, cone.upper), np.arange(width, 2 * width)
    moved = Affine.variables(later, 2 * width)
    rows = LinearRows.between(cone.rows.lower, cone.rows.body.after(moved), cone.rows.upper)
    return replace(
        both,
        rows=LinearRows.stack([both.rows, rows]),
        cones=Cones.stack([both.cones, Cones(cone.cones.entries.after(moved), cone.cones.sizes)]),
        steps=Steps.stack([both.steps, replace(steps, x=_linear(steps.x).after(moved))]),
    )


def _constrains(program: Program) -> Bools:
    """The steps that hold where their literal is 0, even without an M."""
    constrains = program.integer[program.steps.indicator]
    for lift in program.lifts:
        constrains[lift.steps] = True
    return constrains


def _linear(rows: Affine) -> Affine:
    return Affine(rows.matrix, np.zeros(len(rows)))


def _homogeneous(sides: Floats) -> Floats:
    return np.where(np.isfinite(sides), 0.0, sides)


def _recession_cone(program: Program) -> Program:
    """The directions that no bound, row, cone or curvature stops. The last row is the descent."""
    width, rows = program.width, program.all_rows
    parts = [LinearRows(rows.matrix, _homogeneous(rows.lower), _homogeneous(rows.upper))]
    lower, upper, slopes = _homogeneous(program.lower), _homogeneous(program.upper), []
    for key, own in program.functions.items():
        lifted = [lift.as_function(lift.forms[key]) for lift in program.lifts if key in lift.forms]
        function = Quadratic.total([own, *lifted])
        root = square_root(function, width)
        parts.append(LinearRows(root, *np.zeros((2, root.shape[0]))))
        squared = root[np.diff(root.indptr) == 1].indices
        lower[squared] = upper[squared] = 0
        slopes.append(sp.csr_array(function.linear(width)[None]))
    moving = sp.diags_array(1.0 * (lower < upper))
    limits = np.r_[np.zeros(len(program.quadratics)), -1.0]
    parts.append(LinearRows(sp.vstack(slopes[::-1], format="csr"), limits - np.inf, limits))
    every = LinearRows.stack(parts)
    body = Affine(sp.csr_array(every.matrix @ moving), np.zeros(len(every)))
    lengths = np.sqrt(body.matrix.power(2).sum(axis=1))
    every = replace(every, matrix=body.scaled(1 / np.where(lengths > 0, lengths, 1.0)).matrix)
    cones = Cones(_linear(program.cones.entries), program.cones.sizes)
    return replace(Program.free(width), lower=lower, upper=upper, rows=every, cones=cones)


def _on_its_face(cone: Program, direction: Floats) -> Floats:
    """A solver's direction, moved so that what it nearly leaves at 0 is 0 but for rounding."""
    size, rows = np.abs(direction).max(), cone.rows[np.arange(len(cone.rows) - 1)]
    direction = np.where(np.abs(direction) <= RELAXED * size, 0.0, direction)
    entries, values = cone.cones.entries, rows.body(direction)
    is_tight = (np.abs(values) <= RELAXED * size) & (np.minimum(-rows.lower, rows.upper) == 0)
    # At the edge of a cone, an error of ε in `t r` lets `w` reach √ε.
    at_zero = np.abs(entries(direction)) <= NEARLY_FEASIBLE * size
    support = np.flatnonzero(direction)
    tight = sp.vstack([rows.matrix[is_tight], entries.matrix[at_zero]], format="csr")[:, support]
    for _ in range(_PROJECTIONS if tight.nnz else 0):
        before = direction[support]
        after = before - lsqr(tight, tight @ before, atol=CANCELLED, btol=INHERITED)[0]
        direction[support] = np.where(np.abs(after) <= INHERITED * size, 0.0, after)
    return direction


def _is_within(cone: Program, direction: Floats) -> bool:
    rows, cones = cone.rows, cone.cones
    values, entries = (
        beyond_rounding(part(direction), part.magnitude(direction))
        for part in (rows.body, cones.entries)
    )
    t, r = entries[cones.starts], entries[cones.starts + 1]
    entries[cones.starts] = entries[cones.starts + 1] = 0
    squares = np.bincount(np.repeat(np.arange(len(cones)), cones.sizes), entries**2, len(cones))
    return bool(
        ((cone.lower <= direction) & (direction <= cone.upper)).all()
        and ((rows.lower <= values) & (values <= rows.upper.clip(0))).all()
        and values[-1] < 0
        and ((np.minimum(t, r) >= 0) & (squares <= t * r * (1 + CANCELLED))).all()
    )
