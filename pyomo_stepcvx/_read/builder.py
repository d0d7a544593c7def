"""Collect the pieces of a program, each with the component that it came from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Quadratic
from pyomo_stepcvx._model.program import Cones, LinearRows, Program, Steps
from pyomo_stepcvx._read.columns import Columns, RowList
from pyomo_stepcvx._read.parsed_model import Origin


class Literal(NamedTuple):
    """A binary `z`, or `1 - z` where `negated`."""

    column: int
    negated: bool = False

    def __invert__(self) -> Literal:
        return Literal(self.column, not self.negated)


@dataclass(frozen=True)
class AddedRow:
    """The source of a row that is ours: it has no dual, and no M of the user's."""

    name: str = "an added row"
    ctype: None = None


ADDED = AddedRow()


def affine(slopes: Mapping[int, float], constant: float = 0.0) -> Quadratic:
    columns = [column for column, slope in slopes.items() if slope]
    values = np.array([slopes[column] for column in columns], dtype=float)
    return Quadratic.of_affine(np.array(columns, dtype=np.intp), values, constant)


def weighted(terms: Iterable[tuple[float, Literal]], constant: float = 0.0) -> Quadratic:
    """A weighted sum of literals."""
    slopes: dict[int, float] = {}
    for weight, (column, negated) in terms:
        slopes[column] = slopes.get(column, 0.0) + (-weight if negated else weight)
        constant += weight * negated
    return affine(slopes, constant)


def shifted(function: Quadratic, amount: float) -> Quadratic:
    return replace(function, constant=function.constant + amount)


class ProgramBuilder:
    """A program whose variables are still being numbered.

    Attributes:
        spellings: For each spelling that was rewritten, the components that use it.
    """

    def __init__(self) -> None:
        self.columns = Columns()
        self.row_sources = list[Any]()
        self.quadratics, self.quadratic_sources = list[Quadratic](), list[Any]()
        self.cones, self.cone_sources = list[Affine](), list[Any]()
        self.spellings: dict[str, dict[int, Any]] = {}
        self._rows, self._sides = RowList(), list[tuple[float, float]]()
        self._equalities = list[LinearRows]()
        self._declared = list[tuple[Steps, Origin]]()
        self._logical_rows, self._logical = RowList(), list[tuple[Literal, Origin]]()

    @property
    def origins(self) -> list[Origin]:
        return [origin for _, origin in self._declared] + [origin for _, origin in self._logical]

    def saw(self, spelling: str, component: Any) -> None:
        self.spellings.setdefault(spelling, {})[id(component)] = component

    def add_binary(self) -> Literal:
        return Literal(self.columns.add_auxiliary(0.0, 1.0, integer=True))

    def is_binary(self, column: int) -> bool:
        lower, upper, integer = self.columns.limits([column])
        return bool(integer[0] and lower[0] >= 0 and upper[0] <= 1)

    def add_parsed_row(self, lower: float, repn: Any, upper: float, source: Any) -> None:
        self._rows.add(self.columns(repn.linear_vars), repn.linear_coefs, repn.constant)
        self._sides.append((lower, upper))
        self.row_sources.append(source)

    def add_row(self, lower: float, row: Quadratic, upper: float, source: Any = ADDED) -> None:
        self._rows.add_function(row)
        self._sides.append((lower, upper))
        self.row_sources.append(source)

    def add_equalities(self, rows: Affine) -> None:
        """`rows == 0`, kept as the arrays that they are. They must come before all other rows."""
        assert not self._sides
        self._equalities.append(LinearRows.between(0.0, rows, 0.0))
        self.row_sources += [ADDED] * len(rows)

    def add_nonpositive(self, row: Quadratic) -> None:
        self.add_row(-math.inf, row, 0.0)

    def add_step(self, row: Quadratic, when: Literal, origin: Origin) -> None:
        """`row <= 0` wherever `when` is 1."""
        self._logical_rows.add_function(row)
        self._logical.append((when, origin))

    def add_declared(self, runs: Iterable[tuple[Steps, Origin]]) -> None:
        self._declared += runs

    def program(self, objective: Quadratic) -> Program:
        """What has been collected so far."""
        width = len(self.columns)
        lower, upper, integer = self.columns.limits(range(width))
        sides = np.array(self._sides, dtype=float).reshape(-1, 2).T
        entries = Affine.stack([Affine.empty(width), *self.cones])
        listed = LinearRows.between(sides[0], self._rows.finish(width), sides[1])
        return Program(
            lower,
            upper,
            integer,
            objective,
            LinearRows.stack([*self._equalities, listed]),
            tuple(self.quadratics),
            Cones(entries, np.array([len(cone) for cone in self.cones], dtype=np.intp)),
            self._steps(lower, upper),
        )

    def _steps(self, lower: Floats, upper: Floats) -> Steps:
        indicator = np.array([when.column for when, _ in self._logical], dtype=np.intp)
        negated = np.array([not when.negated for when, _ in self._logical], dtype=bool)
        big_m = np.full(len(indicator), np.inf)
        logical = Steps(self._logical_rows.finish(len(lower)), indicator, negated, big_m, indicator)
        steps = Steps.stack([*(steps for steps, _ in self._declared), logical])
        # A StepPenalty without an M takes one from the bounds, and a literal of 0 needs none.
        implied = np.where(np.diff(steps.x.matrix.indptr) > 0, np.inf, steps.x.offset.clip(0))
        is_bounded = np.isfinite(lower) | np.isfinite(upper)
        if np.isinf(steps.big_m).any() and is_bounded[steps.x.matrix.indices].any():
            implied = steps.x.largest(lower, upper).clip(0)
        implied[len(steps) - len(logical) :] = np.inf
        never = np.where(steps.negated, lower[steps.indicator] == 1, upper[steps.indicator] == 0)
        big_m = np.where(np.isfinite(steps.big_m), steps.big_m, np.where(never, 0.0, implied))
        return replace(steps, big_m=big_m, label=np.arange(len(steps)))
