"""Choose, for each group of rows, how to strengthen it, and build the continuous relaxation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse.linalg

from pyomo_stepcvx._formulate.flat_directions import (
    flat_directions,
    flat_parts,
    without_idle_limits,
)
from pyomo_stepcvx._formulate.groups import (
    Group,
    equalities_on,
    equality_rows,
    find_groups,
    useful_equalities,
)
from pyomo_stepcvx._formulate.hulls import Hull, inner_rows, sum_of_squares, with_hulls
from pyomo_stepcvx._formulate.lift_builder import build_lift, lifted_columns, with_lifts
from pyomo_stepcvx._formulate.squares import hulls_for
from pyomo_stepcvx._formulate.subsets import require_room_for_subsets, with_subsets
from pyomo_stepcvx._model.functions import Bools, Ints, Quadratic, no_ints
from pyomo_stepcvx._model.lift import OBJECTIVE, Lift
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED
from pyomo_stepcvx._presolve.reduction import Reduction


@dataclass(frozen=True, eq=False)
class LiftRequest:
    """A lift to build.

    Attributes:
        labels: The labels of its steps. Any that the program no longer has are passed over.
        forms: The curved parts of the program's functions that it takes over.
        order: It has every subset of at most this many rows.
        mixed_signs: Whether those may mix the two sides of two-sided rows.
        subsets: Further subsets, as labels.
    """

    labels: Ints
    forms: Mapping[int, Quadratic]
    order: int
    mixed_signs: bool = False
    subsets: Sequence[Ints] = ()

    def reduced(self, reduction: Reduction) -> "LiftRequest":
        return replace(self, forms=reduction.reduce_forms(self.forms))

    def up_to_singles(self) -> "LiftRequest":
        return replace(self, order=min(self.order, 1), subsets=())


@dataclass(frozen=True, eq=False)
class Family:
    """The subsets that a lift has in full, though at first it holds only the smallest.

    Attributes:
        request: The position of the request that the lift came from.
        order: Their largest size.
        side: Two classes of the lift's rows; a subset stays within one.
    """

    request: int
    order: int
    side: Bools


@dataclass(frozen=True, eq=False)
class Formulation:
    """A strengthened relaxation of `exact`.

    Attributes:
        exact: The mixed-integer program.
        program: The relaxation. Its first variables are those of `exact`.
        families: One for each of its lifts.
        hulls: Squares of the objective that are in hulls rather than in a lift.
        squares: The sum of those hulls' variables `t`.
        flat_steps: Positions of the rows that gain nothing on their own, for lack of curvature.
        flat_columns: The variables to blame.
    """

    exact: Program
    program: Program
    families: tuple[Family, ...] = ()
    hulls: tuple[Hull, ...] = ()
    squares: Quadratic = field(default_factory=Quadratic)
    flat_steps: Ints = field(default_factory=no_ints)
    flat_columns: Ints = field(default_factory=no_ints)


def plan(
    program: Program, order: int, mixed_signs: bool, use_hulls: bool = True
) -> tuple[list[Hull], list[LiftRequest]]:
    """Hulls where they are the whole convex hull, and a lift for every other group."""
    steps = np.flatnonzero(np.diff(program.steps.x.matrix.indptr))
    groups = find_groups(program, steps, no_ints())
    own_hulls = {
        int(group.steps[0]): hulls_for(program, group) if use_hulls else None for group in groups
    }
    relevant = np.zeros(program.width, dtype=bool)
    relevant[lifted_columns(program, steps, program.functions)] = True
    if len(equalities := useful_equalities(program, relevant)):
        groups = find_groups(program, steps, equalities)

    hulls, requests = [], []
    for group in groups:
        parts = [own_hulls[step] for step in group.steps.tolist() if step in own_hulls]
        if all(part is not None for part in parts):
            hulls += [hull for part in parts for hull in part or ()]
        else:
            labels = program.steps.label[group.steps]
            requests.append(
                LiftRequest(labels, _essential_forms(program, group), order, mixed_signs)
            )
    return hulls, requests


def strengthen(
    reduction: Reduction, declared: Sequence[LiftRequest] | None, order: int, mixed_signs: bool
) -> Formulation:
    """The `declared` lifts as they stand, or our own choice where `declared` is `None`."""
    program = reduction.program
    if declared is not None:
        return formulate(program, (), [request.reduced(reduction) for request in declared])
    return (
        formulate(program, *plan(program, order, mixed_signs))
        if order
        else formulate(program, (), ())
    )


def formulate(
    program: Program, hulls: Sequence[Hull], requests: Sequence[LiftRequest], tighten: bool = True
) -> Formulation:
    """Build them. With `tighten`, lifts also use the program's equalities and bounds."""
    mirrored = program.steps.mirrored
    lifts, families, forms = [], [], []
    flat_steps, flat_columns = [no_ints()], [no_ints()]
    for place, request in enumerate(requests):
        steps = _open_steps(program, request.labels)
        if not request.forms:
            flat_steps.append(steps[np.diff(program.steps.x.matrix.indptr)[steps] > 0])
            flat_columns.append(lifted_columns(program, steps, {}))
            continue
        lift = _build(program, steps, request, tighten)
        directions = flat_directions(lift)
        flat_rows, flat_variables = flat_parts(lift, directions)
        flat_steps.append(lift.steps[flat_rows])
        flat_columns.append(lift.columns[flat_variables])
        # In larger subsets a flat direction may cancel, so there the rows stay.
        if flat_rows.any() and request.order <= 1 and not request.subsets:
            lift = _build(program, lift.steps[~flat_rows], request, tighten)
            directions, flat_rows = flat_directions(lift), np.zeros(len(lift.steps), dtype=bool)
        lift = without_idle_limits(lift, directions)
        side = mirrored[lift.steps] & (not request.mixed_signs)
        require_room_for_subsets(np.bincount(side).tolist(), request.order, "A lift")
        singles = np.flatnonzero(~flat_rows & (request.order > 0))[:, None]
        lift = replace(lift, subsets=(singles,) if len(singles) else ())
        if request.subsets:
            lift = with_subsets(lift, _local_subsets(program, lift, request.subsets))
        if len(lift.steps):
            lifts.append(lift)
            families.append(Family(place, request.order, side))
            forms.append(request.forms)

    relaxation, squares = with_hulls(program, hulls)
    if hulls:
        taken = sum_of_squares(inner_rows(program.steps, hulls))
        relaxation = replace(relaxation, objective=_replace_squares(program, taken, squares))
    return Formulation(
        program,
        with_lifts(relaxation, lifts, forms),
        tuple(families),
        tuple(hulls),
        squares,
        np.concatenate(flat_steps),
        np.unique(np.concatenate(flat_columns)),
    )


def _open_steps(program: Program, labels: Ints) -> Ints:
    """Positions of the labelled steps, but for those whose literal is fixed at 0 or 1."""
    indicator = program.steps.indicator
    lower, upper = program.lower[indicator], program.upper[indicator]
    return np.flatnonzero(np.isin(program.steps.label, labels) & (upper > 0) & (lower < 1))


def _build(program: Program, steps: Ints, request: LiftRequest, tighten: bool) -> Lift:
    equalities = None
    if tighten and (program.rows.lower == program.rows.upper).any():
        columns = lifted_columns(program, steps, request.forms)
        equalities = equality_rows(program, equalities_on(program, columns))
    return build_lift(program, steps, request.forms, equalities, use_bounds=tighten)


def _local_subsets(program: Program, lift: Lift, subsets: Sequence[Ints]) -> list[Ints]:
    row_of = {label: row for row, label in enumerate(program.steps.label[lift.steps].tolist())}
    by_size: dict[int, list[list[int]]] = {}
    for subset in subsets:
        if rows := [row_of[label] for label in subset.tolist() if label in row_of]:
            by_size.setdefault(len(rows), []).append(rows)
    return [np.array(batch) for batch in by_size.values()]


def _replace_squares(program: Program, taken: Quadratic, squares: Quadratic) -> Quadratic:
    """The curvature cancels in theory, so it is removed outright rather than subtracted."""
    objective = program.objective
    untouched = objective.curved_part(~np.isin(objective.rows, taken.rows))
    return Quadratic.total([untouched, objective.affine_part(), taken.affine_part() * -1, squares])


def _essential_forms(program: Program, group: Group) -> Mapping[int, Quadratic]:
    """The group's forms, less a large part that the rows do not see.

    Minimising `<Q, W>` over the variables that are in no row leaves the Schur complement on the
    others, so lifting that alone gives the same bound.
    """
    if list(group.forms) != [OBJECTIVE] or len(group.equalities):
        return group.forms
    form = group.forms[OBJECTIVE]
    if len(curved := form.curved_columns) <= 40:
        return group.forms
    in_rows = np.isin(curved, lifted_columns(program, group.steps, {}))
    seen, unseen = curved[in_rows], curved[~in_rows]
    if len(unseen) <= 2 * len(seen):
        return group.forms
    matrix = form.matrix(program.width)
    inner, coupling = matrix[unseen][:, unseen].tocsc(), matrix[unseen][:, seen].toarray()
    # The ridge allows a singular block; the margin keeps what stays outside the lift convex.
    ridge = scipy.sparse.diags_array(CANCELLED * inner.diagonal())
    explained = coupling.T @ scipy.sparse.linalg.splu((inner + ridge).tocsc()).solve(coupling)
    eigenvalues, vectors = np.linalg.eigh(
        matrix[seen][:, seen].toarray() - (1 + 10 * INHERITED) * explained
    )
    complement = np.zeros((len(seen) + 1,) * 2)
    complement[1:, 1:] = (vectors * eigenvalues.clip(0)) @ vectors.T
    reduced = Quadratic.of_matrix(seen, (complement + complement.T) / 2)
    return {} if reduced.is_linear else {OBJECTIVE: reduced}
