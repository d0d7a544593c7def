"""Sentences about a model that is valid, but probably not what its author meant."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.program import Steps
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._read.reading_tolerances import (
    BINDING_M,
    IMPLIED_M,
    SMALLEST_EPSILON,
    SOLVER_TOLERANCE,
    WRITTEN_ALIKE,
)

# A floor below this share of M is an epsilon, and no unit's least output.
_LEAST_OUTPUT = 0.01


def some(names: Iterable[str], count: int) -> str:
    """The first few of `count` names."""
    shown = [name for name, _ in zip(names, range(5), strict=False)]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def on_curvature(parsed: ParsedModel, reduction: Reduction, formulation: Formulation) -> list[str]:
    """Rows that a lift cannot strengthen, with the user's own variables that are to blame."""
    if not len(formulation.flat_steps):
        return []
    program = formulation.exact
    steps = program.steps[formulation.flat_steps]
    in_piecewise = [_is_in_piecewise(origin.component) for origin in parsed.origins]
    silent = np.repeat(in_piecewise, [len(origin) for origin in parsed.origins])
    silent = silent[reduction.step_sources]
    for link, _ in reduction.relinkings():
        # A step that stays beside those that it implies is strengthened through them.
        silent[np.setdiff1d(link.parents, link.replaced)] = True
    steps = steps[~silent[steps.label]]
    columns = formulation.flat_columns
    columns = columns[np.bincount(steps.x.matrix[:, columns].indices, minlength=len(columns)) > 0]
    variables = (parsed.variables[column] for column in reduction.kept[columns])
    columns = columns[np.array([v is not None and not _is_generated(v) for v in variables], bool)]
    if not len(columns):
        return []
    rows = np.count_nonzero(np.diff(steps.x.matrix[:, columns].indptr))
    names = some(map(parsed.column_name, reduction.kept[columns]), len(columns))
    cause = f"There is no curvature in {names}"
    fix = "add a convex quadratic term for these variables"
    if parsed.lifts:
        fix = "pass the quadratic through linearize for these variables"
    elif np.isin(columns, program.cones.entries.matrix.indices).all():
        cause = f"The curvature of {names} is inside a norm or a cone"
        fix = "use its square instead, if your problem allows that"
    return [
        f"{cause}, so {rows:,} of the rows gain little or nothing from the lift. The bound is "
        f"still valid. To strengthen it, {fix}."
    ]


def on_solution(parsed: ParsedModel, point: Floats) -> list[str]:
    """What only a point that has been loaded can show."""
    sources = parsed.settlement.misjudged(point) if parsed.settlement else []
    if not sources or (point[parsed.program.integer] % 1).any():
        return on_binding_m(parsed, point)
    return [
        *on_binding_m(parsed, point),
        f"Pyomo evaluates an Expr_if in '{sources[0].name}' on its other branch, because the "
        "solution meets the condition only to within rounding. The result's objective is right.",
    ]


def on_epsilons(parsed: ParsedModel) -> list[str]:
    """Offsets that are meant to make an inequality strict, but that solvers cannot see."""
    steps = parsed.program.steps
    offset, matrix = steps.x.offset, steps.x.matrix
    # Taking M off a side that holds it leaves an error of this size.
    noise = (
        8 * np.finfo(float).eps * (np.abs(offset) + np.where(np.isinf(steps.big_m), 0, steps.big_m))
    )
    margin = np.abs(offset)
    # On top of a constant it shows only if most rows are a hair off a round number.
    hair = np.abs(offset - offset.round(2))
    if len(hair) and ((hair > 1e3 * noise) & (hair < SOLVER_TOLERANCE)).mean() > 0.5:
        margin = hair
    if steps.mirrored.any():
        first, second = _opposite_rows(steps.indicator, steps.negated)
        sums = abs(matrix[first] + matrix[second]).sum(axis=1)
        opposed = sums <= WRITTEN_ALIKE * abs(matrix[first]).sum(axis=1)
        first, second = first[opposed], second[opposed]
        margin[first] = margin[second] = np.abs(offset[first] + offset[second])
        noise[first] = noise[second] = noise[first] + noise[second]
    tiny = np.flatnonzero(
        (margin > np.maximum(noise, SMALLEST_EPSILON)) & (margin < 0.999 * SOLVER_TOLERANCE)
    )
    if not len(tiny):
        return []
    return [
        f"The epsilon {margin[tiny[0]]:.1g} in {_step_names(parsed, tiny)} is below the solvers' "
        f"tolerance of {SOLVER_TOLERANCE:g}, so it has no effect. Use 1e-4 or so, or leave it out."
    ]


def on_binding_m(parsed: ParsedModel, point: Floats) -> list[str]:
    program, steps = parsed.program, parsed.program.steps
    if not np.isfinite(steps.big_m).any():
        return []
    # An M that the bounds imply cuts nothing off.
    cuts = steps.big_m * (1 + IMPLIED_M) < steps.x.largest(program.lower, program.upper)
    cuts &= steps.literals(point) > 0.5
    binding = np.flatnonzero(cuts & (steps.x(point) >= steps.big_m * (1 - BINDING_M))).tolist()
    binding = [k for k in binding if not _is_generated(parsed.origin(k)[0].component)]
    binding = [k for k in binding if not _is_capacity(steps, k)]
    if not len(binding):
        return []
    return [
        f"The big-M of {_step_names(parsed, binding)} binds at the solution "
        f"(M = {steps.big_m[binding[0]]:g}), so it may be too small and cut off better points. "
        "Raise it, unless it is a real limit."
    ]


def _is_capacity(steps: Steps, step: int) -> bool:
    """Whether it is the upper end of `least * z <= p <= most * z`, a range that somebody chose."""
    if steps.x.offset[step]:
        return False
    others = (steps.indicator == steps.indicator[step]) & (steps.negated != steps.negated[step])
    floors = steps[others & np.isclose(steps.x.offset, steps.big_m, WRITTEN_ALIKE, 0)]
    own = steps.x.matrix[[step]]
    slopes = -floors.x.matrix[:, own.indices].toarray() / own.data
    least = floors.big_m[:, None] / np.where(slopes > 0, slopes, np.inf)
    return bool((least >= _LEAST_OUTPUT * steps.big_m[step]).any())


def _opposite_rows(indicator: Ints, negated: np.ndarray) -> tuple[Ints, Ints]:
    """For each binary with rows on both its values, the first row of each."""
    plain, mirrored = np.flatnonzero(~negated), np.flatnonzero(negated)
    _, first, second = np.intersect1d(indicator[plain], indicator[mirrored], return_indices=True)
    return plain[first], mirrored[second]


def _step_names(parsed: ParsedModel, labels: Sequence[int] | Ints) -> str:
    return some((f"'{parsed.step_name(label)}'" for label in labels), len(labels))


def _ancestors(component: Any) -> Iterator[Any]:
    while True:
        is_kernel = isinstance(component, ICategorizedObject)
        if (component := component.parent if is_kernel else component.parent_block()) is None:
            return
        yield component


def _is_in_piecewise(component: Any) -> bool:
    # Pyomo has several such classes, most of them in parts that are slow to import.
    return any(
        "Piecewise" in kind.__name__
        for block in _ancestors(component)
        for kind in type(block).__mro__
    )


def _is_generated(component: Any) -> bool:
    """Whether Pyomo wrote it, with no number of the user's: `gdp.bigm` may be given its M."""
    names = (block.local_name or "" for block in _ancestors(component))
    return _is_in_piecewise(component) or any(
        name.startswith("_pyomo_") and not name.startswith("_pyomo_gdp_bigm") for name in names
    )
