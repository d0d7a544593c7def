"""Find a convex form for the objective and for each constraint, or say why there is none."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pyomo_stepcvx._blocks.terms import Name
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._numerics.convexity import is_convex, is_nonnegative
from pyomo_stepcvx._numerics.graph import component_labels, positions_by_label
from pyomo_stepcvx._numerics.tolerances import FEASIBLE
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, affine, shifted
from pyomo_stepcvx._read.declared import parse_with_sums
from pyomo_stepcvx._read.nonconvex_forms import as_cone, as_product
from pyomo_stepcvx._read.nonlinear_terms import Lifted, TermReader, magnitude
from pyomo_stepcvx._read.parsed_model import Origin
from pyomo_stepcvx._read.spellings.binary_products import BinaryProducts
from pyomo_stepcvx._read.spellings.definitions import Definitions
from pyomo_stepcvx._read.spellings.rounded_matrices import Repair

Sides = tuple[float, Any, float]
"""A lower limit, an expression and an upper limit."""


class RowReader:
    """Adds constraints to the builder.

    Attributes:
        forms: For the id of each lift, what came through its `linearize` in each function.
        repairs: Of the matrices that are convex but for rounding.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        terms: TermReader,
        products: BinaryProducts,
        definitions: Definitions,
    ) -> None:
        self.forms: dict[int, dict[int, list[Quadratic]]] = {}
        self.repairs = list[Repair]()
        self._builder, self._terms = builder, terms
        self._products, self._definitions = products, definitions

    def objective(self, objective: Any, sense: int) -> Quadratic:
        name = partial(_name, "Objective", objective)
        parsed = parse_with_sums(objective.expr, name, self._builder.columns)
        function, lifted = self._terms.function(*parsed, name, objective, sense)
        self._check_norms(function * sense, name)
        for form in self._equal_forms(function, objective, sense):
            if _is_convex(form, lifted, sense):
                self._record(OBJECTIVE, lifted, sense)
                return form * sense
        if not lifted and (repaired := self._repaired(form * sense, name(), objective, True)):
            return repaired
        shape = "convex to be minimised" if sense > 0 else "concave to be maximised"
        raise ModelError(
            f"{name()} is a nonconvex quadratic, in {self._names(form * sense)}. It must be "
            f"{shape}: check its signs, and that its matrix is positive semidefinite."
        )

    def constraint(
        self, source: Any, sides: Sides, when: Literal | None = None, kind: str = "disjunction"
    ) -> None:
        """Require the sides wherever `when` is 1, in steps of this `kind`; or else everywhere."""
        name, (lower, body, upper) = partial(_name, "Constraint", source), sides
        repn, priced = parse_with_sums(body, name, self._builder.columns)
        if priced is None and repn.is_constant():
            nearest = min(max(repn.constant, lower), upper)
            # Fixed values hold a row only to within rounding, or a solver's tolerance.
            if abs(nearest - repn.constant) <= FEASIBLE * magnitude(body):
                repn.constant = nearest
        if when is None and priced is None and self._terms.is_plainly_linear(repn):
            self._builder.add_parsed_row(lower, repn, upper, source)
            return
        function, lifted = self._terms.function(repn, priced, name, source)
        limits = {sign: end for sign, end in ((1, upper), (-1, lower)) if math.isfinite(end)}
        can_define = lower == upper and when is None
        norms = self._norms_among(function.linear_columns)
        if can_define:
            for column in norms:
                self._definitions.add_norm(column, self._terms.norms[column][1], source)
        elif norms:
            for sign in limits:
                self._check_norms(function * sign, name)
        if when is not None and (norms or not function.is_linear):
            self._builder.saw("nonlinear rows under a condition", source)

        for form in self._equal_forms(function, source):
            if when is None and form.is_linear and not lifted:
                self._builder.add_row(lower, form, upper, source)
                return
            adders = {
                sign: self._adder(shifted(form, -end), lifted, Origin(kind, source, sign), when)
                for sign, end in limits.items()
            }
            failed = [sign for sign, adder in adders.items() if adder is None]
            if can_define and len(failed) == 1 and self._is_cost(form, lifted, -failed[0]):
                refusal = (
                    f"{name()} is a nonconvex quadratic, in {self._names(form * failed[0])}: an "
                    "equality is taken only if it defines a cost, which nothing in the model gains "
                    "from raising. If the variable may exceed the quadratic, write t >= q."
                )
                self._definitions.add_equality(len(self._builder.quadratics), refusal, source)
            elif failed:
                continue
            for adder in filter(None, adders.values()):
                adder()
            return
        if len(limits) == 1 and not lifted:
            sign, q = failed[0], shifted(form, -limits[failed[0]]) * failed[0]
            if repaired := self._repaired(q, name(), source, False):
                self._add_convex(repaired, lifted, Origin(kind, source, sign), when)
                return
        fix = (
            "give the variables on the right of a cone lower bounds of 0; or declare the indicator "
            "in a product Binary"
            if when is None
            else "and write a cone there as sqrt(sum of squares) <= t"
        )
        raise ModelError(
            f"{name()} is a nonconvex quadratic, in {self._names(form * failed[0])}. Keep a convex "
            f"quadratic on the smaller side of an inequality; {fix}."
        )

    def _repaired(
        self, q: Quadratic, name: str, source: Any, in_objective: bool
    ) -> Quadratic | None:
        if (repair := Repair.of(q, name, in_objective)) is None:
            return None
        self._builder.saw("a matrix that is semidefinite only to within rounding", source)
        self.repairs.append(repair)
        return Quadratic.total([q, repair.added])

    def _equal_forms(self, function: Quadratic, source: Any, sense: int = 0) -> Iterator[Quadratic]:
        """The function, and then with more and more of its products in variables of their own."""
        yield function
        without_binaries = partial(self._products.without_binaries, sense=sense)
        for rewrite in (self._products.without_pairs, without_binaries):
            if (rewritten := rewrite(function, source)) is not None:
                yield (function := rewritten)

    def _adder(
        self, function: Quadratic, lifted: Lifted, origin: Origin, when: Literal | None
    ) -> Callable[[], None] | None:
        """What will add `origin.sign * function <= 0`, or `None` if it has no convex form."""
        q, columns = function * origin.sign, self._builder.columns
        if _is_convex(function, lifted, origin.sign):
            return partial(self._add_convex, q, lifted, origin, when)
        if not lifted and when is None:
            if product := as_product(q, columns):
                return partial(self._add_product, *product, origin)
            if cone := as_cone(q, columns):
                return partial(self._add_cone, cone, origin)
        return (lambda: None) if is_nonnegative(q * -1) else None

    def _add_convex(
        self, q: Quadratic, lifted: Lifted, origin: Origin, when: Literal | None
    ) -> None:
        builder, source, sign = self._builder, origin.component, origin.sign
        if q.is_linear and when is not None:
            builder.add_step(q, when, origin)
        elif q.is_linear:
            lower, upper = (-math.inf, 0.0) if sign > 0 else (0.0, math.inf)
            builder.add_row(lower, q * sign, upper, source)
        else:
            if when is not None:
                excess = affine({builder.columns.add_auxiliary(0.0, self._largest(q)): 1.0})
                builder.add_step(excess, when, origin)
                q = Quadratic.total([q, excess * -1])
            self._record(len(builder.quadratics), lifted, sign)
            builder.quadratics.append(q)
            builder.quadratic_sources.append((source, sign))

    def _add_product(self, z: int, at_zero: Quadratic, at_one: Quadratic, origin: Origin) -> None:
        for when, row in ((~Literal(z), at_zero), (Literal(z), at_one)):
            if len(row.linear_columns) or row.constant > 0:
                self._builder.add_step(row, when, Origin("product", origin.component, origin.sign))

    def _add_cone(self, cone: Any, origin: Origin) -> None:
        self._builder.cones.append(cone)
        self._builder.cone_sources.append((origin.component, origin.sign))

    def _record(self, key: int, lifted: Lifted, sign: int) -> None:
        for block, form in lifted:
            self.forms.setdefault(id(block), {}).setdefault(key, []).append(form * sign)

    def _is_cost(self, function: Quadratic, lifted: Lifted, sign: int) -> bool:
        """Whether it is convex, with curvature that no rewriting of binaries would remove."""
        squared = function.rows[function.rows == function.columns].tolist()
        return not all(map(self._builder.is_binary, squared)) and _is_convex(function, lifted, sign)

    def _norms_among(self, columns: Ints) -> list[int]:
        norms = self._terms.norms
        return [column for column in columns.tolist() if column in norms] if norms else []

    def _check_norms(self, function: Quadratic, name: Name) -> None:
        if self._norms_among(function.linear_columns[function.linear_values < 0]):
            raise ModelError(
                f"{name()} rewards a norm or an absolute value for being large, which is "
                "nonconvex. Minimise it, or bound it from above."
            )

    def _largest(self, q: Quadratic) -> float:
        """At least 0, and at least the value of `q` anywhere within the bounds."""
        columns = np.union1d(q.rows, q.linear_columns)
        ends = np.array(self._builder.columns.limits(columns.tolist())[:2])
        if not np.isfinite(ends).all():
            return math.inf
        first, second = (ends[:, columns.searchsorted(at)] for at in (q.rows, q.columns))
        curved = (q.values * first[:, None] * second[None, :]).max(axis=(0, 1))
        linear = (q.linear_values * ends[:, columns.searchsorted(q.linear_columns)]).max(axis=0)
        return max(float(curved.sum() + linear.sum() + q.constant), 0.0)

    def _names(self, function: Quadratic) -> str:
        """The variables of those of its independent parts that are not convex."""
        columns = function.curved_columns
        first, second = columns.searchsorted(function.rows), columns.searchsorted(function.columns)
        parts = positions_by_label(component_labels(len(columns), first, second)[first]).values()
        blamed = [entries for entries in parts if not is_convex(function.curved_part(entries))]
        if blamed:
            columns = np.unique(function.rows[np.concatenate(blamed)])
        variables = self._builder.columns.variables
        own = [column for column in columns if variables.entries[column] is not None]
        return ", ".join(variables[c].name for c in own[:4]) + (", ..." if len(own) > 4 else "")


def _is_convex(function: Quadratic, lifted: Lifted, sign: int) -> bool:
    """Whether `sign * function` is convex, and each lifted part of it too."""
    if not lifted:
        return function.is_linear or is_convex(function * sign)
    forms = [form * sign for _, form in lifted]
    rest = Quadratic.total([function * sign, *(form * -1 for form in forms)])
    return all(map(is_convex, [rest, *forms]))


def _name(kind: str, component: Any) -> str:
    return f"{kind} '{component.name}'"
