"""Definitions that a program holds from one side only, and the proof that this changes nothing.

A binary may be 1 though its condition holds, and `t == q` may be `t >= q`, as long as nothing in
the model gains by it. That is known only once the whole model has been read.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_stepcvx._blocks.terms import parse, shorten, to_quadratic
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import Steps
from pyomo_stepcvx._read.builder import Literal, ProgramBuilder, affine, shifted, weighted
from pyomo_stepcvx._read.columns import RowList
from pyomo_stepcvx._read.parsed_model import Origin
from pyomo_stepcvx._read.spellings.monotonicity import Monotonicity
from pyomo_stepcvx._read.spellings.settling import Settlement, Shift
from pyomo_stepcvx._read.spellings.staircases import Staircase, StaircasePoint

_DEFINED = "equalities that define a convex cost"


class _Jump(NamedTuple):
    """`passed` is 0 where `beyond < 0`, and 1 where `beyond > 0`. At 0 it may be fractional."""

    passed: Literal
    beyond: Quadratic
    is_whole: bool
    source: Any


class Definitions:
    def __init__(self, builder: ProgramBuilder) -> None:
        self.staircases = list[StaircasePoint]()
        self._builder = builder
        self._conditions = list[tuple[Literal, Sequence[Quadratic], Any, Any]]()
        self._literals: dict[tuple[Any, ...], Literal] = {}
        self._norms = list[tuple[int, Quadratic, Any]]()
        self._quadratics = list[tuple[int, str]]()
        self._jumps = list[_Jump]()

    @property
    def has_equalities(self) -> bool:
        return bool(self._quadratics or self._norms)

    def add_condition(self, rows: Sequence[Quadratic], comparison: Any, source: Any) -> Literal:
        """A literal that is 1 where any of the rows is positive. Equal conditions share one."""
        key = tuple(
            (*r.linear_columns.tolist(), *r.linear_values.tolist(), r.constant) for r in rows
        )
        if key in self._literals:
            return self._literals[key]
        fails = self._literals[key] = self._builder.add_binary()
        for row in rows:
            self._builder.add_step(row, ~fails, Origin("Expr_if", source, 1))
        self._conditions.append((fails, rows, comparison, source))
        return fails

    def add_norm(self, column: int, square: Quadratic, source: Any) -> None:
        """The column, which a cone keeps at or above the root of `square`, must equal it."""
        self._builder.saw(_DEFINED, source)
        self._norms.append((column, square, source))

    def add_equality(self, key: int, refusal: str, source: Any) -> None:
        """The quadratic constraint at this position must hold with equality."""
        self._builder.saw(_DEFINED, source)
        self._quadratics.append((key, refusal))

    def add_staircase(self, staircase: Staircase) -> None:
        builder, block = self._builder, staircase.block
        builder.saw("steps in Piecewise", block.parent_component())
        argument, result = block.referenced_variables()
        x, y = (
            to_quadratic(parse(variable, lambda: f"Piecewise '{block.name}'"), builder.columns)
            for variable in (argument, result)
        )
        is_whole = staircase.sides == (0, 0) and result.is_integer() and staircase.ys[0] % 1 == 0
        is_whole &= all(abs(height) == 1 for _, height in staircase.jumps)
        terms = []
        for place, height in staircase.jumps:
            terms.append((height, builder.add_binary()))
            self._jumps.append(_Jump(terms[-1][1], shifted(x, -place), is_whole, block))
        level = weighted(terms, staircase.ys[0])
        builder.add_row(staircase.xs[0], x, staircase.xs[-1])
        builder.add_row(staircase.sides[0], Quadratic.total([y, level * -1]), staircase.sides[1])
        self.staircases.append(StaircasePoint(staircase, x, level))

    def finish(self, objective: Quadratic, shifts: Sequence[Shift]) -> Settlement | None:
        """Add the steps of the jumps, and refuse a definition that the model could exploit."""
        if not (self._conditions or self._norms or self._quadratics or self._jumps or shifts):
            return None
        rigid = {column for column, _, _ in self._norms}
        tested = [row for _, own, _, _ in self._conditions for row in own]
        for row in (*tested, *(jump.beyond for jump in self._jumps)):
            rigid.update(row.linear_columns.tolist())
        rigid.update(jump.passed.column for jump in self._jumps)
        keys = [key for key, _ in self._quadratics]
        monotonicity = Monotonicity(self._builder.program(objective), keys, rigid)

        for place, (_, refusal) in enumerate(self._quadratics):
            if not monotonicity.can_restore(place, 1):
                raise ModelError(refusal)
        for column, _, source in self._norms:
            if not monotonicity.can_move(column, -1):
                raise ModelError(
                    f"Constraint '{source.name}' sets a variable equal to a norm or an absolute "
                    "value, and the model may gain from its being large, which is nonconvex. If it "
                    "is only a cost, write it as an inequality (t >= norm)."
                )
        rows, literals = RowList(), list[Literal]()
        sources = list[Any]()
        for fails, own, comparison, source in self._conditions:
            if not monotonicity.can_move(fails.column, -1):
                raise ModelError(_open_condition(comparison, source))
            for row in own:
                rows.add_function(row)
                literals.append(fails)
                sources.append(source)
        for jump in self._jumps:
            if step := self._add_jump(jump, monotonicity):
                rows.add_function(step[0])
                literals.append(step[1])

        columns, negated = np.array(literals, dtype=np.intp).reshape(-1, 2).T
        steps = Steps(
            x=rows.finish(len(self._builder.columns)),
            indicator=columns,
            negated=negated > 0,
            big_m=np.full(len(columns), np.inf),
            label=np.arange(len(columns)),
        )
        followers = [
            (column, monotonicity.equality(row)) for row, column in monotonicity.followers.items()
        ]
        norms = [(column, square) for column, square, _ in self._norms]
        return Settlement(steps, sources, norms, followers[::-1], shifts)

    def _add_jump(
        self, jump: _Jump, monotonicity: Monotonicity
    ) -> tuple[Quadratic, Literal] | None:
        """One step if the model prefers one side of the jump; then its row and literal too."""
        builder, (passed, beyond, is_whole, source) = self._builder, jump
        for direction, literal, row in ((-1, passed, beyond), (1, ~passed, beyond * -1)):
            if monotonicity.can_move(passed.column, direction):
                builder.add_step(row, ~literal, Origin("Piecewise", source, -direction))
                return row, literal
        finished = started = passed
        if not is_whole:
            finished, started = builder.add_binary(), builder.add_binary()
            builder.columns.relax_auxiliary(passed.column)
            builder.add_nonpositive(affine({finished.column: 1.0, passed.column: -1.0}))
            builder.add_nonpositive(affine({passed.column: 1.0, started.column: -1.0}))
        builder.add_step(beyond, ~finished, Origin("Piecewise", source, 1))
        builder.add_step(beyond * -1, started, Origin("Piecewise", source, -1))
        return None


def _open_condition(comparison: Any, source: Any) -> str:
    return (
        f"'{source.name}' has an Expr_if on {shorten(str(comparison))}, and the model may gain "
        "from the branch that holds only strictly, where there need be no best point. Give the "
        "branch that the model prefers a condition with <= or >=, and a margin if you need one: "
        "g >= 0.001 for g > 0. If it prefers neither, write a Disjunction of the two cases."
    )
