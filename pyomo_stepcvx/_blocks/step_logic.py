"""The Pyomo components that state a `StepPenalty`'s rows, and which of them have been edited.

Expressions are immutable, so an entry is as we made it exactly while it holds the same object.
"""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_stepcvx._blocks.base import PartsData, describe
from pyomo_stepcvx._blocks.deferred import ComputedParam, DeferredConstraint
from pyomo_stepcvx._blocks.edits.written_rows import (
    WrittenRow,
    as_row,
    cases,
    constraint_side,
    is_in_force,
    sides_of,
)
from pyomo_stepcvx._blocks.step_rows import Numbers, StepRows, name_row, number_at
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Bools

LOGIC = {1: "when_off", -1: "when_on"}
"""The constraint that keeps `sign * x <= 0` where it must."""

Source = tuple[Any, int]
"""A constraint, and the sign of one of its sides."""


class StepLogicData(PartsData):
    """Rows, their binaries, and the constraints that tie the two."""

    _part_names = ("x", "z", "penalty", "when_off", "when_on", "when_off_m", "when_on_m")
    _rows: StepRows
    _two_sided: bool
    _big_m: Numbers | None
    _indicators: list[Any]
    _negated: Bools
    # The entries of `x`, once they exist.
    _x: list[Any] | None = None
    # For a block without logic of its own: the constraint that states each row.
    _sources: Sequence[Source | None] | None = None

    def _signs(self) -> tuple[int, ...]:
        return (1, -1) if self._two_sided else (1,)

    def _binaries(self) -> list[Any]:
        """The variable of each key. This builds them."""
        if not self._indicators and self._rows.keys:
            self._parts["z"].build()
        return self._indicators

    def _indicator(self, sign: int, row: int) -> tuple[Any, int]:
        """A row's binary, and the value of it at which `sign * x <= 0` must hold."""
        owner = self._rows.owner[row]
        return self._binaries()[owner], int(bool(self._negated[owner]) != (sign < 0))

    def _row_entries(self) -> list[Any]:
        """The entry of `x` for each row. This builds them."""
        if self._x is None:
            self._x = [self._parts["x"][key] for key in self._rows.row_keys]
        return self._x

    def _logic_key(self, row: int) -> Any:
        key = self._rows.row_keys[row]
        return 0 if key is None else key

    def _name_row(self, row: int) -> str:
        return name_row(describe(self), self._rows.row_keys[row])

    def _declare_logic(self, row_index: tuple[Any, ...]) -> None:
        for name in map(LOGIC.__getitem__, self._signs()):
            self._add_part(f"{name}_m", ComputedParam(*row_index, mutable=True)).defer(
                "_fill_big_m"
            )
            self._add_part(name, DeferredConstraint(*row_index)).defer("_fill_logic")

    def _use_logic_of(self, sources: Sequence[Source | None]) -> None:
        """For one-sided rows that the model already states in its own words."""
        for name in ("when_off", "when_off_m"):
            self.del_component(self._parts.pop(name))
        self._sources = sources

    @property
    def _has_logic(self) -> bool:
        return "when_off" in self._parts

    def _entry(self, sign: int, row: int) -> Any:
        """A row's own constraint, unless it was deleted. This builds them."""
        return self._parts[LOGIC[sign]]._data.get(self._logic_key(row))

    def _source(self, sign: int, row: int) -> Source | None:
        """The constraint that states a row now, if any does."""
        if self._has_logic:
            entry = self._entry(sign, row)
            stated = entry is not None and entry.active and self._holds(LOGIC[sign])
            return (entry, sides[0]) if stated and (sides := sides_of(entry)) else None
        source = None if self._sources is None else self._sources[row]
        stated = source is not None and is_in_force(source[0], self)
        return source if source and stated and source[1] in sides_of(source[0]) else None

    def _is_as_made(self, sign: int, row: int) -> bool:
        logic = self._parts[LOGIC[sign]]
        if logic.is_pending:
            return True
        entry, made = self._entry(sign, row), self._made.get(LOGIC[sign])
        return entry is not None and made is not None and entry.expr is made[row]

    def _edited(self, sign: int) -> list[int]:
        """The rows whose constraint was rewritten, deactivated or deleted."""
        rows = range(len(self._rows.owner))
        if not self._holds(LOGIC[sign]):
            return list(rows)
        if self._parts[LOGIC[sign]].is_pending:
            return []
        return [r for r in rows if not (self._is_as_made(sign, r) and self._entry(sign, r).active)]

    def _edited_in_x(self) -> list[int]:
        """The rows that `matrix` no longer describes."""
        if self._rows.matrix is not None and self._parts["x"].is_pending:
            return []
        entries, made = self._row_entries(), self._made.get("x")
        return [row for row, x in enumerate(entries) if made is None or x.expr is not made[row]]

    def _cases(self, source: Source, sign: int, row: int) -> tuple[WrittenRow, WrittenRow] | None:
        """What `source` says where the row must hold, and where it is switched off."""
        z, holds_at = self._indicator(sign, row)
        both = cases(constraint_side(*source), z, lambda: f"Constraint '{source[0].name}'")
        return both and (both[holds_at], both[1 - holds_at])

    def _row_expression(self, sign: int, row: int) -> Any:
        """`sign * x`, or what has taken its place in the row's constraint."""
        if self._has_logic and self._is_as_made(sign, row):
            return sign * self._row_entries()[row]
        z, holds_at = self._indicator(sign, row)
        source = self._source(sign, row)
        assert source is not None
        return replace_expressions(constraint_side(*source), {id(z): holds_at})

    def _fill_rows(self, x: Any) -> None:
        assert self._rows.matrix is not None
        made = list(map(self._rows.matrix.expression, range(len(self._rows.owner))))
        self._x = [x.add(key, row) for key, row in zip(self._rows.row_keys, made, strict=True)]
        self._made["x"] = made

    def _fill_big_m(self, big_m: Any) -> None:
        if self._big_m is not None:
            return
        sign = 1 if big_m is self._parts["when_off_m"] else -1
        for row, x in enumerate(self._row_entries()):
            # A variable that is fixed today may be free tomorrow.
            lasting = all(None not in v.bounds for v in identify_variables(x) if v.fixed)
            if lasting and math.isfinite(self._largest(sign, row)):
                big_m.compute(self._logic_key(row), _least_m, self, sign, row)

    def _fill_logic(self, constraint: Any) -> None:
        sign = 1 if constraint is self._parts["when_off"] else -1
        from_bounds, made = self._parts[f"{LOGIC[sign]}_m"]._data, []
        for row, x in enumerate(self._row_entries()):
            (z, holds_at), key = self._indicator(sign, row), self._logic_key(row)
            x, (on, off) = x if sign > 0 else -x, (1 - z, z) if holds_at else (z, 1 - z)
            given = None if self._big_m is None else number_at(self._big_m, self._rows.owner[row])
            big_m = from_bounds.get(key) if given is None else given
            constraint[key] = (x * off if big_m is None else x - big_m * on) <= 0
            made.append(constraint[key].expr)
        self._made[LOGIC[sign]] = made

    def _largest(self, sign: int, row: int) -> float:
        x = as_row(sign * self._row_entries()[row], lambda: self._name_row(row))
        return math.inf if x is None else x.largest()

    def _largest_as_rewritten(self, sign: int, row: int) -> float | None:
        """The M that the row's constraint needs now; `None` if it has no use for one."""
        entry = self._entry(sign, row)
        big_m = self._parts[f"{LOGIC[sign]}_m"][self._logic_key(row)]
        z, holds_at = self._indicator(sign, row)
        for side in () if entry is None else sides_of(entry):
            written = constraint_side(entry, side)
            without, with_one = (
                as_row(
                    replace_expressions(written, {id(big_m): m, id(z): 1 - holds_at}),
                    lambda: self._name_row(row),
                )
                for m in (0, 1)
            )
            if without and with_one and (relief := without.constant - with_one.constant) > 0:
                return without.largest() / relief
        return None


def _least_m(block: StepLogicData, sign: int, row: int) -> float:
    """The smallest M with which a row that is switched off cuts nothing from the bounds."""
    largest = None if block._is_as_made(sign, row) else block._largest_as_rewritten(sign, row)
    largest = block._largest(sign, row) if largest is None else largest
    if math.isinf(largest):
        raise ModelError(
            f"{block._name_row(row)} took its M from bounds that have since been removed. "
            "Restore them, or declare the block again."
        )
    return max(largest, 0.0)
