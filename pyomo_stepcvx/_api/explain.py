"""`explain`: what was found in a model, what was skipped, and what would be built."""

import warnings
from collections import Counter
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pyomo_stepcvx._api.call import check_whole, with_binary_indicators
from pyomo_stepcvx._formulate.formulation import Formulation, strengthen
from pyomo_stepcvx._formulate.subsets import count_subsets
from pyomo_stepcvx._model.errors import ModelWarning, TooLargeError
from pyomo_stepcvx._presolve.reduction import PASSES, Reduction, presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._search.part import Prover, Role
from pyomo_stepcvx._search.parts import PARTS
from pyomo_stepcvx._search.scheduler import plans
from pyomo_stepcvx._search.search import Request
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

_COLUMNS = ["row", "kind", "indicator", "holds_when", "two_sided", "big_m", "formulation", "note"]
_AUXILIARY, _SERVES = "auxiliary", "it only ties other rows to their binary"


class Explanation(pd.DataFrame):
    """A pandas table with a line for each row found or skipped. `print` shows its `summary`.

    | Column | Meaning |
    |---|---|
    | `row` | The constraint, or the row of a `StepPenalty` |
    | `kind` | Its spelling, as `"StepPenalty"` or `"big-M"`; or `"auxiliary"` or `"skipped"` |
    | `indicator` | Its binary variable; `added[k]` for one that is not in the model |
    | `holds_when` | The value of the binary at which the row must hold |
    | `two_sided` | Whether the binary has rows at its other value too |
    | `big_m` | The M; infinite if there is none |
    | `formulation` | `"perspective"`, `"rank-one hull"`, `"lift 1"`, `"lift 2"`, ... or `"none"` |
    | `note` | Why it was skipped, or gains nothing |

    Attributes:
        summary: The counts, the spellings seen through, the formulation's size, the plan of
            `solve` and any warnings, as text.
    """

    _metadata: ClassVar[list[str]] = ["summary"]
    summary = ""

    def __str__(self) -> str:
        return self.summary


def explain(
    model: Any, *, order: int = 1, mixed_signs: bool = False, solver: str = "auto"
) -> Explanation:
    """Report what `relax` would do with the model, without solving or changing it.

    Args:
        model: Any model that `relax` takes.
        order: As in `relax`.
        mixed_signs: As in `relax`.
        solver: As in `solve`, whose plan the summary gives.

    Returns:
        A pandas table, which prints as a readable summary.
    """
    check_whole("order", order)
    request = Request(Solver.named(solver))
    parsed = read_with_indicators(model)
    messages, formulation = advice.on_epsilons(parsed), None
    if (reduction := presolve(with_binary_indicators(parsed.program))) is None:
        sizes = [
            "The model is infeasible: its linear constraints and bounds contradict each other."
        ]
    else:
        try:
            formulation = strengthen(reduction, parsed.declared, order, mixed_signs)
            messages += advice.on_curvature(parsed, reduction, formulation)
            sizes = _sizes(parsed, formulation)
        except TooLargeError as error:
            sizes = [str(error)]
        sizes += _plan(reduction, request)
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=2)
    known = reduction or Reduction.identity(parsed.program)
    table = Explanation(_lines(parsed, known, formulation), columns=_COLUMNS)
    table = Explanation(table.astype({"holds_when": "Int64", "two_sided": "boolean"}))
    table.summary = "\n".join([*_counts(table), *_spellings(parsed, known), *sizes, *messages])
    return table


def _plan(reduction: Reduction, request: Request) -> list[str]:
    tightened = presolve(reduction.original, is_for_a_search=True)
    if tightened is None:
        return ["The model is infeasible: its budgets cannot release enough rows."]
    structure = Structure(tightened.scaled().program)
    planned = plans(PARTS, structure, request)
    finders = [
        part.name
        for part, plan in planned.items()
        if not issubclass(part, Prover) and plan.role in (Role.LEADS, Role.FOLLOWS)
    ]
    lines = [
        f"  {part.name} {plan.role.value}: {plan.reason}."
        for role in Role
        for part, plan in planned.items()
        if issubclass(part, Prover) and plan.role is role
        # Why one of our own trees does not run is worth a line.
        if role is not Role.NONE or (part.checks and reduction.program.integer.any())
    ]
    points = [f"  Points also come from: {', '.join(finders)}."] * bool(finders)
    return ["The plan of solve:", *_tightening(reduction, tightened, structure), *lines, *points]


def _tightening(plain: Reduction, tightened: Reduction, structure: Structure) -> list[str]:
    lines, before, after = [], len(plain.program.steps), len(tightened.program.steps)
    if names := [
        step.name for step in PASSES if step.is_for_a_search and tightened.changes[step.name]
    ]:
        lines.append(f"  {' and '.join(names)}: {after:,} of {before:,} rows still need a binary.")
    if structure.ladders is not None:
        rungs = structure.ladders.rungs
        lines.append(
            f"  ladders: {len(rungs):,} rows that differ only in their constants become "
            f"{rungs.is_top.sum():,} for an outside solver."
        )
    return lines


def _lines(
    parsed: ParsedModel, reduction: Reduction, formulation: Formulation | None
) -> list[tuple[Any, ...]]:
    steps = parsed.program.steps
    used, notes = _treatment(parsed, reduction, formulation)
    two_sided = np.zeros(len(steps), dtype=bool)
    # The two terms of a disjunction come to share a binary only in the reduced program.
    rewritten = np.zeros(len(steps), dtype=bool)
    for link, _ in reduction.relinkings():
        rewritten[reduction.step_sources[link.replaced]] = True
    for known in [steps[~rewritten]] + ([formulation.exact.steps] if formulation else []):
        paired = np.isin(known.indicator, known.indicator[known.mirrored])
        two_sided[reduction.step_sources[known.label[paired]]] = True
    lines: list[tuple[Any, ...]] = [
        (
            parsed.step_name(label),
            _AUXILIARY if notes[label] == _SERVES else parsed.origin(label)[0].kind,
            parsed.column_name(steps.indicator[label]),
            int(steps.negated[label]),
            two_sided[label],
            steps.big_m[label],
            used[label],
            notes[label],
        )
        for label in range(len(steps))
    ]
    skipped = (
        (c.name, "skipped", None, None, None, np.nan, "none", why) for c, why in parsed.skipped
    )
    return [*lines, *skipped]


def _treatment(
    parsed: ParsedModel, reduction: Reduction, formulation: Formulation | None
) -> tuple[Any, Any]:
    """The formulation of each step, and a note on those that have none."""
    used = np.full(len(reduction.step_sources), "none", dtype=object)
    notes = np.full(len(used), "", dtype=object)
    if formulation is None:
        return used, notes
    steps = formulation.exact.steps
    notes[:] = "its sign or its binary is already decided"
    for link, _ in reduction.relinkings():
        notes[link.replaced] = _SERVES
    notes[steps.label] = (
        "it is in no declared lift or hull" if parsed.is_strengthened else "no curvature"
    )
    in_declared = {id(z) for hull in parsed.hulls for z in hull._indicators}
    indicators = (parsed.variables[column] for column in parsed.program.steps.indicator)
    used[np.flatnonzero([id(z) in in_declared for z in indicators])] = "rank-one hull"
    by_indicator = np.full(formulation.exact.width, "none", dtype=object)
    for hull in formulation.hulls:
        kind = "perspective" if len(hull.steps) == 1 else "rank-one hull"
        used[steps.label[hull.steps]] = kind
        if hull.two_sided:
            by_indicator[steps.indicator[hull.steps]] = kind
    mirrors = (used[steps.label] == "none") & (by_indicator[steps.indicator] != "none")
    used[steps.label[mirrors]] = by_indicator[steps.indicator[mirrors]]
    for number, lift in enumerate(formulation.program.lifts, 1):
        used[steps.label[lift.steps]] = f"lift {number}"
    notes[used != "none"] = ""
    notes[steps.label[formulation.flat_steps]] = "no curvature"
    # A row is strengthened if any step that was derived from it is.
    gains = np.flatnonzero((used != "none") & (notes == ""))
    used[reduction.step_sources[gains]], notes[reduction.step_sources[gains]] = used[gains], ""
    return used, notes


def _counts(table: pd.DataFrame) -> list[str]:
    found, skipped = (
        table[~table.kind.isin(["skipped", _AUXILIARY])],
        table[table.kind == "skipped"],
    )
    if found.empty:
        lines = ["Found no sign indicators."]
    else:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(found.kind).items())
        both, binaries = found.two_sided.sum(), found.indicator.nunique()
        sides = f"{both:,} of the rows in two-sided pairs" if both else "all one-sided"
        lines = [f"Found {len(found):,} rows ({kinds}) on {binaries:,} binaries, {sides}."]
    for why, rows in skipped.groupby("note", sort=False).row:
        lines.append(f"Skipped {advice.some(rows, len(rows))}: {why}.")
    return lines


def _spellings(parsed: ParsedModel, reduction: Reduction) -> list[str]:
    lines = []
    for spelling, components in parsed.spellings.items():
        names = advice.some((c.name or "the model" for c in components), len(components))
        lines.append(f"Saw through {spelling}: {names}.")
    found: dict[str, list[int]] = {}
    for link, columns in reduction.relinkings():
        found.setdefault(link.spelling, []).extend(columns.tolist())
    for spelling, own in found.items():
        names = advice.some(map(parsed.column_name, own), len(own))
        if "_pyomo_gdp_hull" in names:
            names = f"{len(own):,} variables that gdp.hull added"
        lines.append(f"Saw through {spelling}: {names}.")
    return lines


def _sizes(parsed: ParsedModel, formulation: Formulation) -> list[str]:
    lines = ["The model's own lifts and hulls are used as they stand."] * parsed.is_strengthened
    if hulls := Counter(len(hull.steps) == 1 for hull in formulation.hulls):
        lines.append(f"Hulls: {hulls[True]:,} perspective, {hulls[False]:,} rank-one.")
    lifts = zip(formulation.program.lifts, formulation.families, strict=True)
    for number, (lift, family) in zip(range(1, 11), lifts, strict=False):
        subsets = sum(count_subsets(rows, family.order) for rows in np.bincount(family.side))
        listed = sum(len(batch) for batch in lift.subsets if batch.shape[1] > family.order)
        lines.append(
            f"Lift {number}: {len(lift.steps):,} rows on {len(lift.columns):,} variables; a "
            f"{lift.size} x {lift.size} matrix and up to {subsets + listed:,} subsets."
        )
    if (more := len(formulation.families) - 10) > 0:
        lines.append(f"There are {more:,} more lifts.")
    return lines
