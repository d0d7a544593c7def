"""The one solver-neutral description of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import (
    Affine,
    Bools,
    Floats,
    Ints,
    Quadratic,
    in_order,
    no_floats,
    no_ints,
    stack,
    widen,
)
from pyomo_stepcvx._model.lift import OBJECTIVE, Lift


@dataclass(frozen=True, eq=False)
class LinearRows:
    """`lower <= matrix @ v <= upper`; a side that is absent is infinite."""

    matrix: sp.csr_array
    lower: Floats
    upper: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", in_order(self.matrix))

    @staticmethod
    def empty(width: int) -> LinearRows:
        return LinearRows.nonpositive(Affine.empty(width))

    @staticmethod
    def between(lower: Floats | float, rows: Affine, upper: Floats | float) -> LinearRows:
        return LinearRows(rows.matrix, lower - rows.offset, upper - rows.offset)

    @staticmethod
    def nonpositive(rows: Affine) -> LinearRows:
        return LinearRows.between(-np.inf, rows, 0.0)

    @staticmethod
    def stack(parts: Sequence[LinearRows]) -> LinearRows:
        return LinearRows(
            stack([part.matrix for part in parts]),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
        )

    @property
    def body(self) -> Affine:
        return Affine(self.matrix, np.zeros(len(self)))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Ints | Bools) -> LinearRows:
        return LinearRows(self.matrix[rows], self.lower[rows], self.upper[rows])


@dataclass(frozen=True, eq=False)
class Cones:
    """Rotated second-order cones.

    `entries` is cut into runs of the given `sizes`. A run `(t, r, w...)` states `t r >= |w|²` with
    `t, r >= 0`. The plain cone `|w| <= t` is the case `r = t`.
    """

    entries: Affine
    sizes: Ints

    @staticmethod
    def empty(width: int) -> Cones:
        return Cones(Affine.empty(width), no_ints())

    @staticmethod
    def stack(parts: Sequence[Cones]) -> Cones:
        entries = Affine.stack([part.entries for part in parts])
        return Cones(entries, np.concatenate([part.sizes for part in parts]))

    @property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)


@dataclass(frozen=True, eq=False)
class Steps:
    """Rows with a sign indicator: where the row's literal is 0, `x <= 0`.

    The literal is `z`, or `1 - z` where `negated`. Every row is one-sided. A two-sided row is the
    two rows `(x, z)` and `(-x, 1 - z)`, so no formula needs a second case.

    Attributes:
        x: The rows.
        indicator: The column of each row's `z`.
        negated: Whether its literal is `1 - z`.
        big_m: Where finite, `x <= big_m * literal` is a linear row of the program. Elsewhere the
            row is a logical constraint, which binds only while `z` is an integer variable.
        label: A name for each row that outlasts filtering. Labels increase.
    """

    x: Affine
    indicator: Ints
    negated: Bools
    big_m: Floats
    label: Ints

    @staticmethod
    def empty(width: int) -> Steps:
        return Steps(Affine.empty(width), no_ints(), np.zeros(0, bool), no_floats(), no_ints())

    @staticmethod
    def stack(parts: Sequence[Steps]) -> Steps:
        arrays = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Steps)[1:])
        return Steps(Affine.stack([part.x for part in parts]), *arrays)

    def __len__(self) -> int:
        return len(self.indicator)

    def __getitem__(self, rows: Ints | Bools) -> Steps:
        return Steps(*(getattr(self, f.name)[rows] for f in fields(self)))

    @property
    def literals(self) -> Affine:
        return Affine.variables(self.indicator, self.x.matrix.shape[1], self.negated)

    @property
    def mirrored(self) -> Bools:
        """The second sides: rows on `1 - z` whose `z` has rows of its own."""
        return self.negated & np.isin(self.indicator, self.indicator[~self.negated])

    def big_m_rows(self) -> LinearRows:
        """`x - M literal <= 0` for each finite M, in order."""
        bounded = self[np.isfinite(self.big_m)]
        return LinearRows.nonpositive(bounded.x + bounded.literals.scaled(-bounded.big_m))


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise a convex `objective` over `lower <= v <= upper`, with `v[integer]` whole.

    The constraints are `rows`, `q(v) <= 0` for each convex `q` in `quadratics`, `cones`, `steps`
    and `lifts`. A lift's forms add to the objective and to the quadratics, whose own parts may
    then be linear. A program with lifts has no integer variables.
    """

    lower: Floats
    upper: Floats
    integer: Bools
    objective: Quadratic
    rows: LinearRows
    quadratics: tuple[Quadratic, ...]
    cones: Cones
    steps: Steps
    lifts: tuple[Lift, ...] = ()

    @staticmethod
    def free(width: int) -> Program:
        """`width` free variables and nothing else; fill it in with `dataclasses.replace`."""
        return Program(
            np.full(width, -np.inf),
            np.full(width, np.inf),
            np.zeros(width, dtype=bool),
            Quadratic(),
            LinearRows.empty(width),
            (),
            Cones.empty(width),
            Steps.empty(width),
        )

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def binary(self) -> Bools:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    @property
    def largest_values(self) -> Floats:
        """How far from zero its bounds let each variable go."""
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @property
    def functions(self) -> dict[int, Quadratic]:
        """The objective and the quadratic constraints, keyed as in `Lift.forms`."""
        return {OBJECTIVE: self.objective, **dict(enumerate(self.quadratics))}

    @cached_property
    def all_rows(self) -> LinearRows:
        """Every linear row: `rows`, then the big-M rows of the steps."""
        if not np.isfinite(self.steps.big_m).any():
            return self.rows
        return LinearRows.stack([self.rows, self.steps.big_m_rows()])

    @cached_property
    def logical_steps(self) -> Steps:
        """The steps that a solver must enforce as indicator constraints."""
        return self.steps[np.isinf(self.steps.big_m) & self.integer[self.steps.indicator]]

    def with_functions(self, functions: dict[int, Quadratic]) -> Program:
        """The inverse of `functions`."""
        quadratics = tuple(f for key, f in functions.items() if key != OBJECTIVE)
        return replace(self, objective=functions[OBJECTIVE], quadratics=quadratics)

    def relaxed(self) -> Program:
        return replace(self, integer=np.zeros(self.width, dtype=bool))

    def with_variables(self, lower: Floats, upper: Floats) -> Program:
        """With continuous variables added after the last."""
        width = self.width + len(lower)

        def wide(rows: Affine) -> Affine:
            return Affine(widen(rows.matrix, width), rows.offset)

        return replace(
            self,
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            integer=np.concatenate([self.integer, np.zeros(len(lower), dtype=bool)]),
            rows=replace(self.rows, matrix=widen(self.rows.matrix, width)),
            cones=replace(self.cones, entries=wide(self.cones.entries)),
            steps=replace(self.steps, x=wide(self.steps.x)),
        )
