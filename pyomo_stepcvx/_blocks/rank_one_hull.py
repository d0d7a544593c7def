"""`RankOneHull`: the convex hull of one square of rows with sign indicators."""

from functools import partial
from typing import Any

from pyomo.core import Constraint, NonNegativeReals, Var, value
from pyomo.core.base.component import ModelComponentFactory

from pyomo_stepcvx._blocks.arguments import Arguments
from pyomo_stepcvx._blocks.base import KeywordBlock, PartsData
from pyomo_stepcvx._blocks.deferred import ComputedParam
from pyomo_stepcvx._blocks.step_penalty import StepPenaltyData
from pyomo_stepcvx._blocks.step_rows import name_row, numbers
from pyomo_stepcvx._blocks.terms import check_row, split_literal

Literal = tuple[Any, bool]


class RankOneHullData(PartsData):
    """One member of a `RankOneHull`."""

    # The `StepPenalty` that it was declared on, if any, and the `d` of each row that it uses there.
    _step: Any = None
    _slopes: dict[int, Any]

    def _build(self, arguments: Arguments) -> None:
        if arguments.has("step") == (arguments.has("x") or arguments.has("z")):
            raise arguments.error("give either step=, or both x= and z=.")
        if not arguments.has("d"):
            raise arguments.error("give d=, the coefficient of each row inside the square.")
        read = self._read_step if arguments.has("step") else _read_rows
        d, x, literals, two_sided = read(arguments)
        self._indicators = [variable for variable, _ in literals]
        inner = sum(slope * row for slope, row in zip(d, x, strict=True))
        self.t = Var(domain=NonNegativeReals)
        if not all(isinstance(slope, float) for slope in d):
            self.has_sign = ComputedParam(range(len(d)), [1, -1], mutable=True)
        self._add_side("up", inner, self._enablers(1, d, literals, two_sided))
        self._add_side("down", -inner, self._enablers(-1, d, literals, two_sided))

    def _add_side(self, side: str, inner: Any, enablers: Any) -> None:
        """`t >= inner₊² / min(1, enablers)`, in the plain variables that Gurobi needs."""
        part = Var(domain=NonNegativeReals)
        self._add_part(f"{side}_part", part)
        self._add_part(f"{side}_part_limit", Constraint(expr=inner <= part))
        if isinstance(enablers, int) or (enablers.is_variable_type() and enablers.lb is not None):
            share = enablers
        else:
            share = Var(bounds=(0, 1))
            self.add_component(f"{side}_share", share)
            self.add_component(f"{side}_share_limit", Constraint(expr=share <= enablers))
        self._add_part(f"{side}_cone", Constraint(expr=part**2 <= self.t * share))

    def _enablers(self, sign: int, d: list[Any], literals: list[Literal], two_sided: bool) -> Any:
        """A count that is at least 1 whenever `d'x` can have this sign."""
        terms: dict[Any, Any] = {}
        for row, (slope, (z, negated)) in enumerate(zip(d, literals, strict=True)):
            on, off = (1 - z, z) if negated else (z, 1 - z)
            if not isinstance(slope, float):
                # The sign of a mutable Param is not known until the solve.
                same, other = (
                    self.has_sign.compute((row, s), _has_sign, slope, s) for s in (sign, -sign)
                )
                terms[row] = same * on + other * (off if two_sided else 1)
            elif sign * slope > 0:
                terms[id(z), negated] = on
            elif sign * slope < 0 and two_sided:
                terms[id(z), not negated] = off
            elif sign * slope < 0:
                return 1
        # With no terms the square is 0, and any share will do.
        return sum(terms.values()) if terms else 1

    def _rows_behind(self, side: str) -> list[tuple[int, int]]:
        """The constraints of the step, each as a sign and a row, that one side relies on."""
        slopes = ((row, value(d) * (1 if side == "up" else -1)) for row, d in self._slopes.items())
        rows = [(1 if slope > 0 else -1, row) for row, slope in slopes if slope]
        return rows if all(sign in self._step._signs() for sign, _ in rows) else []

    def _read_step(self, arguments: Arguments) -> tuple[list[Any], list[Any], list[Literal], bool]:
        step = arguments.whole("step", split_components=True)
        if not isinstance(step, StepPenaltyData) or not hasattr(step, "penalty"):
            raise arguments.error("step must be one StepPenalty that is already on the model.")
        if arguments.flag("two_sided") and not step._two_sided:
            raise arguments.error(
                f"two_sided=True would cut off solutions of the one-sided '{step.name}'. "
                "Leave it out."
            )
        d = numbers(arguments, "d", step._rows.row_keys, missing=0.0)
        used = {row: slope for row, slope in enumerate(d) if not isinstance(slope, float) or slope}
        self.__dict__.update(_step=step, _slopes=used)  # Assigning would make the step a child.
        x = [step._row_entries()[row] for row in used]
        indicators = (step._indicator(1, row) for row in used)
        return list(used.values()), x, [(z, bool(at)) for z, at in indicators], step._two_sided


def _has_sign(slope: Any, sign: int) -> float:
    return float(sign * value(slope) > 0)


def _read_rows(arguments: Arguments) -> tuple[list[Any], list[Any], list[Literal], bool]:
    if not (arguments.has("x") and arguments.has("z")):
        raise arguments.error("give both x= and z=.")
    keys = arguments.shared_keys(["x", "d", "z"])
    x, z = arguments.each("x", keys), arguments.each("z", keys)
    d = numbers(arguments, "d", keys)
    for key, row in zip(keys, x, strict=True):
        check_row(row, partial(name_row, f"{arguments.owner}: x", key))
    literals = [split_literal(literal, lambda: f"{arguments.owner}: z") for literal in z]
    return d, x, literals, arguments.flag("two_sided")


@ModelComponentFactory.register("The convex hull of one square of rows with sign indicators.")
class RankOneHull(KeywordBlock):
    """A variable `t >= (d'x)²`, as tight as the indicators of the rows `x` allow.

    With `s = d'x`, this is Theorem 1 and Proposition 4:

        t >= s₊² / min(1, up) + s₋² / min(1, down)

    `up` counts the rows that can make `s` positive: `z` for each `d > 0`, and for each `d < 0`
    either `1 - z` (two-sided) or 1. `down` is the same for `-s`. As one of the two terms is always
    zero, the block states each as a rotated cone of its own.

    The hull does not enforce the indicators' logic; a `StepPenalty` does.

    Args:
        *index_sets: Make one block for each index, as everywhere in Pyomo.
        d: The coefficient of each row: a rule, a mapping or a sequence. With `step`, a mapping
            may leave out zeros.
        step: The `StepPenalty` that supplies the rows, their `z`, and whether they are two-sided.
        x: In place of `step`, affine expressions.
        z: With `x`, the indicator of each.
        two_sided: With `x`, whether `z = 1` forces `x >= 0` in your model.
        name: As for any Pyomo component.
        doc: As for any Pyomo component.

    Attributes:
        t: The variable to use in place of `(d'x)²`.
    """

    _kind = "RankOneHull"
    _member_attributes = ("t",)
    _ComponentDataClass = RankOneHullData

    def __init__(
        self,
        *index_sets: Any,
        d: Any = None,
        step: Any = None,
        x: Any = None,
        z: Any = None,
        two_sided: Any = False,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        self._declare(index_sets, name, doc, d=d, step=step, x=x, z=z, two_sided=two_sided)


class ScalarRankOneHull(RankOneHullData, RankOneHull):
    __init__ = RankOneHull.__init__
    display = RankOneHull.display


class IndexedRankOneHull(RankOneHull):
    pass


RankOneHull._scalar, RankOneHull._indexed = ScalarRankOneHull, IndexedRankOneHull
