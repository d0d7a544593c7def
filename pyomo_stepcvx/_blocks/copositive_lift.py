"""`CopositiveLift`: the semidefinite relaxation of rows with sign indicators."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ModelComponentFactory

from pyomo_stepcvx._blocks.arguments import Arguments, is_listed
from pyomo_stepcvx._blocks.base import KeywordBlock, describe
from pyomo_stepcvx._blocks.lifted_values import LiftedValuesData
from pyomo_stepcvx._blocks.step_penalty import IndexedStepPenalty, StepPenaltyData
from pyomo_stepcvx._blocks.terms import check_numeric, has_values, parse, shorten, to_quadratic
from pyomo_stepcvx._formulate.subsets import require_room_for_subsets
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.convexity import is_convex

Member = tuple[int, int]
"""A row: the position of its block among the lift's steps, and its position in that block."""


@dataclass(frozen=True, eq=False)
class SolvedMatrix:
    """`W = w w' + T S T'`, where the spread `S` is on the variables that presolve kept."""

    variables: list[Any]
    point: Floats
    expansion: sp.csr_array
    spread: Floats

    def whole(self) -> Floats:
        first = np.r_[1.0, self.point]
        spread = self.expansion @ (self.expansion @ self.spread).T
        return np.outer(first, first) + np.pad(spread, (1, 0))


class CopositiveLiftData(LiftedValuesData):
    """One member of a `CopositiveLift`."""

    def linearize(self, quadratic: Any) -> Any:
        """A linear expression for `quadratic`, with each `w'Qw` replaced by `<Q, W>`.

        Use it in place of the quadratic in the objective, or in a constraint. While the lift is
        deactivated, it is the quadratic itself again.
        """
        if not hasattr(self, "_steps"):
            raise ModelError(
                f"{describe(self)} is not built yet. Put it on a ConcreteModel first, or call "
                "linearize inside a rule."
            )
        self._check_quadratic(quadratic)
        return self._stand_in_for(quadratic)

    @property
    def variables(self) -> list[Any]:
        """The variables `w` of the rows and the quadratics, in the order of `matrix`."""
        return list(self._last_solve().variables)

    @property
    def matrix(self) -> Floats:
        """`Y = [[1, w'], [w, W]]` from the last solve, as a NumPy array."""
        return self._last_solve().whole()

    def _build(self, arguments: Arguments) -> None:
        steps = _read_steps(arguments)
        order = arguments.whole("order")
        if not isinstance(order, Integral) or isinstance(order, bool) or order < 0:
            raise arguments.error(f"order must be a whole number from 0 up, not {order!r}.")
        self._order = int(order)
        self._mixed_signs = arguments.flag("mixed_signs")
        self._subsets = _read_subsets(arguments, steps)
        first = sum(len(step._rows.owner) for step in steps)
        second = sum(len(step._rows.owner) for step in steps if step._two_sided)
        sides = [first + second] if self._mixed_signs else [first, second]
        require_room_for_subsets(sides, self._order, arguments.owner)

        self._steps = steps
        self._solution: SolvedMatrix | None = None
        self._declare_parts()

    def _check_quadratic(self, quadratic: Any) -> None:
        def name() -> str:
            return f"{describe(self)}: the argument of linearize"

        check_numeric(quadratic, name)
        if not has_values(quadratic):
            return
        repn = parse(quadratic, name)
        if repn.nonlinear_expr is not None:
            raise ModelError(
                f"{name()} is not quadratic: {shorten(repn.nonlinear_expr)}. Add that part "
                "outside the call."
            )
        seen = ComponentMap()
        form = to_quadratic(repn, lambda found: [seen.setdefault(v, len(seen)) for v in found])
        if not (is_convex(form) or is_convex(form * -1)):
            raise ModelError(
                f"{name()} is a nonconvex quadratic: {shorten(quadratic)}. Its matrix must be "
                "positive semidefinite (or negative, to maximise)."
            )

    def _store_solution(self, solution: SolvedMatrix) -> None:
        self._solution = solution
        least = np.linalg.eigvalsh(solution.spread).min(initial=0.0)
        self._parts["least_eigenvalue"].set_value(float(least), skip_validation=True)

    def _last_solve(self) -> SolvedMatrix:
        if self._solution is None:
            raise ModelError(f"{describe(self)} has no matrix yet. Call relax(model) first.")
        return self._solution


def _read_steps(arguments: Arguments) -> list[Any]:
    given = arguments.whole("step", split_components=True)
    steps: dict[int, Any] = {}
    for step in given if is_listed(given) else [given]:
        members = step.values() if isinstance(step, IndexedStepPenalty) else [step]
        for member in members:
            if not isinstance(member, StepPenaltyData) or not hasattr(member, "penalty"):
                raise arguments.error(
                    "step must be a StepPenalty that is already on the model, or a list of them."
                )
            steps[id(member)] = member
    return list(steps.values())


def _read_subsets(arguments: Arguments, steps: list[Any]) -> list[list[Member]]:
    if not arguments.has("subsets"):
        return []
    members: dict[Any, list[Member]] = {}
    for place, step in enumerate(steps):
        rows = step._rows
        for row, (row_key, owner) in enumerate(zip(rows.row_keys, rows.owner, strict=True)):
            for key in {row_key, rows.keys[owner]}:
                members.setdefault((id(step), key), []).append((place, row))

    def find(member: Any) -> list[Member]:
        paired = is_listed(member) and len(member) == 2 and isinstance(member[0], BlockData)
        if not paired and len(steps) != 1:
            raise arguments.error("with several steps, name each row of a subset as (step, index).")
        step, key = member if paired else (steps[0], member)
        if (id(step), key) not in members:
            raise arguments.error(f"subsets names {key!r}, which is not a row of '{step.name}'.")
        return members[id(step), key]

    subsets = []
    for subset in arguments.whole("subsets"):
        if isinstance(subset, str) or not isinstance(subset, Iterable):
            raise arguments.error(f"each of subsets must be a list of rows, but one is {subset!r}.")
        subsets.append(sorted({row for member in subset for row in find(member)}))
    if arguments.flag("mixed_signs") and (largest := max(map(len, subsets), default=0)) > 12:
        raise arguments.error(
            f"a subset of {largest} rows has {2**largest:,} patterns of signs, which is too "
            "large. Split it, or leave out mixed_signs."
        )
    return subsets


@ModelComponentFactory.register("The semidefinite relaxation of rows with sign indicators.")
class CopositiveLift(KeywordBlock):
    """A matrix `Y = [[1, w'], [w, W]] ⪰ 0` that ties quadratics in `w` to the rows' indicators.

    For rows `x = B (1, w)`, let `X = B Y B'`. For a subset `L` of rows, Propositions 8 to 10 give

        g >= x_L,     [[sum(z_L),     g'], [g, X_L]] ⪰ 0
        h >= -x_L,    [[sum(1 - z_L), h'], [h, X_L]] ⪰ 0     (two-sided rows only)

    They act on the model through `linearize`. Solve it with `relax`, `solve` or
    `SolverFactory("stepcvx")`; any other solver raises an error.

    Args:
        *index_sets: Make one block for each index, as everywhere in Pyomo.
        step: A `StepPenalty`, or a list of them.
        order: Use every subset of at most this many rows.
        subsets: Further subsets, each a list of indices of `step`; with several steps, of pairs
            `(step, index)`. With `order=0` these are the only ones.
        mixed_signs: Also use each subset with any of its two-sided rows flipped. One-sided rows
            are never flipped.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.
    """

    _kind = "CopositiveLift"
    _member_attributes = ("linearize", "variables", "matrix")
    _ComponentDataClass = CopositiveLiftData

    def __init__(
        self,
        *index_sets: Any,
        step: Any = None,
        order: int = 1,
        subsets: Any = None,
        mixed_signs: bool = False,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        self._declare(
            index_sets, name, doc, step=step, order=order, subsets=subsets, mixed_signs=mixed_signs
        )


class ScalarCopositiveLift(CopositiveLiftData, CopositiveLift):
    __init__ = CopositiveLift.__init__
    display = CopositiveLift.display


class IndexedCopositiveLift(CopositiveLift):
    pass


CopositiveLift._scalar, CopositiveLift._indexed = ScalarCopositiveLift, IndexedCopositiveLift
