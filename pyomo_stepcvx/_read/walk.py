"""Sort a model's active components by kind, and refuse those that we cannot honour."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import (
    BuildAction,
    BuildCheck,
    Expression,
    ExternalFunction,
    Param,
    RangeSet,
    Set,
    SetOf,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.kernel.block import IBlock
from pyomo.network import Port

from pyomo_stepcvx._blocks.copositive_lift import CopositiveLiftData
from pyomo_stepcvx._blocks.rank_one_hull import RankOneHullData
from pyomo_stepcvx._blocks.step_penalty import StepPenaltyData
from pyomo_stepcvx._blocks.sum_of_squares import SumOfSquaresData
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._read.declared import is_read_with_its_block

_CONSTRAIN_NOTHING = {
    *(Var, Param, Set, SetOf, RangeSet, Expression, Suffix),
    *(BuildAction, BuildCheck, ExternalFunction, Port),
}
_KERNEL_CONSTRAIN_NOTHING = {"IVariable", "IParameter", "IExpression", "ISuffix", "IBlock"}
# Kinds go by name, so that no part of Pyomo is imported for a model that does not use it.
_FIELDS = {
    "Objective": "objectives",
    "Constraint": "constraints",
    "LogicalConstraint": "logical",
    "Disjunction": "disjunctions",
    "Disjunct": "disjuncts",
    "SOSConstraint": "ordered_sets",
    "Complementarity": "complementarities",
    "IObjective": "objectives",
    "IConstraint": "constraints",
    "ISOS": "ordered_sets",
}
_DISCRETISE = "is not discretised. Apply TransformationFactory('dae.finite_difference') first."
_REFUSALS = {
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "Arc": "is not expanded. Apply TransformationFactory('network.expand_arcs') first.",
}
_UNKNOWN = "is not supported. State what it requires with Constraint components, and delete it."
_BETWEEN_LOOKS = 16


@dataclass
class Parts:
    """The active contents of a model, or of a block in it."""

    objectives: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    logical: list[Any] = field(default_factory=list)
    disjunctions: list[Any] = field(default_factory=list)
    disjuncts: list[Any] = field(default_factory=list)
    ordered_sets: list[Any] = field(default_factory=list)
    complementarities: list[Any] = field(default_factory=list)
    piecewise: list[Any] = field(default_factory=list)
    booleans: list[Any] = field(default_factory=list)
    continuous_sets: list[Any] = field(default_factory=list)
    kernels: list[Any] = field(default_factory=list)
    steps: list[Any] = field(default_factory=list)
    hulls: list[Any] = field(default_factory=list)
    lifts: list[Any] = field(default_factory=list)
    squares: list[Any] = field(default_factory=list)


def in_time(items: Iterable[Any], clock: Clock) -> Iterator[Any]:
    """The items, until the clock says to stop; then `TimeoutError`.

    The first few are free, so that even a time limit of 0 reports what is wrong with a small model.
    """
    for count, item in enumerate(items, 1):
        if count % _BETWEEN_LOOKS == 0:
            clock.check()
        yield item


def model_parts(model: Any, clock: Clock) -> Parts:
    if isinstance(model, IBlock):
        parts = _kernel_parts(model, clock)
    elif not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model, not {type(model).__name__}.")
    elif not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Pass model.create_instance(data).")
    else:
        parts = inner_parts(model, clock)
    if len(parts.objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in parts.objectives)
        raise ModelError(
            f"The model has several active objectives: {names}. Deactivate all but one."
        )
    _check_disjuncts_are_listed(parts)
    return parts


def disjunct_parts(disjunct: Any, clock: Clock) -> Parts:
    parts = inner_parts(disjunct, clock)
    for component in (*parts.objectives, *parts.steps, *parts.hulls, *parts.lifts, *parts.squares):
        raise ModelError(
            f"Disjunct '{disjunct.name}' holds '{component.name}', which cannot be switched off. "
            "Declare it outside the Disjunct, and keep inside only the constraints on its value."
        )
    _check_disjuncts_are_listed(parts)
    return parts


def inner_parts(block: Any, clock: Clock) -> Parts:
    """What a block holds, short of the insides of disjuncts and of `Piecewise` blocks."""
    parts = Parts()
    _collect(block, parts, set(), clock)
    return parts


def import_suffixes(model: Any) -> list[Any]:
    """The suffixes in which the model asks for duals or reduced costs."""
    if isinstance(model, IBlock):
        return []
    return [s for name, s in active_import_suffix_generator(model) if name in ("dual", "rc")]


def _check_disjuncts_are_listed(parts: Parts) -> None:
    listed = {id(term) for disjunction in parts.disjunctions for term in disjunction.disjuncts}
    for disjunct in parts.disjuncts:
        if id(disjunct) not in listed:
            raise ModelError(
                f"Disjunct '{disjunct.name}' is in no active Disjunction. Put it in one, beside "
                "an empty Disjunct if it has no alternative."
            )


def _collect(block: Any, parts: Parts, seen: set[int], clock: Clock) -> None:
    if isinstance(block, StepPenaltyData):
        parts.steps.append(block)
    elif isinstance(block, RankOneHullData):
        parts.hulls.append(block)
    elif isinstance(block, CopositiveLiftData):
        parts.lifts.append(block)
    elif isinstance(block, SumOfSquaresData):
        parts.squares.append(block)
    children = []
    for component in block.component_objects(active=True, descend_into=False):
        if component.ctype in _CONSTRAIN_NOTHING or is_read_with_its_block(component):
            continue
        kind = component.ctype.__name__
        if kind == "BooleanVar":
            parts.booleans.append(component)
        elif kind == "ContinuousSet":
            parts.continuous_sets += [component] if component.get_discretization_info() else []
        # A Reference lists members that another component owns.
        elif members := [m for m in component.values() if m.active and id(m) not in seen]:
            seen.update(map(id, members))
            if kind == "Block":
                children += members
            else:
                _field(parts, kind, component).extend(members)
    for child in in_time(children, clock):
        if isinstance(child, PiecewiseData):
            parts.piecewise.append(child)
        else:
            _collect(child, parts, seen, clock)


def _kernel_parts(model: Any, clock: Clock) -> Parts:
    parts = Parts(kernels=[model])
    for component in in_time(model.components(active=True), clock):
        if (kind := component.ctype.__name__) not in _KERNEL_CONSTRAIN_NOTHING:
            _field(parts, kind, component).append(component)
    return parts


def _field(parts: Parts, kind: str, component: Any) -> list[Any]:
    if kind not in _FIELDS:
        raise ModelError(f"{kind} '{component.name}' {_REFUSALS.get(kind, _UNKNOWN)}")
    return getattr(parts, _FIELDS[kind])
