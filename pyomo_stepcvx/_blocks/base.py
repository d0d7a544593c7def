"""What our blocks share: scalar and indexed forms, and knowing their own components."""

import difflib
import inspect
from functools import cache
from typing import Any, ClassVar

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.expr.numvalue import NumericValue

from pyomo_stepcvx._blocks.arguments import Arguments, settled


class KeywordBlock(Block):
    """A block whose members are each built, by their `_build`, from the keywords it was given."""

    _kind: ClassVar[str]
    _member_attributes: ClassVar[tuple[str, ...]]
    _scalar: ClassVar[type]
    _indexed: ClassVar[type]

    def __new__(cls, *index_sets: Any, **keywords: Any) -> Any:
        if cls.__name__ != cls._kind:
            return object.__new__(cls)
        accepted = _keywords(cls.__init__)
        for keyword in keywords.keys() - set(accepted):
            close = difflib.get_close_matches(keyword, accepted, 1) or ["expr"] * (
                keyword == "rule" and "expr" in accepted
            )
            hint = f"Did you mean '{close[0]}'?" if close else f"It takes {', '.join(accepted)}."
            raise TypeError(f"{cls._kind} has no keyword '{keyword}'. {hint}")
        scalar = not index_sets or index_sets[0] is UnindexedComponent_set
        return object.__new__(cls._scalar if scalar else cls._indexed)

    def __getattr__(self, name: str) -> Any:
        if name in self._member_attributes and self.is_indexed():
            hint = " The rows' index set goes in over=." * (self._kind == "StepPenalty")
            raise AttributeError(
                f"{self._kind} '{self.name}' is one block for each index of its positional sets, "
                f"so write {self.local_name}[index].{name}.{hint}"
            )
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")

    def _declare(self, index_sets: Any, name: str | None, doc: str | None, **given: Any) -> None:
        for index_set in index_sets:
            if isinstance(index_set, BlockData | NumericValue):
                raise TypeError(
                    f"{self._kind} takes index sets as positional arguments, and got "
                    f"{type(index_set).__name__}. Pass everything else by keyword."
                )
        if isinstance(self, BlockData):
            BlockData.__init__(self, component=self)
        Block.__init__(self, *index_sets, rule=_build, doc=doc, name=name or self._kind)
        if isinstance(self, BlockData):
            self._data[None] = self
            self._index = UnindexedComponent_index
        self._given: dict[str, Any] | None = {key: settled(v) for key, v in given.items()}

    def construct(self, data: Any = None) -> None:
        try:
            super().construct(data)
        except Exception:
            # Pyomo would leave the half-built block on the user's model.
            if (parent := self.parent_block()) is not None:
                parent.del_component(self)
            raise
        # Rules are often lambdas, which cannot be pickled.
        self._given = None


class PartsData(BlockData):
    """A member of one of our blocks. It knows its own components, whatever they are renamed to.

    Attributes:
        _parts: Each component, by the name that it was given.
        _made: For a component whose edits matter, the expression first put in each entry.
    """

    _part_names: ClassVar[tuple[str, ...]] = ()
    _parts: dict[str, Any]
    _made: dict[str, list[Any]]

    def _add_part(self, name: str, component: Any) -> Any:
        self.add_component(name, component)
        self._parts[name] = component
        return component

    def _holds(self, name: str) -> bool:
        """Whether that component is still on the block."""
        return name in self._parts and self._parts[name].parent_block() is self

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if "_parts" not in (own := self.__dict__):
            # From version 0.1.0. Of Pyomo's transformations, only core.scale_model renames.
            found = {name: own.get(name, own.get(f"scaled_{name}")) for name in self._part_names}
            own["_parts"] = {name: part for name, part in found.items() if part is not None}
            own["_made"] = {}


@cache
def _keywords(constructor: Any) -> list[str]:
    return list(inspect.signature(constructor).parameters)[2:]


def _build(block: Any, *_: Any) -> None:
    block._parts, block._made = {}, {}
    block._build(Arguments(block, describe(block)))


def describe(block: Any) -> str:
    """How errors name one of our blocks."""
    return f"{block.parent_component()._kind} '{block.name}'"
