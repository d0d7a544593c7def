"""The keywords of a block, each of which may be a rule, a mapping, a sequence or one value."""

import inspect
from collections.abc import Iterator, Mapping, MappingView, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component import IndexedComponent, normalize_index
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.pyomoobject import PyomoObject

from pyomo_stepcvx._model.errors import ModelError


def settled(argument: Any) -> Any:
    """Generators and views as lists, which can be copied and read more than once."""
    once = IndexedComponent_slice | Iterator | MappingView
    return list(argument) if isinstance(argument, once) else argument


def is_rule(argument: Any) -> bool:
    return callable(argument) and not isinstance(argument, PyomoObject)


def is_keyed(argument: Any) -> bool:
    """A mapping, a pandas Series or an indexed Pyomo component."""
    if isinstance(argument, IndexedComponent):
        return argument.is_indexed()
    return isinstance(argument, Mapping) or hasattr(argument, "iloc")


def is_listed(argument: Any) -> bool:
    """A sequence or an array with at least one axis."""
    if isinstance(argument, str | ComponentBase):
        return False
    return isinstance(argument, Sequence) or getattr(argument, "ndim", 0) > 0


def as_tuple(key: Any) -> tuple[Any, ...]:
    if key is None:
        return ()
    flat = normalize_index(key)
    return flat if isinstance(flat, tuple) else (flat,)


class Arguments:
    """The keywords of one member of a block, with rules called and mappings looked up."""

    def __init__(self, block: Any, owner: str) -> None:
        self.owner = owner
        self._parent = block.parent_block()
        self._index = block.index()
        given = block.parent_component()._given
        if given is None:
            raise self.error("was not in the index set at declaration. Declare the block again.")
        self._given = given

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self.owner}: {message}")

    def takes(self, keyword: str) -> bool:
        return keyword in self._given

    def has(self, keyword: str) -> bool:
        return self._given[keyword] is not None

    def is_rule(self, keyword: str) -> bool:
        return is_rule(self._given[keyword])

    def whole(self, keyword: str, *, split_components: bool = False) -> Any:
        """An argument for the block as a whole. In an indexed block, it may differ by member."""
        argument = self._given[keyword]
        if is_rule(argument):
            return settled(self._call(keyword, None))
        splits = is_keyed(argument) if split_components else isinstance(argument, Mapping)
        if self._index is not None and splits and self._index in argument:
            return argument[self._index]
        return argument

    def plain(self, keyword: str) -> Any:
        """An argument as it was given, or this member's array from a mapping. No rule is called."""
        argument = self._given[keyword]
        member = argument.get(self._index) if isinstance(argument, Mapping) else None
        return member if self._index is not None and isinstance(member, np.ndarray) else argument

    def by_position(self, keyword: str) -> None:
        """From now on, a pandas Series there is just its values."""
        given = self._given[keyword]
        is_by_member = isinstance(given, Mapping) and self._index is not None
        if is_rule(given) or is_by_member:
            given = self.at_once(keyword)
        if hasattr(given, "iloc"):
            self._given = {**self._given, keyword: given.to_numpy()}

    def at_once(self, keyword: str) -> Any:
        """As `whole`, but `None` for a rule that takes a row's index."""
        argument = self._given[keyword]
        is_by_row = is_rule(argument) and not self._is_rule_for_block(argument)
        return None if is_by_row else self.whole(keyword)

    def flag(self, keyword: str) -> bool:
        flag = self.whole(keyword, split_components=True)
        if not isinstance(flag, bool) and flag not in (0, 1):
            raise self.error(f"{keyword} must be True or False, not {flag!r}.")
        return bool(flag)

    def shared_keys(self, keywords: Sequence[str]) -> list[Any]:
        """The rows' keys, from the first of these arguments that has any."""
        prefix = as_tuple(self._index)
        for keyword in keywords:
            given = self._given[keyword]
            if is_rule(given) and not self._is_rule_for_block(given):
                continue
            argument = self.whole(keyword)
            if (keys := keys_of(argument)) == [None]:
                continue
            # A component may be indexed by the block's index, and then the row's.
            full = map(as_tuple, keys) if prefix and isinstance(argument, IndexedComponent) else ()
            own = [key[len(prefix) :] for key in full if key[: len(prefix)] == prefix]
            return [normalize_index(key) if key else None for key in own] or keys
        return [None]

    def each(self, keyword: str, keys: Sequence[Any], missing: Any = None) -> list[Any]:
        """One value for each key, from a rule, a mapping, a sequence or a single value."""
        argument = self._given[keyword]
        if is_rule(argument):
            if self._is_rule_for_block(argument):
                whole = self.whole(keyword)
                if keyword == "expr" and len(keys) > 1 and keys_of(whole) == [None]:
                    raise self.error(
                        "the rule for expr takes no row index, so all rows would be the same. It "
                        "gets the parent block, then the block's own index, then the row's."
                    )
                return self.spread(keyword, whole, keys, missing)
            return [self._call(keyword, key) for key in keys]
        if self._index is not None and is_keyed(argument):
            full = [normalize_index((*as_tuple(self._index), *as_tuple(key))) for key in keys]
            if all(key in argument for key in full):
                return [argument[key] for key in full]
            member = self.whole(keyword, split_components=True)
            if is_keyed(member) or is_listed(member):
                argument = member
        return self.spread(keyword, argument, keys, missing)

    def spread(
        self, keyword: str, argument: Any, keys: Sequence[Any], missing: Any = None
    ) -> list[Any]:
        """One value for each key. With a `missing` value, a mapping may leave keys out."""
        if is_keyed(argument):
            if missing is not None and (unknown := set(argument.keys()) - set(keys)):
                raise self.error(f"{keyword} has the key {unknown.pop()!r}, which is not a row.")
            try:
                return [argument[k] if missing is None or k in argument else missing for k in keys]
            except (KeyError, ValueError) as error:
                absent = next((key for key in keys if key not in argument), None)
                raise self.error(
                    f"{keyword} has {len(argument)} entries for {len(keys)} rows, and none for "
                    f"{absent!r}. Index it as the rows are, or give a list in their order."
                ) from error
        if is_listed(argument):
            if len(argument) != len(keys):
                raise self.error(
                    f"{keyword} has {len(argument)} entries, but there are {len(keys)} rows. "
                    "Give one for each."
                )
            return list(argument)
        return [argument] * len(keys)

    def _is_rule_for_block(self, rule: Any) -> bool:
        """Whether `rule` takes no row index, and so returns all the rows' values at once."""
        if not inspect.isfunction(rule) or rule.__code__.co_flags & inspect.CO_VARARGS:
            return False
        return rule.__code__.co_argcount == 1 + len(as_tuple(self._index))

    def _call(self, keyword: str, key: Any) -> Any:
        rule = self._given[keyword]
        index = (*as_tuple(self._index), *as_tuple(key))
        try:
            return rule(self._parent, *index)
        except TypeError as error:
            if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
                raise
            raise self.error(
                f"the rule for {keyword} must take the parent block and {len(index)} index "
                f"value(s) ({error}). The rows' index set goes in over=."
            ) from error
        except Exception as error:
            if "to bool" not in str(error):
                raise
            raise self.error(
                f"the rule for {keyword} uses a Python `if`, `max` or `min` on an expression of "
                "variables. Return the expression itself: the block tests its sign."
            ) from error


def keys_of(argument: Any) -> list[Any]:
    """The keys that an argument carries: its own, its positions, or `None` for a single value."""
    if is_keyed(argument):
        return list(argument.keys())
    return list(range(len(argument))) if is_listed(argument) else [None]
