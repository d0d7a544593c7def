"""Pyomo components whose contents are worked out only when someone asks for them.

Our own reader takes a block's arrays directly. Only stock solvers and `pprint` need the rows as
expressions, and building those can cost more than the solve.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam, ParamData


class _Deferred:
    """Calls the parent block's method named in `defer` when the entries are first needed."""

    _filler: str | None = None
    _entries: dict[Any, Any]
    parent_block: Callable[[], Any]

    def defer(self, filler: str) -> None:
        self._filler = filler

    @property
    def is_pending(self) -> bool:
        return self._filler is not None

    @property
    def _data(self) -> dict[Any, Any]:
        if (filler := self._filler) is not None:
            self._filler = None
            try:
                getattr(self.parent_block(), filler)(self)
            except BaseException:
                # A half-filled constraint would pass for a whole one on the next call.
                self._entries, self._filler = {}, filler
                raise
        return self._entries

    @_data.setter
    def _data(self, entries: dict[Any, Any]) -> None:
        self._entries = entries


class DeferredExpression(_Deferred, IndexedExpression):
    pass


class DeferredConstraint(_Deferred, IndexedConstraint):
    pass


class ComputedParam(_Deferred, IndexedParam):
    """A mutable Param whose values are recomputed each time that a solver reads them."""

    def compute(self, key: Any, function: Callable[..., float], *arguments: Any) -> Any:
        entry = self._data.setdefault(key, _ComputedValue(self))
        entry._index, entry._value = key, (function, arguments)
        return entry


class _ComputedValue(ParamData):
    __slots__ = ()

    def __call__(self, exception: Any = True) -> float:
        function, arguments = self._value
        return function(*arguments)


# Pyomo's SCIP interface is alone in looking a Param up by its exact class.
with suppress(ImportError, KeyError):
    from pyomo.contrib.solver.solvers.scip.base import _operator_map

    _operator_map[_ComputedValue] = _operator_map[ParamData]
