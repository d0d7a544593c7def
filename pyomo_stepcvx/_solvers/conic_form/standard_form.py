"""A program as `matrix @ x + offset ∈ cones`, and the way back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._model.solution import Duals, Solution
from pyomo_stepcvx._numerics.convexity import square_root
from pyomo_stepcvx._solvers.conic_form.assembly import Assembly, Terms
from pyomo_stepcvx._solvers.conic_form.cone_blocks import Block, Kind, Triangle, rotate
from pyomo_stepcvx._solvers.conic_form.expansion import ExpandedLift, expand
from pyomo_stepcvx._solvers.conic_form.matrix_basis import matrix_basis


@dataclass(frozen=True, eq=False)
class Side:
    """The block that holds `factors * (row - side)` for some of the program's linear rows."""

    block: Block
    rows: Ints
    factors: Floats


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise `x' curvature x + cost @ x + constant` with `terms @ x + offset` in `blocks`.

    Also `lower <= x <= upper`, and the columns of each lift's `Y` form a semidefinite matrix. The
    program's own variables come first in `x`. Integers and logical steps are left to the caller.
    """

    program: Program
    triangle: Triangle
    cost: Floats
    lower: Floats
    upper: Floats
    terms: Terms
    offset: Floats
    blocks: tuple[Block, ...]
    sides: tuple[Side, ...]
    cones: Block
    quadratics: tuple[tuple[Block, float], ...]
    lifts: tuple[ExpandedLift, ...]

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def curvature(self) -> Terms:
        objective = self.program.objective
        return Terms(objective.rows, objective.columns, objective.values)

    @property
    def constant(self) -> float:
        return self.program.objective.constant

    @cached_property
    def largest_cost(self) -> float:
        """The objective's largest coefficient."""
        return float(np.abs(np.r_[self.cost, self.curvature.values]).max(initial=0.0))

    def matrices(self, x: Floats) -> tuple[Floats, ...]:
        return tuple(lift.matrix(x) for lift in self.lifts)

    def multipliers(self, row_duals: Floats) -> Floats:
        """The inverse of `duals` for linear rows, up to a projection on the dual cones."""
        multipliers = np.zeros(len(self.offset))
        for side in self.sides:
            multipliers[side.block.rows] = row_duals[side.rows] / side.factors
        return multipliers

    def duals(self, multipliers: Floats, reduced_costs: Floats) -> Duals:
        rows = np.zeros(len(self.program.all_rows))
        for side in self.sides:
            rows[side.rows] += side.factors * multipliers[side.block.rows]
        # The first entry of a cone is (t + r)/2 and the second (t - r)/2; a row has only one.
        quadratics = [multipliers[b.rows][:2].mean() / scale for b, scale in self.quadratics]
        return Duals(
            rows,
            reduced_costs[: self.program.width],
            np.array(quadratics),
            rotate(multipliers[self.cones.rows], self.cones.starts),
            tuple(lift.duals(multipliers) for lift in self.lifts),
        )


def standard_form(
    program: Program, triangle: Triangle, near: Solution | None = None
) -> StandardForm:
    """The lifts are balanced for a solution `near` that of an earlier attempt."""
    assembly = Assembly(program.width)
    sides = _add_rows(program.all_rows, assembly)
    entries = program.cones.entries
    cones = assembly.add_rotated(Terms.of(entries.matrix), entries.offset, program.cones.sizes)
    bases = [
        matrix_basis(
            lift, None if near is None or near.point is None else (near.point, near.matrices[k])
        )
        for k, lift in enumerate(program.lifts)
    ]
    lifts = tuple(
        expand(lift, basis, assembly, triangle)
        for lift, basis in zip(program.lifts, bases, strict=True)
    )

    def linear_part(key: int, function: Quadratic) -> tuple[Ints, Floats]:
        columns, values = [function.linear_columns], [function.linear_values]
        for place in lifts:
            if key in place.lift.forms:
                columns.append(place.columns)
                values.append(place.cost(key))
        return np.concatenate(columns), np.concatenate(values)

    quadratics = tuple(
        _add_quadratic(function, *linear_part(key, function), assembly)
        for key, function in enumerate(program.quadratics)
    )
    cost = np.zeros(assembly.width)
    columns, values = linear_part(OBJECTIVE, program.objective)
    cost[columns] = values
    free = np.full(assembly.width - program.width, np.inf)
    return StandardForm(
        program,
        triangle,
        cost,
        np.concatenate([program.lower, -free]),
        np.concatenate([program.upper, free]),
        *assembly.finish(),
        tuple(assembly.blocks),
        sides,
        cones,
        quadratics,
        lifts,
    )


def _add_rows(rows: LinearRows, assembly: Assembly) -> tuple[Side, ...]:
    terms = Terms.of(rows.matrix)
    scale = np.ones(len(rows))
    equal = rows.lower == rows.upper
    sides = []
    for kind, chosen, side, factors in (
        (Kind.ZERO, equal, rows.lower, scale),
        (Kind.NONNEGATIVE, np.isfinite(rows.lower) & ~equal, rows.lower, scale),
        (Kind.NONNEGATIVE, np.isfinite(rows.upper) & ~equal, rows.upper, -scale),
    ):
        if chosen.any():
            at = np.flatnonzero(chosen)
            block = assembly.add(kind, terms.picked(at, factors), -side[at] * factors[at])
            sides.append(Side(block, at, factors[at]))
    return tuple(sides)


def _add_quadratic(
    function: Quadratic, columns: Ints, values: Floats, assembly: Assembly
) -> tuple[Block, float]:
    """`|Lx|² + a'x + c <= 0`, divided by a scale: the cone `(-a'x - c, 1, Lx)`, or a row."""
    scale = max(abs(function.constant), np.abs(values).max(initial=0.0)) or 1.0
    slack = Terms(np.zeros(len(columns), dtype=np.intp), columns, -values / scale)
    if function.is_linear:
        return assembly.add(Kind.NONNEGATIVE, slack, np.array([-function.constant / scale])), scale
    root = square_root(function * (1 / scale), assembly.width)
    offset = np.r_[-function.constant / scale, 1.0, np.zeros(root.shape[0])]
    terms = slack + Terms.of(root).moved(np.arange(2, len(offset)))
    return assembly.add_rotated(terms, offset, np.array([len(offset)])), scale
