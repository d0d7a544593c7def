"""A standard form, or its dual, in a Mosek task, and the task's solution in the form's terms.

Mosek factors a matrix that is dense on all the constraints that involve one semidefinite variable,
and does not dualise such problems itself. In the form, those constraints are two for each lifted
row. In its dual they are one for each entry of `Y`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import mosek
import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, no_ints, stack
from pyomo_stepcvx._solvers.adapters.integer_results import whole_bounds
from pyomo_stepcvx._solvers.conic_form.cone_blocks import LOWER_BY_COLUMNS, Kind, triangle_length
from pyomo_stepcvx._solvers.conic_form.conic_problem import ConicProblem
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
# Mosek takes a bound of this size for no bound, and refuses a larger cost.
_INFINITY = 1e16


class ConicTask:
    """Fills `task` with a form whose objective is linear, divided by `unit`; or with its dual.

    Attributes:
        problem: What the task holds.
        scalars: The problem's columns that are scalar variables, in the task's order.
        linear: Which of its rows are linear constraints. The others are in cones.
    """

    def __init__(self, task: Any, form: StandardForm, unit: float, is_dual: bool = False) -> None:
        self.task, self.form, self.unit, self.is_dual = task, form, unit, is_dual
        lower, upper, own = form.lower.copy(), form.upper.copy(), form.program.width
        lower[:own], upper[:own] = whole_bounds(form.program)
        problem = replace(ConicProblem.of(form, unit), lower=lower, upper=upper)
        problem = self.problem = _dual(problem) if is_dual else problem
        self._entries = _MatrixEntries(problem)
        self.scalars = np.delete(np.arange(len(problem.cost)), self._entries.columns)
        self.linear = np.zeros(len(problem.rows), dtype=bool)
        for block in problem.blocks:
            self.linear[block.rows] = block.kind in LINEAR
        self._add_variables()
        self._add_objective()
        self._add_linear(problem.rows[self.linear])
        self._add_cones(problem.rows[~self.linear])
        self._add_steps()

    def point(self, which: Any) -> Floats:
        """The form's variables."""
        return (self._row_duals if self.is_dual else self._values)(which)[: self.form.width]

    def multipliers(self, which: Any) -> Floats:
        """Those of the form's rows."""
        return (self._values if self.is_dual else self._row_duals)(which)[: len(self.form.offset)]

    def _values(self, which: Any) -> Floats:
        x, entries = np.zeros(len(self.problem.cost)), self._entries
        x[self.scalars] = self.task.getxx(which)
        if count := len(self.problem.matrices):
            stored = self.task.getbarxslice(which, 0, count, len(entries.columns))
            x[entries.columns] = entries.weights * stored
        return x

    def _row_duals(self, which: Any) -> Floats:
        z = np.zeros(len(self.linear))
        z[self.linear] = self.task.gety(which)
        if not self.linear.all():
            z[~self.linear] = self.task.getaccdotys(which)
        return z

    def _add_variables(self) -> None:
        problem, task = self.problem, self.task
        lower, upper = problem.lower[self.scalars], problem.upper[self.scalars]
        keys = [
            mosek.boundkey.fx if low == high else BOUND_KEYS[low > -np.inf, high < np.inf]
            for low, high in zip(lower.tolist(), upper.tolist(), strict=True)
        ]
        task.appendvars(len(keys))
        task.putvarboundslice(0, len(keys), keys, lower, upper)
        integers = _int32(np.flatnonzero(self.form.program.integer))
        task.putvartypelist(integers, [mosek.variabletype.type_int] * len(integers))
        task.appendbarvars([order for order, _ in problem.matrices])

    def _add_objective(self) -> None:
        cost = self.problem.cost
        self.task.putobjsense(mosek.objsense.minimize)
        self.task.putcfix(self.problem.constant)
        self.task.putcslice(0, len(self.scalars), cost[self.scalars])
        rows, *triplets = self._entries.terms(sp.csr_array(cost[None, :]))
        if len(rows):
            self.task.putbarcblocktriplet(*triplets)

    def _add_linear(self, rows: Affine) -> None:
        keys = []
        for block in self.problem.blocks:
            if block.kind in LINEAR:
                keys += [LINEAR[block.kind]] * (block.rows.stop - block.rows.start)
        self.task.appendcons(len(rows))
        self.task.putconboundslice(0, len(rows), keys, -rows.offset, -rows.offset)
        entries = rows.matrix[:, self.scalars].tocoo()
        self.task.putaijlist(_int32(entries.row), _int32(entries.col), entries.data)
        at, *triplets = self._entries.terms(rows.matrix)
        if len(at):
            self.task.putbarablocktriplet(at, *triplets)

    def _add_cones(self, rows: Affine) -> None:
        cones = [
            (block.kind, size)
            for block in self.problem.blocks
            if block.kind in DOMAINS
            for size in block.sizes.tolist()
        ]
        domains = {
            (kind, size): DOMAINS[kind][0](self.task, DOMAINS[kind][1](size))
            for kind, size in dict.fromkeys(cones)
        }
        self._add_expressions(rows.matrix[:, self.scalars], rows.offset)
        at, *triplets = self._entries.terms(rows.matrix)
        if len(at):
            self.task.putafebarfblocktriplet(at.astype(np.int64), *triplets)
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


def _dual(problem: ConicProblem) -> ConicProblem:
    """A side that Mosek would drop from the problem is a cost here. Its multiplier is held at 0."""
    dual = problem.dual()
    is_slack = (dual.cost >= _INFINITY) & (dual.lower == 0)
    cost, upper = np.where(is_slack, 0.0, dual.cost), np.where(is_slack, 0.0, dual.upper)
    return replace(dual, cost=cost, upper=upper)


class _MatrixEntries:
    """The columns that are entries of semidefinite ("bar") variables, in Mosek's order."""

    def __init__(self, problem: ConicProblem) -> None:
        orders = [order for order, _ in problem.matrices]
        triangles = {order: np.array(TRIANGLE.positions(order)) for order in set(orders)}
        self.columns = np.concatenate([no_ints(), *(own for _, own in problem.matrices)])
        self._matrix = np.arange(len(orders)).repeat([triangle_length(n) for n in orders])
        places = [np.zeros((2, 0), int), *(triangles[order] for order in orders)]
        self._column, self._row = np.hstack(places)
        self.weights = np.where(self._row == self._column, 1.0, np.sqrt(2))

    def terms(self, rows: sp.csr_array) -> tuple[Any, ...]:
        """The terms of `rows` in the matrices, as (row, matrix, k, l, value) with `k >= l`."""
        terms = rows[:, self.columns].tocoo()
        places = (place[terms.col] for place in (self._matrix, self._row, self._column))
        return (*map(_int32, (terms.row, *places)), terms.data / self.weights[terms.col])


def _int32(indices: Ints) -> Ints:
    """Mosek warns about, and copies, arrays of any other type."""
    return indices.astype(np.int32)
