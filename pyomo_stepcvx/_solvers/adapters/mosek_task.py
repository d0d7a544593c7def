"""A standard form in a Mosek task, written in bulk, and the task's solution in the form's terms.

Each `Y` is a semidefinite ("bar") variable, which is Mosek's own primal form: as a vectorised cone
it would add a linear constraint for every entry. The other cones are affine conic constraints.
"""

from collections.abc import Callable
from typing import Any

import mosek
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, stack
from pyomo_stepcvx._solvers.adapters.integer_results import whole_bounds
from pyomo_stepcvx._solvers.conic_form.cone_blocks import LOWER_BY_COLUMNS, Kind, triangle_length
from pyomo_stepcvx._solvers.conic_form.standard_form import StandardForm

TRIANGLE = LOWER_BY_COLUMNS
LINEAR = {Kind.ZERO: mosek.boundkey.fx, Kind.NONNEGATIVE: mosek.boundkey.lo}
# For each cone: the method that makes its domain, and that domain's length for a given size.
DOMAINS: dict[Kind, tuple[Callable[..., int], Callable[[int], int]]] = {
    Kind.SECOND_ORDER: (mosek.Task.appendquadraticconedomain, int),
    Kind.SEMIDEFINITE: (mosek.Task.appendsvecpsdconedomain, triangle_length),
}
# By whether the lower and the upper bound are finite.
BOUND_KEYS = {
    (False, False): mosek.boundkey.fr,
    (True, False): mosek.boundkey.lo,
    (False, True): mosek.boundkey.up,
    (True, True): mosek.boundkey.ra,
}


class ConicTask:
    """Fills `task` with a form whose objective is linear, divided by `unit`.

    Attributes:
        scalars: The form's columns that are scalar variables, in the task's order.
        linear: Which of its rows are linear constraints. The others are in cones.
    """

    def __init__(self, task: Any, form: StandardForm, unit: float) -> None:
        self.task, self.form, self.unit = task, form, unit
        in_matrix = np.zeros(form.width, dtype=bool)
        for lift in form.lifts:
            in_matrix[lift.columns] = True
        self.scalars = np.flatnonzero(~in_matrix)
        self.linear = np.zeros(len(form.offset), dtype=bool)
        for block in form.blocks:
            self.linear[block.rows] = block.kind in LINEAR
        entries = (form.terms.values, (form.terms.rows, form.terms.columns))
        matrix = sp.csr_array(entries, (len(form.offset), form.width))
        matrix.eliminate_zeros()
        rows = Affine(matrix, form.offset)
        self._add_variables()
        self._add_objective()
        self._add_linear(rows[self.linear])
        self._add_cones(rows[~self.linear])
        self._add_steps()

    def point(self, which: Any) -> Floats:
        x = np.zeros(self.form.width)
        x[self.scalars] = self.task.getxx(which)
        for number, lift in enumerate(self.form.lifts):
            x[lift.columns] = TRIANGLE.weights(lift.size) * self.task.getbarxj(which, number)
        return x

    def multipliers(self, which: Any) -> Floats:
        z = np.zeros(len(self.linear))
        z[self.linear] = self.task.gety(which)
        if not self.linear.all():
            z[~self.linear] = self.task.getaccdotys(which)
        return z

    def _add_variables(self) -> None:
        form, task = self.form, self.task
        lower, upper = form.lower[self.scalars], form.upper[self.scalars]
        lower[: form.program.width], upper[: form.program.width] = whole_bounds(form.program)
        keys = [
            mosek.boundkey.fx if low == high else BOUND_KEYS[low > -np.inf, high < np.inf]
            for low, high in zip(lower.tolist(), upper.tolist(), strict=True)
        ]
        task.appendvars(len(keys))
        task.putvarboundslice(0, len(keys), keys, lower, upper)
        integers = _int32(np.flatnonzero(form.program.integer))
        task.putvartypelist(integers, [mosek.variabletype.type_int] * len(integers))
        task.appendbarvars([lift.size for lift in form.lifts])

    def _add_objective(self) -> None:
        cost = self.form.cost / self.unit
        self.task.putobjsense(mosek.objsense.minimize)
        self.task.putcfix(self.form.constant / self.unit)
        self.task.putcslice(0, len(self.scalars), cost[self.scalars])
        for _, *triplets in self._matrix_terms(sp.csr_array(cost[None, :])):
            self.task.putbarcblocktriplet(*triplets)

    def _add_linear(self, rows: Affine) -> None:
        keys = []
        for block in self.form.blocks:
            if block.kind in LINEAR:
                keys += [LINEAR[block.kind]] * (block.rows.stop - block.rows.start)
        self.task.appendcons(len(rows))
        self.task.putconboundslice(0, len(rows), keys, -rows.offset, -rows.offset)
        entries = rows.matrix[:, self.scalars].tocoo()
        self.task.putaijlist(_int32(entries.row), _int32(entries.col), entries.data)
        for row, *triplets in self._matrix_terms(rows.matrix):
            self.task.putbarablocktriplet(row, *triplets)

    def _add_cones(self, rows: Affine) -> None:
        cones = [
            (block.kind, size)
            for block in self.form.blocks
            if block.kind in DOMAINS
            for size in block.sizes.tolist()
        ]
        domains = {
            (kind, size): DOMAINS[kind][0](self.task, DOMAINS[kind][1](size))
            for kind, size in dict.fromkeys(cones)
        }
        self._add_expressions(rows.matrix[:, self.scalars], rows.offset)
        for row, *triplets in self._matrix_terms(rows.matrix):
            self.task.putafebarfblocktriplet(row.astype(np.int64), *triplets)
        if cones:
            self.task.appendaccsseq([domains[cone] for cone in cones], len(rows), 0, None)

    def _add_steps(self) -> None:
        """For each logical step, the disjunction `literal = 1` or `x <= 0`."""
        steps, task = self.form.program.logical_steps, self.task
        if not (count := len(steps)):
            return
        rows = stack([steps.literals.matrix, steps.x.matrix])
        first = self._add_expressions(rows, np.r_[steps.literals.offset - 1, steps.x.offset])
        expressions = first + np.arange(2 * count, dtype=np.int64).reshape(2, count).T.ravel()
        domains = [task.appendrzerodomain(1), task.appendrminusdomain(1)] * count
        task.appenddjcs(count)
        task.putdjcslice(0, count, domains, expressions, None, [1] * (2 * count), [2] * count)

    def _add_expressions(self, matrix: sp.csr_array, offset: Floats) -> int:
        """Append affine expressions, and return the index of the first."""
        first, entries = self.task.getnumafe(), matrix.tocoo()
        self.task.appendafes(len(offset))
        self.task.putafefentrylist(
            first + entries.row.astype(np.int64), _int32(entries.col), entries.data
        )
        self.task.putafegslice(first, first + len(offset), offset)
        return first

    def _matrix_terms(self, matrix: sp.csr_array) -> list[tuple[Ints, ...]]:
        """The terms in all the `Y` as one (row, matrix, k, l, value) with `k >= l`, or as none."""
        parts = []
        for number, lift in enumerate(self.form.lifts):
            entries = matrix[:, lift.columns].tocoo()
            column, row = (_int32(side[entries.col]) for side in TRIANGLE.positions(lift.size))
            values = entries.data / TRIANGLE.weights(lift.size)[entries.col]
            if len(values):
                which = np.full(len(values), number, dtype=np.int32)
                parts.append((_int32(entries.row), which, row, column, values))
        return [tuple(map(np.concatenate, zip(*parts, strict=True)))] if parts else []


def _int32(indices: Ints) -> Ints:
    """Mosek warns about, and copies, arrays of any other type."""
    return indices.astype(np.int32)
