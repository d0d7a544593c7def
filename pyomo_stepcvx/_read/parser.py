"""Read a Pyomo model into one solver-neutral program."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_stepcvx._blocks.base import describe
from pyomo_stepcvx._blocks.terms import Name, parse, parse_affine, to_quadratic
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.convexity import as_squares, is_convex, is_nonnegative
from pyomo_stepcvx._read.columns import Columns, RowList
from pyomo_stepcvx._read.declared import (
    parse_with_penalties,
    read_blocks,
    request_lift,
    stand_ins,
    stands_for,
)
from pyomo_stepcvx._read.nonconvex_forms import as_cone, as_product
from pyomo_stepcvx._read.norms import norm_terms, not_conic
from pyomo_stepcvx._read.parsed_model import Origin, ParsedModel
from pyomo_stepcvx._read.walk import Parts, disjunct_constraints, in_time, model_parts

Lifted = list[tuple[Any, Quadratic]]
"""The curved parts of one function that came through `linearize`, each with its lift."""


def read_model(model: Any, clock: Clock | None = None) -> ParsedModel:
    """The model as it stands, with today's values of its Params and fixed variables.

    Raises:
        TimeoutError: The `clock` said to stop.
    """
    clock = clock or Clock()
    return _Reader(model_parts(model, clock), clock).read()


class _Reader:
    def __init__(self, parts: Parts, clock: Clock) -> None:
        self.parts, self.clock = parts, clock
        self.columns = Columns()
        self.rows, self.sides, self.row_sources = RowList(), list[Any](), list[Any]()
        self.quadratics, self.quadratic_sources = list[Quadratic](), list[Any]()
        self.cones, self.cone_sources = list[Affine](), list[Any]()
        self.logical_rows, self.logical = RowList(), list[tuple[int, bool, Origin]]()
        self.norms: dict[int, Any] = {}
        self.stand_ins = {id(v): v for lift in parts.lifts for v in stand_ins(lift)}
        self.linearized: dict[int, tuple[Any, Quadratic]] = {}
        self.forms: dict[int, dict[int, list[Quadratic]]] = {id(b): {} for b in parts.lifts}

    def read(self) -> ParsedModel:
        blocks = in_time(self.parts.steps, self.clock), self.parts.lifts, self.parts.hulls
        runs, edited = read_blocks(*blocks, self.columns)
        objective = next(iter(self.parts.objectives), None)
        sense = 1 if objective is None else int(objective.sense)
        function = Quadratic() if objective is None else self._objective(objective, sense)
        for constraint in in_time([*self.parts.constraints, *edited], self.clock):
            self._constraint(constraint)
        for disjunction in in_time(self.parts.disjunctions, self.clock):
            self._disjunction(disjunction)
        self.columns.check_no_stray_lift()

        width = len(self.columns)
        lower, upper, integer = self.columns.limits(range(width))
        sides = np.array(self.sides, dtype=float).reshape(-1, 2).T
        entries = Affine.stack([Affine.empty(width), *self.cones])
        origins = [origin for _, origin in runs] + [origin for *_, origin in self.logical]
        program = Program(
            lower,
            upper,
            integer,
            function,
            LinearRows.between(sides[0], self.rows.finish(width), sides[1]),
            tuple(self.quadratics),
            Cones(entries, np.array([len(cone) for cone in self.cones], dtype=np.intp)),
            self._steps([steps for steps, _ in runs], lower, upper),
        )
        lifts = []
        for block in self.parts.lifts:
            forms = {key: Quadratic.total(parts) for key, parts in self.forms[id(block)].items()}
            lifts.append((block, request_lift(block, origins, forms)))
        return ParsedModel(
            program,
            self.columns.variables,
            objective,
            sense,
            self.row_sources,
            self.quadratic_sources,
            self.cone_sources,
            origins,
            lifts,
            list(self.linearized.values()),
            self.parts.hulls,
            self.norms,
        )

    def _steps(self, declared: list[Steps], lower: Floats, upper: Floats) -> Steps:
        indicator = np.array([column for column, _, _ in self.logical], dtype=np.intp)
        negated = np.array([negated for _, negated, _ in self.logical], dtype=bool)
        big_m = np.full(len(indicator), np.inf)
        logical = Steps(self.logical_rows.finish(len(lower)), indicator, negated, big_m, indicator)
        steps = Steps.stack([*declared, logical])
        # A StepPenalty without an M takes one from the bounds, and a literal of 0 needs none.
        implied = steps.x.largest(lower, upper).clip(0)
        implied[len(steps) - len(logical) :] = np.inf
        never = np.where(steps.negated, lower[steps.indicator] == 1, upper[steps.indicator] == 0)
        big_m = np.where(np.isfinite(steps.big_m), steps.big_m, np.where(never, 0.0, implied))
        return replace(steps, big_m=big_m, label=np.arange(len(steps)))

    def _objective(self, objective: Any, sense: int) -> Quadratic:
        name = partial(_name, "Objective", objective)
        function, lifted = self._function(
            *parse_with_penalties(objective.expr, name, self.columns), name
        )
        if not self._accept_convex(OBJECTIVE, function, lifted, sense, name):
            shape = "convex to be minimised" if sense > 0 else "concave to be maximised"
            raise ModelError(
                f"{name()} is a nonconvex quadratic, in {self._names(function)}. It must be "
                f"{shape}: check its signs, and that its matrix is positive semidefinite."
            )
        return function * sense

    def _constraint(self, constraint: Any) -> None:
        name = partial(_name, "Constraint", constraint)
        lower, body, upper = _sides(constraint, name)
        repn, priced = parse_with_penalties(body, name, self.columns)
        is_linear = priced is None and not repn.quadratic_vars and repn.nonlinear_expr is None
        if is_linear and not (self.stand_ins and self._stand_ins(repn)):
            self.rows.add(self.columns(repn.linear_vars), repn.linear_coefs, repn.constant)
            self._finish_row(lower, upper, constraint)
            return
        function, lifted = self._function(repn, priced, name)
        if function.is_linear and not lifted and repn.nonlinear_expr is None:
            self.rows.add_function(function)
            self._finish_row(lower, upper, constraint)
            return
        for sign, limit in ((1, upper), (-1, lower)):
            if math.isfinite(limit):
                side = replace(function, constant=function.constant - limit)
                self._inequality(side, lifted, sign, constraint, name)

    def _finish_row(self, lower: float, upper: float, source: Any) -> None:
        self.sides.append((lower, upper))
        self.row_sources.append(source)

    def _inequality(
        self, function: Quadratic, lifted: Lifted, sign: int, constraint: Any, name: Name
    ) -> None:
        """`sign * function <= 0`."""
        q = function * sign
        if self._accept_convex(len(self.quadratics), function, lifted, sign, name):
            if q.is_linear:
                self.rows.add_function(function)
                self._finish_row(*((-math.inf, 0.0) if sign > 0 else (0.0, math.inf)), constraint)
            else:
                self.quadratics.append(q)
                self.quadratic_sources.append((constraint, sign))
        elif not lifted and (product := as_product(q, self.columns)):
            indicator, *cases = product
            for negated, row in zip((False, True), cases, strict=True):
                if len(row.linear_columns) or row.constant > 0:
                    self.logical_rows.add_function(row)
                    self.logical.append((indicator, negated, Origin("product", constraint, sign)))
        elif not lifted and (cone := as_cone(q, self.columns)):
            self.cones.append(cone)
            self.cone_sources.append((constraint, sign))
        elif not is_nonnegative(q * -1):
            raise ModelError(
                f"{name()} is a nonconvex quadratic, in {self._names(q)}. Write a convex one as "
                "an inequality (t >= q, not t == q); give the variables on the right of a cone "
                "lower bounds of 0; or declare the indicator in a product Binary."
            )

    def _accept_convex(
        self, key: int, function: Quadratic, lifted: Lifted, sign: int, name: Name
    ) -> bool:
        """Whether `sign * function` is convex, and each lifted part of it too. Records those."""
        if self.norms:
            terms = zip(function.linear_columns.tolist(), function.linear_values, strict=True)
            if any(column in self.norms and sign * slope < 0 for column, slope in terms):
                raise ModelError(
                    f"{name()} rewards a norm or an absolute value for being large, which is "
                    "nonconvex. Minimise it, or bound it from above."
                )
        forms = [form * sign for _, form in lifted]
        rest = Quadratic.total([function * sign, *(form * -1 for form in forms)])
        if not all(map(is_convex, [rest, *forms])):
            return False
        for (block, _), form in zip(lifted, forms, strict=True):
            self.forms[id(block)].setdefault(key, []).append(form)
        return True

    def _stand_ins(self, repn: Any) -> list[tuple[Any, float]]:
        terms = zip(repn.linear_vars, repn.linear_coefs, strict=True)
        return [(variable, slope) for variable, slope in terms if id(variable) in self.stand_ins]

    def _function(
        self, repn: Any, priced: Quadratic | None, name: Name
    ) -> tuple[Quadratic, Lifted]:
        """With each variable from `linearize` put back as its quadratic, and norms as cones."""
        terms, lifted = [] if priced is None else [priced], Lifted()
        if self.stand_ins:
            if any(id(v) in self.stand_ins for pair in repn.quadratic_vars for v in pair):
                raise ModelError(
                    f"{name()} multiplies linearize(...) by a variable. Add it instead."
                )
            for variable, slope in self._stand_ins(repn):
                terms.append(self._linearized(variable) * slope)
                if not terms[-1].is_linear:
                    lifted.append((variable.parent_block(), terms[-1].curved_part()))
            own = [id(variable) not in self.stand_ins for variable in repn.linear_vars]
            repn.linear_vars = [v for v, keep in zip(repn.linear_vars, own, strict=True) if keep]
            repn.linear_coefs = [c for c, keep in zip(repn.linear_coefs, own, strict=True) if keep]
        terms.append(to_quadratic(repn, self.columns))
        if repn.nonlinear_expr is not None:
            terms += [self._norm(q, name) * c for c, q in norm_terms(repn.nonlinear_expr, name)]
        return Quadratic.total(terms) if len(terms) > 1 else terms[0], lifted

    def _linearized(self, variable: Any) -> Quadratic:
        if id(variable) not in self.linearized:
            block = variable.parent_block()
            name = f"{describe(block)}: the argument of linearize".__str__
            repn = parse(stands_for(variable), name)
            if repn.nonlinear_expr is not None:
                raise ModelError(f"{name()} is not quadratic. Add the other part outside the call.")
            self.linearized[id(variable)] = (variable, self._function(repn, None, name)[0])
        return self.linearized[id(variable)][1]

    def _norm(self, squared: Any, name: Name) -> Quadratic:
        """A new variable that is at least the square root."""
        repn = parse(squared, name)
        inside = to_quadratic(repn, self.columns)
        if repn.nonlinear_expr is not None or not is_nonnegative(inside):
            raise not_conic(name, f"sqrt({squared})")
        if inside.is_linear:
            return Quadratic(constant=math.sqrt(inside.constant))
        column = np.array([self.columns.add_auxiliary()])
        heads = Affine.variables(column.repeat(2), len(self.columns))
        self.norms[int(column[0])] = squared
        self.cones.append(Affine.stack([heads, as_squares(inside, len(self.columns))]))
        self.cone_sources.append(None)
        return Quadratic.of_affine(column, np.ones(1))

    def _disjunction(self, disjunction: Any) -> None:
        chosen = self.columns(term.binary_indicator_var for term in disjunction.disjuncts)
        self.rows.add(chosen, [1.0] * len(chosen), 0.0)
        self._finish_row(1.0, 1.0 if disjunction.xor else math.inf, disjunction)
        for disjunct, indicator in zip(disjunction.disjuncts, chosen, strict=True):
            for constraint in disjunct_constraints(disjunct, self.clock) if disjunct.active else ():
                name = partial(_name, "Constraint", constraint)
                lower, body, upper = _sides(constraint, name)
                repn = parse_affine(body, name)
                for sign, limit in ((1, upper), (-1, lower)):
                    if math.isfinite(limit):
                        slopes = [sign * slope for slope in repn.linear_coefs]
                        offset = sign * (repn.constant - limit)
                        self.logical_rows.add(self.columns(repn.linear_vars), slopes, offset)
                        self.logical.append(
                            (indicator, True, Origin("disjunction", constraint, sign))
                        )

    def _names(self, function: Quadratic) -> str:
        curved = function.curved_columns
        names = ", ".join(self.columns.variables[column].name for column in curved[:4])
        return names + (", ..." if len(curved) > 4 else "")


def _name(kind: str, component: Any) -> str:
    return f"{kind} '{component.name}'"


def _sides(constraint: Any, name: Name) -> tuple[float, Any, float]:
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise ModelError(
            f"{name()} has a side that is NaN, infinite the wrong way, variable or without a "
            f"value ({error}). Give it a finite number."
        ) from error
    return -math.inf if lower is None else lower, body, math.inf if upper is None else upper
