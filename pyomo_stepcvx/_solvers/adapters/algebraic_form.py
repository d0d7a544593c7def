"""A program for solvers that take a cone as the quadratic constraint `|w|² - t r <= 0`.

They see that as convex only when `t`, `r` and `w` are variables, and `t` and `r` have lower
bounds of 0. An entry that is anything else gets a variable of its own.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, Quadratic
from pyomo_stepcvx._model.program import Cones, LinearRows, Program
from pyomo_stepcvx._solvers.adapters.integer_results import whole_bounds

CONSTANT = -1


@dataclass(frozen=True, eq=False)
class AlgebraicForm:
    """The constraints of `program`, on its variables and then the added ones.

    Attributes:
        added: The added variables, as functions of the program's.
        rows: The program's `all_rows`, then those that define `added`.
        quadratics: The program's, then one for each cone.
        columns: The variable of each cone entry, or -1 for a constant.
        factors: The entry is this multiple of its variable, or is this constant.
    """

    program: Program
    lower: Floats
    upper: Floats
    added: Affine
    rows: LinearRows
    quadratics: tuple[Quadratic, ...]
    columns: Ints
    factors: Floats

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def types(self) -> list[str]:
        """For each variable: B for binary, I for integer, C for continuous."""
        integer = np.r_[self.program.integer, np.zeros(len(self.added), dtype=bool)]
        binary = integer & (self.lower >= 0) & (self.upper <= 1)
        return np.where(binary, "B", np.where(integer, "I", "C")).tolist()

    def extended(self, point: Floats) -> Floats:
        """A point of the program with the added variables. NaN carries through."""
        return np.r_[point, self.added(point)]

    def cone_duals(
        self, x: Floats, multipliers: Floats, reduced_costs: Floats
    ) -> tuple[Floats, Floats]:
        """Multipliers of the cones' entries and of the program's own bounds.

        They come from those of the cones' quadratics, and of the bounds that the cones imply.
        """
        cones, own = self.program.cones, self.program.width
        entries = cones.entries(x[:own])
        gradient, t, r = -2 * entries, cones.starts, cones.starts + 1
        gradient[t], gradient[r] = entries[r], entries[t]
        duals = gradient * np.repeat(multipliers, cones.sizes)
        implied = np.r_[self.program.lower < self.lower[:own], np.ones(len(self.added), bool)]
        left = reduced_costs.copy()
        for entry in np.r_[t, r]:
            column = self.columns[entry]
            if column != CONSTANT and implied[column] and left[column] > 0:
                duals[entry] += left[column] / self.factors[entry]
                left[column] = 0
        return duals, left[:own]


def algebraic_form(program: Program) -> AlgebraicForm:
    cones = program.cones
    head = np.zeros(len(cones.entries), dtype=bool)
    head[cones.starts] = head[cones.starts + 1] = True
    columns, factors, added = _plain_entries(cones, head, program.width)
    width = program.width + len(added)

    lower, upper = whole_bounds(program)
    lower = np.r_[lower, np.full(len(added), -np.inf)]
    upper = np.r_[upper, np.full(len(added), np.inf)]
    heads = columns[head & (columns != CONSTANT)]
    lower[heads] = np.maximum(lower[heads], 0)

    definitions = added + -Affine.variables(np.arange(program.width, width), width)
    quadratics = list(program.quadratics)
    for start, size in zip(cones.starts, cones.sizes, strict=True):
        quadratics.append(_cone(columns[start : start + size], factors[start : start + size]))
    return AlgebraicForm(
        program,
        lower,
        upper,
        added,
        LinearRows.stack([program.all_rows, LinearRows.between(0.0, definitions, 0.0)]),
        tuple(quadratics),
        columns,
        factors,
    )


def _plain_entries(cones: Cones, head: Bools, width: int) -> tuple[Ints, Floats, Affine]:
    """Each entry as a multiple of one variable, and the variables that this adds."""
    matrix, offset = cones.entries.matrix, cones.entries.offset
    lengths, first = np.diff(matrix.indptr), matrix.indptr[:-1]
    single = (lengths == 1) & (offset == 0)
    columns, factors = np.full(len(offset), CONSTANT), offset.astype(float)
    columns[single], factors[single] = matrix.indices[first[single]], matrix.data[first[single]]
    t, r = (np.repeat(columns[cones.starts + k], cones.sizes) for k in (0, 1))
    plain = single & np.where(head, factors > 0, (columns != t) & (columns != r))
    constant = (lengths == 0) & np.where(head, offset >= 0, offset == 0)

    seen: dict[tuple[object, ...], int] = {}
    sources: list[int] = []
    for entry in np.flatnonzero(~plain & ~constant).tolist():
        terms = slice(first[entry], first[entry] + lengths[entry])
        row = (matrix.indices[terms].tobytes(), matrix.data[terms].tobytes(), offset[entry])
        key = (head[entry], *row)
        if key not in seen:
            seen[key] = width + len(sources)
            sources.append(entry)
        columns[entry], factors[entry] = seen[key], 1.0
    return columns, factors, cones.entries[np.array(sources, dtype=np.intp)]


def _cone(columns: Ints, factors: Floats) -> Quadratic:
    tail = columns[2:] != CONSTANT
    squares = Quadratic(columns[2:][tail], columns[2:][tail], factors[2:][tail] ** 2)
    heads, product = columns[:2][columns[:2] != CONSTANT], -factors[0] * factors[1]
    if len(heads) == 2:
        side = Quadratic(heads, heads[::-1], np.full(2, product / 2))
    elif len(heads) == 1:
        side = Quadratic(linear_columns=heads, linear_values=np.array([product]))
    else:
        side = Quadratic(constant=product)
    return Quadratic.total([squares, side])
