"""Pyomo components whose contents are worked out only when someone asks for them.

Our own reader takes a block's arrays directly. Only stock solvers, `pprint` and edits need an
object for each row, and building those can cost more than the solve.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.expression import ExpressionData, IndexedExpression, ScalarExpression
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.base.var import IndexedVar
from pyomo.core.staleflag import StaleFlagManager

from pyomo_stepcvx._model.functions import Floats

# Where a named expression keeps its contents: Pyomo 6.11 renamed the slot.
_CONTENTS = "_arg" if hasattr(ExpressionData, "_arg") else "_args_"
_stand_ins: ContextVar[Mapping[int, Any] | None] = ContextVar("stand_ins", default=None)


class _Deferred:
    """Calls the block's method named in `defer` when the entries are first needed."""

    _filler: str | None = None
    _filled_by: Any = None
    _entries: dict[Any, Any]
    parent_block: Callable[[], Any]

    def defer(self, filler: str) -> None:
        # The block is kept, as the entries may be needed after the component is taken off it.
        self._filler, self._filled_by = filler, self.parent_block()

    @property
    def is_pending(self) -> bool:
        return self._filler is not None

    def build(self) -> None:
        if (filler := self._filler) is None:
            return
        self._filler = None
        block = self.parent_block() if self._filled_by is None else self._filled_by
        try:
            getattr(block, filler)(self)
        except BaseException:
            # A half-filled constraint would pass for a whole one on the next call.
            self._entries, self._filler = {}, filler
            raise

    @property
    def _data(self) -> dict[Any, Any]:
        self.build()
        return self._entries

    @_data.setter
    def _data(self, entries: dict[Any, Any]) -> None:
        self._entries, self._filler = entries, None

    def _create_objects_for_deepcopy(self, *arguments: Any) -> Any:
        """A clone of a pending component is pending too."""
        filler, self._filler = self._filler, None
        try:
            return super()._create_objects_for_deepcopy(*arguments)  # type: ignore[misc]
        finally:
            self._filler = filler


class DeferredExpression(_Deferred, IndexedExpression):
    pass


class DeferredConstraint(_Deferred, IndexedConstraint):
    pass


class DeferredVar(_Deferred, IndexedVar):
    """Until its entries exist, it keeps a solution's values in one array."""

    __autoslot_mappers__: ClassVar = {"_loaded_at": StaleFlagManager.stale_mapper}
    _loaded: Floats | None = None
    _loaded_at = 0

    def load(self, values: Floats) -> None:
        if self.is_pending:
            self._loaded, self._loaded_at = values.copy(), StaleFlagManager.get_flag(0)
            return
        for variable, value in zip(self.values(), values.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def held(self) -> Floats | list[Any] | None:
        """Its values, without making its entries."""
        return self._loaded if self.is_pending else [variable.value for variable in self.values()]

    def make_entries(self) -> list[Any]:
        entries = [self._getitem_when_not_present(key) for key in self.index_set()]
        if self._loaded is not None:
            # `set_value` would make these fresh, and might make every other variable stale.
            for variable, value in zip(entries, self._loaded.tolist(), strict=True):
                variable._value, variable._stale = value, self._loaded_at
            self._loaded = None
        return entries


class DeferredSum(ScalarExpression):
    """A scalar `Expression` with empty contents. It turns into a plain one when they are read."""

    def defer(self, filler: str) -> None:
        self._filler, self._filled_by = filler, self.parent_block()
        delattr(self, _CONTENTS)

    def __getattr__(self, name: str) -> Any:
        if name != _CONTENTS:
            raise AttributeError(f"'ScalarExpression' object has no attribute '{name}'")
        if (stand_in := (_stand_ins.get() or {}).get(id(self))) is not None:
            return stand_in if name == "_arg" else (stand_in,)
        self.set_value(getattr(self._filled_by, self._filler)())
        return getattr(self, name)

    def set_value(self, expr: Any) -> None:
        super().set_value(expr)
        if self.__dict__.pop("_filler", None):
            del self._filled_by
            self.__class__ = ScalarExpression

    def __getstate__(self) -> Any:
        with standing_in({id(self): 0}):
            return super().__getstate__()

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        delattr(self, _CONTENTS)


@contextmanager
def standing_in(stand_ins: Mapping[int, Any]) -> Iterator[None]:
    """While this lasts, each `DeferredSum` whose id is listed holds its stand-in."""
    token = _stand_ins.set(stand_ins)
    try:
        yield
    finally:
        _stand_ins.reset(token)


class ComputedParam(_Deferred, IndexedParam):
    """A mutable Param whose values are recomputed each time that a solver reads them."""

    def compute(self, key: Any, function: Callable[..., float], *arguments: Any) -> Any:
        entry = self._data.setdefault(key, _ComputedValue(self))
        entry._index, entry._value = key, (function, arguments)
        return entry


class _SameKeyAsParamData(type):
    """Some solver interfaces look a node up by its exact class. Such a class finds ParamData's."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is ParamData

    def __hash__(cls) -> int:
        return hash(ParamData)


class _ComputedValue(ParamData, metaclass=_SameKeyAsParamData):
    __slots__ = ()

    def __call__(self, exception: Any = True) -> float:
        function, arguments = self._value
        return function(*arguments)
