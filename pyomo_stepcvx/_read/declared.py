"""The arrays of the blocks that a model declares."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_stepcvx._blocks.base import PartsData, describe
from pyomo_stepcvx._blocks.deferred import standing_in
from pyomo_stepcvx._blocks.edits.hull_validity import check_hulls
from pyomo_stepcvx._blocks.terms import Name, parse
from pyomo_stepcvx._formulate.formulation import LiftRequest
from pyomo_stepcvx._model.functions import Affine, Ints, Quadratic, no_ints
from pyomo_stepcvx._model.program import Steps
from pyomo_stepcvx._read.builder import ProgramBuilder
from pyomo_stepcvx._read.columns import Columns
from pyomo_stepcvx._read.parsed_model import Origin
from pyomo_stepcvx._read.step_blocks import Paced, read_matrix, read_steps

_READ_WITH_THEIR_BLOCK = ("when_off", "when_on", "semidefinite", "definition")


def is_read_with_its_block(component: Any) -> bool:
    """Whether this module answers for the component, so that a walk must leave it alone."""
    block = component.parent_block()
    return isinstance(block, PartsData) and any(
        component is block._parts.get(name) for name in _READ_WITH_THEIR_BLOCK
    )


def read_blocks(
    steps: Iterable[Any],
    lifts: Sequence[Any],
    hulls: Sequence[Any],
    columns: Columns,
    paced: Paced = iter,
) -> tuple[list[tuple[Steps, Origin]], list[Any]]:
    """The steps of our blocks, and those of their constraints that must be read as any other."""
    for lift in lifts:
        lift._check_is_whole()
    blocks, runs, constraints = [], [], []
    for block in steps:
        own, others = read_steps(block, columns, paced)
        blocks.append(block)
        runs += own
        constraints += others
    check_hulls(hulls, blocks)
    return runs, constraints


def read_squares(blocks: Iterable[Any], builder: ProgramBuilder) -> list[Any]:
    """Add the rows that define each residual. Those that exist as constraints are returned."""
    constraints, columns = list[Any](), builder.columns
    for block in blocks:
        definition = block._parts["definition"]
        if not block._holds("definition"):
            continue
        if not definition.is_pending:
            constraints += [entry for entry in definition.values() if entry.active]
            continue
        rows = read_matrix(block._given_rows, describe(block), columns)
        residuals = columns.of_residuals(block)
        builder.add_equalities(rows + -Affine.variables(residuals, len(columns)))
    return constraints


def stand_ins(lift: Any) -> list[Any]:
    """The variables that `linearize` made."""
    return list(lift._parts["lifted"].values())


def stands_for(variable: Any) -> Any:
    """The expression behind one of `stand_ins`."""
    return variable.parent_block()._stands_for(variable)


def parse_with_sums(expression: Any, name: Name, columns: Columns) -> tuple[Any, Quadratic | None]:
    """`parse`, with the blocks' sums over variables that are not built yet set apart, as arrays."""
    if not (runs := columns.run_of_stand_in):
        return parse(expression, name), None
    with standing_in(columns.stand_in_of_sum):
        repn = parse(expression, name)
        curved = [variable for pair in repn.quadratic_vars for variable in pair]
        curved += [] if repn.nonlinear_expr is None else identify_variables(repn.nonlinear_expr)
    if any(id(variable) in runs for variable in curved):
        return parse(expression, name), None
    if runs.keys().isdisjoint(map(id, repn.linear_vars)):
        return repn, None
    terms = list(zip(repn.linear_vars, repn.linear_coefs, strict=True))
    repn.linear_vars = [variable for variable, _ in terms if id(variable) not in runs]
    repn.linear_coefs = [slope for variable, slope in terms if id(variable) not in runs]
    sums = [runs[id(variable)].total() * slope for variable, slope in terms if id(variable) in runs]
    return repn, sums[0] if len(sums) == 1 else Quadratic.total(sums)


def request_lift(
    block: Any, origins: Sequence[Origin], forms: Mapping[int, Quadratic]
) -> LiftRequest:
    """What a `CopositiveLift` asks for. Rows of a deactivated step are not in the model."""
    place_of = {id(step): place for place, step in enumerate(block._steps)}
    labels: dict[tuple[int, int], Ints] = {}
    start = 0
    for origin in origins:
        if origin.rows is not None and id(origin.component) in place_of:
            by_row = np.full(len(origin.component._rows.owner), -1)
            by_row[origin.rows] = start + np.arange(len(origin))
            labels[place_of[id(origin.component)], origin.sign] = by_row
        start += len(origin)

    subsets = []
    for members in block._subsets:
        signs = [(sign,) * len(members) for sign in (1, -1)]
        for pattern in (
            itertools.product((1, -1), repeat=len(members)) if block._mixed_signs else signs
        ):
            rows = zip(members, pattern, strict=True)
            found = [
                labels[step, sign][row] for (step, row), sign in rows if (step, sign) in labels
            ]
            subsets.append(np.array(found, dtype=np.intp))
    everything = np.concatenate([no_ints(), *labels.values()])
    return LiftRequest(
        everything[everything >= 0], forms, block._order, block._mixed_signs, subsets
    )
