"""Sort a model's active components by kind, and refuse those that we cannot honour."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import (
    Block,
    BooleanVar,
    BuildAction,
    BuildCheck,
    Constraint,
    Expression,
    ExternalFunction,
    Objective,
    Param,
    RangeSet,
    Set,
    SetOf,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.network import Port

from pyomo_stepcvx._blocks.copositive_lift import CopositiveLiftData
from pyomo_stepcvx._blocks.rank_one_hull import RankOneHullData
from pyomo_stepcvx._blocks.step_penalty import StepPenaltyData
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._read.declared import is_read_with_its_block

_CONSTRAIN_NOTHING = {
    *(Var, BooleanVar, Param, Set, SetOf, RangeSet, Expression, Suffix),
    *(BuildAction, BuildCheck, ExternalFunction, Port),
}
_BETWEEN_LOOKS = 16
_FIXES = {
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first.",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
}


@dataclass
class Parts:
    """The active contents of a model, or of a disjunct."""

    objectives: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    disjunctions: list[Any] = field(default_factory=list)
    disjuncts: list[Any] = field(default_factory=list)
    steps: list[Any] = field(default_factory=list)
    hulls: list[Any] = field(default_factory=list)
    lifts: list[Any] = field(default_factory=list)


def in_time(items: Iterable[Any], clock: Clock) -> Iterator[Any]:
    """The items, until the clock says to stop; then `TimeoutError`.

    The first few are free, so that even a time limit of 0 reports what is wrong with a small model.
    """
    for count, item in enumerate(items, 1):
        if count % _BETWEEN_LOOKS == 0 and clock.should_stop:
            raise TimeoutError
        yield item


def model_parts(model: Any, clock: Clock) -> Parts:
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Pass model.create_instance(data).")
    parts = Parts()
    _collect(model, parts, set(), clock)
    if len(parts.objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in parts.objectives)
        raise ModelError(
            f"The model has several active objectives: {names}. Deactivate all but one."
        )
    listed = {id(term) for disjunction in parts.disjunctions for term in disjunction.disjuncts}
    for disjunct in parts.disjuncts:
        if id(disjunct) not in listed:
            raise ModelError(
                f"Disjunct '{disjunct.name}' is in no active Disjunction. Put it in one, or "
                "deactivate it."
            )
    return parts


def disjunct_constraints(disjunct: Any, clock: Clock) -> list[Any]:
    parts = Parts()
    _collect(disjunct, parts, set(), clock)
    for kind, found in vars(parts).items():
        if found and kind != "constraints":
            raise ModelError(
                f"Disjunct '{disjunct.name}' holds '{found[0].name}', but only linear constraints "
                "are supported there. Apply TransformationFactory('gdp.bigm') first."
            )
    return parts.constraints


def _collect(block: Any, parts: Parts, seen: set[int], clock: Clock) -> None:
    if isinstance(block, StepPenaltyData):
        parts.steps.append(block)
    elif isinstance(block, RankOneHullData):
        parts.hulls.append(block)
    elif isinstance(block, CopositiveLiftData):
        parts.lifts.append(block)
    lists: dict[Any, list[Any]] = {
        Objective: parts.objectives,
        Constraint: parts.constraints,
        Disjunction: parts.disjunctions,
        Disjunct: parts.disjuncts,
        Block: [],
    }
    for component in block.component_objects(active=True, descend_into=False):
        kind = component.ctype
        if kind in _CONSTRAIN_NOTHING or is_read_with_its_block(component):
            continue
        # A Reference lists members that another component owns.
        members = [m for m in component.values() if m.active and id(m) not in seen]
        seen.update(map(id, members))
        if members and kind not in lists:
            fix = _FIXES.get(kind.__name__, "Write it as constraints, or deactivate it.")
            raise ModelError(f"{kind.__name__} '{component.name}' is not supported. {fix}")
        lists.get(kind, []).extend(members)
    for child in in_time(lists[Block], clock):
        _collect(child, parts, seen, clock)
