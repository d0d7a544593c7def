"""Read a Pyomo model into one solver-neutral program."""

import math
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression, NotEqualExpression

from pyomo_stepcvx._blocks.terms import shorten
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, weighted
from pyomo_stepcvx._read.convex_rows import RowReader, Sides
from pyomo_stepcvx._read.declared import read_blocks, read_squares, request_lift
from pyomo_stepcvx._read.nonlinear_terms import TermReader
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._read.spellings.binary_products import BinaryProducts
from pyomo_stepcvx._read.spellings.conditionals import Conditionals
from pyomo_stepcvx._read.spellings.definitions import Definitions
from pyomo_stepcvx._read.spellings.exclusions import add_complementarity, add_sos
from pyomo_stepcvx._read.spellings.logic import LogicReader, binary_of
from pyomo_stepcvx._read.spellings.rounded_matrices import charged
from pyomo_stepcvx._read.spellings.staircases import as_staircase
from pyomo_stepcvx._read.spellings.switched_squares import SwitchedSquares
from pyomo_stepcvx._read.walk import Parts, disjunct_parts, in_time, inner_parts, model_parts

DISCRETISED = "a discretised ContinuousSet"


def read_model(model: Any, clock: Clock | None = None, staircases: bool = False) -> ParsedModel:
    """The model as it stands, with today's values of its Params and fixed variables.

    With `staircases`, a `Piecewise` of flat pieces and jumps is read as steps, and not as its rows;
    and so is a square with an M.

    Raises:
        TimeoutError: The `clock` said to stop.
    """
    clock = clock or Clock()
    return _Reader(model_parts(model, clock), clock).read(staircases)


class _Reader:
    def __init__(self, parts: Parts, clock: Clock) -> None:
        self.parts, self.clock = parts, clock
        self.builder = builder = ProgramBuilder()
        self.definitions, products = Definitions(builder), BinaryProducts(builder)
        self.products = products
        self.logic = LogicReader(builder, self._comparison)
        conditionals = Conditionals(builder, self.definitions, self.logic)
        self.squares = SwitchedSquares(builder)
        self.terms = TermReader(builder, parts.lifts, products, conditionals, self.squares)
        self.rows = RowReader(builder, self.terms, products, self.definitions)
        self.booleans = list[Any]()

    def read(self, staircases: bool) -> ParsedModel:
        parts, builder = self.parts, self.builder
        timed = partial(in_time, clock=self.clock)
        runs, edited = read_blocks(
            timed(parts.steps), parts.lifts, parts.hulls, builder.columns, timed
        )
        builder.add_declared(runs)
        parts.constraints += edited + read_squares(timed(parts.squares), builder)
        objective = next(iter(parts.objectives), None)
        sense = 1 if objective is None else int(objective.sense)
        function = Quadratic() if objective is None else self.rows.objective(objective, sense)
        self._add(parts, None, staircases)
        self.terms.costs.finish()
        shifts = [*self.products.finish(self.definitions.has_equalities), *self.squares.shifts]
        settlement = self.definitions.finish(function, shifts)
        if staircases and not (settlement or parts.lifts or parts.hulls):
            self.squares.rewrite_big_m(function)
        builder.columns.check_no_stray_lift()

        origins, lifts = builder.origins, []
        for block in parts.lifts:
            own = self.rows.forms.get(id(block), {})
            forms = {key: Quadratic.total(terms) for key, terms in own.items()}
            lifts.append((block, request_lift(block, origins, forms)))
        program, repairs = charged(builder.program(function), self.rows.repairs)
        return ParsedModel(
            program=program,
            repairs=repairs,
            variables=builder.columns.variables,
            objective=objective,
            sense=sense,
            row_sources=builder.row_sources,
            quadratic_sources=builder.quadratic_sources,
            cone_sources=builder.cone_sources,
            origins=origins,
            lifts=lifts,
            linearized=list(self.terms.linearized.values()),
            hulls=parts.hulls,
            norms={column: squared for column, (squared, _) in self.terms.norms.items()},
            spellings={name: list(found.values()) for name, found in builder.spellings.items()},
            settlement=settlement,
            booleans=self._boolean_columns(),
            staircases=self.definitions.staircases,
        )

    def _add(self, parts: Parts, when: Literal | None, staircases: bool = False) -> None:
        """Everything that constrains, required wherever `when` is 1; or else everywhere."""
        self.booleans += parts.booleans
        for component in parts.continuous_sets:
            self.builder.saw(DISCRETISED, component)
        for block in parts.kernels:
            self.builder.saw("pyomo.kernel", block)
        for constraint in in_time(parts.constraints, self.clock):
            self.rows.constraint(constraint, _sides(constraint), when)
        for constraint in in_time(parts.logical, self.clock):
            self.logic.add(constraint, when)
        for disjunction in in_time(parts.disjunctions, self.clock):
            self._disjunction(disjunction, when)
        for sos in in_time(parts.ordered_sets, self.clock):
            add_sos(self.builder, sos, when)
        for condition in in_time(parts.complementarities, self.clock):
            add_complementarity(self.builder, condition, when)
        # These come last, as a block whose own variables are used elsewhere has to keep them.
        ends = {id(v) for block in parts.piecewise for v in block.referenced_variables()}
        for block in in_time(parts.piecewise, self.clock):
            staircase = as_staircase(block) if staircases else None
            own = staircase.own_variables if staircase else ()
            if staircase and all(id(v) not in ends and self._column(v) is None for v in own):
                self.definitions.add_staircase(staircase)
            else:
                self._add(inner_parts(block, self.clock), when)

    def _disjunction(self, disjunction: Any, when: Literal | None) -> None:
        """The terms of a nested disjunction are all false where its own term is."""
        builder = self.builder
        columns = builder.columns(term.binary_indicator_var for term in disjunction.disjuncts)
        chosen = [(1.0, Literal(column)) for column in columns]
        upper = 0.0 if disjunction.xor else math.inf
        if when is None:
            builder.add_row(1.0, weighted(chosen), upper + 1, disjunction)
        else:
            builder.saw("nested disjunctions", disjunction)
            builder.add_row(0.0, weighted([*chosen, (-1.0, when)]), upper)
            for term in () if disjunction.xor else chosen:
                builder.add_nonpositive(weighted([term, (-1.0, when)]))
        for disjunct, column in zip(disjunction.disjuncts, columns, strict=True):
            if disjunct.active:
                self._add(disjunct_parts(disjunct, self.clock), Literal(column))

    def _comparison(self, node: Any, source: Any, when: Literal | None) -> None:
        if isinstance(node, NotEqualExpression) or np.any(getattr(node, "strict", False)):
            raise ModelError(
                f"LogicalConstraint '{source.name}' requires {shorten(str(node))}, which is "
                "strict, so there need be no best point. Use <= or >=, with a margin."
            )
        lower = 0.0 if isinstance(node, EqualityExpression) else -math.inf
        for small, large in zip(node.args, node.args[1:], strict=False):
            self.rows.constraint(source, (lower, small - large, 0.0), when, "logic")

    def _column(self, variable: Any) -> int | None:
        return self.builder.columns.find(variable)

    def _boolean_columns(self) -> list[tuple[int, Any]]:
        found = list(self.logic.booleans.items())
        for component in self.booleans:
            for boolean in component.values():
                binary = None if boolean.fixed else binary_of(boolean)
                if binary is not None and (column := self._column(binary)) is not None:
                    found.append((column, boolean))
        return found


def _sides(constraint: Any) -> Sides:
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise ModelError(
            f"Constraint '{constraint.name}' has a side that is NaN, infinite the wrong way, "
            f"variable or without a value ({error}). Give it a finite number."
        ) from error
    return -math.inf if lower is None else lower, body, math.inf if upper is None else upper
