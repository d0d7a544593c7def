"""Sentences about a model that is valid, but probably not what its author meant."""

from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.parsed_model import ParsedModel

SOLVER_TOLERANCE = 1e-6


def some(names: Iterable[str], count: int) -> str:
    """The first few of `count` names."""
    shown = [name for name, _ in zip(names, range(5), strict=False)]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def on_curvature(parsed: ParsedModel, reduction: Reduction, formulation: Formulation) -> list[str]:
    columns, rows = formulation.flat_columns, len(formulation.flat_steps)
    if not rows:
        return []
    variables = (parsed.variables[column] for column in reduction.kept[columns])
    names = some((v.name for v in variables if v is not None), len(columns))
    fix = "pass the quadratic through linearize" if parsed.lifts else "add a convex quadratic term"
    return [
        f"There is no curvature in {names}, so {rows:,} of the rows gain little or nothing from "
        f"the lift. The bound is still valid. To strengthen it, {fix} for these variables."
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
        opposed = sums <= 1e-12 * abs(matrix[first]).sum(axis=1)
        first, second = first[opposed], second[opposed]
        margin[first] = margin[second] = np.abs(offset[first] + offset[second])
        noise[first] = noise[second] = noise[first] + noise[second]
    tiny = np.flatnonzero((margin > np.maximum(noise, 1e-14)) & (margin < 0.999 * SOLVER_TOLERANCE))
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
    cuts = steps.big_m * (1 + 1e-9) < steps.x.largest(program.lower, program.upper)
    cuts &= steps.literals(point) > 0.5
    binding = np.flatnonzero(cuts & (steps.x(point) >= steps.big_m * (1 - 1e-5)))
    if not len(binding):
        return []
    return [
        f"The big-M of {_step_names(parsed, binding)} binds at the solution "
        f"(M = {steps.big_m[binding[0]]:g}), so it may be too small and cut off better points. "
        "Raise it, unless it is a real limit."
    ]


def _opposite_rows(indicator: Ints, negated: np.ndarray) -> tuple[Ints, Ints]:
    """For each binary with rows on both its values, the first row of each."""
    plain, mirrored = np.flatnonzero(~negated), np.flatnonzero(negated)
    _, first, second = np.intersect1d(indicator[plain], indicator[mirrored], return_indices=True)
    return plain[first], mirrored[second]


def _step_names(parsed: ParsedModel, labels: Sequence[int] | Ints) -> str:
    return some((f"'{parsed.step_name(label)}'" for label in labels), len(labels))
