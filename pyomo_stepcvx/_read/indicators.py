"""Find big-M rows from their coefficients, however they were written.

A row `a'w + b + c z <= 0` with a binary `z` says `a'w + b <= 0` where `z = 0`, and
`a'w + b + c <= 0` where `z = 1`. The stricter of the two is the step, and `|c|` is its M. Each row
is read on its own, so a second side is never assumed, and no reading can be wrong.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.functions import Affine, Bools, Ints, entry_rows
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._read.builder import ADDED
from pyomo_stepcvx._read.parsed_model import Origin, ParsedModel
from pyomo_stepcvx._read.parser import DISCRETISED, read_model
from pyomo_stepcvx._read.spellings.norm_objective import with_squared_norm
from pyomo_stepcvx._read.walk import import_suffixes

# Among several binaries, the indicator is one whose coefficient is this many times the others'.
_DOMINANCE = 5


def read_with_indicators(model: Any, clock: Clock | None = None) -> ParsedModel:
    """A model that is to be strengthened and solved. Raises `TimeoutError` when `clock` says so."""
    parsed = _with_indicators(model, read_model(model, clock, staircases=True))
    return with_curvature_in_sight(model, parsed)


def with_curvature_in_sight(model: Any, parsed: ParsedModel) -> ParsedModel:
    """A norm as the objective is squared, so that a lift can use it."""
    if not (len(parsed.program.steps) and len(parsed.program.cones)) or parsed.is_strengthened:
        return parsed
    # The duals of the square would not be those of the norm.
    return parsed if import_suffixes(model) else with_squared_norm(parsed)


def read_to_rewrite(model: Any) -> ParsedModel:
    """A model that is to be strengthened in place, so that each step must be in its own terms."""
    parsed = read_model(model)
    for spelling, components in parsed.spellings.items():
        if spelling != DISCRETISED:
            raise ModelError(
                f"stepcvx.convexify cannot write into a model with {spelling}, as in "
                f"'{components[0].name}'. Call pyomo_stepcvx.solve or relax, which take the model "
                "as it is."
            )
    return _with_indicators(model, parsed)


def _with_indicators(model: Any, parsed: ParsedModel) -> ParsedModel:
    if parsed.objective is None:
        raise ModelError(
            f"Model '{model.name}' has no active objective. Add one, such as "
            "Objective(expr=quadratic + step.penalty)."
        )
    return find_indicators(parsed)


def find_indicators(parsed: ParsedModel) -> ParsedModel:
    """The same program, with each big-M row moved from its rows to its steps."""
    program, rows = parsed.program, parsed.program.rows
    entry, reasons = _indicator_entries(program, _users_rows(parsed))
    skipped = [(parsed.row_sources[row], reason) for row, reason in reasons]
    if not len(entry):
        return replace(parsed, skipped=skipped)
    row = entry_rows(rows.matrix)[entry]
    others = rows.matrix.copy()
    others.data[entry] = 0
    others.eliminate_zeros()

    found, origins = [], []
    for sign, side in ((1, rows.upper), (-1, rows.lower)):
        present = np.isfinite(side[row])
        own, slope = row[present], sign * rows.matrix.data[entry[present]]
        x = Affine(sign * others[own], slope.clip(0) - sign * side[own])
        indicator = rows.matrix.indices[entry[present]].astype(np.intp)
        found.append(Steps(x, indicator, slope > 0, np.abs(slope), own))
        origins += [Origin("big-M", parsed.row_sources[r], sign) for r in own.tolist()]
    steps = Steps.stack([program.steps, *found])
    plain = np.setdiff1d(np.arange(len(rows)), row, assume_unique=True)
    return replace(
        parsed,
        program=replace(
            program, rows=rows[plain], steps=replace(steps, label=np.arange(len(steps)))
        ),
        row_sources=[parsed.row_sources[r] for r in plain.tolist()],
        origins=parsed.origins + origins,
        skipped=skipped,
    )


def _users_rows(parsed: ParsedModel) -> Bools:
    """Our own rows, and a hull's, may look like big-M rows too."""
    hulls = set(map(id, parsed.hulls))
    own = (
        row is ADDED or (bool(hulls) and id(row.parent_block()) in hulls)
        for row in parsed.row_sources
    )
    return ~np.fromiter(own, bool, len(parsed.row_sources))


def _indicator_entries(program: Program, eligible: Bools) -> tuple[Ints, list[tuple[int, str]]]:
    """The stored entry of each big-M row's binary, and the rows that fall short, with why."""
    rows, matrix = program.rows, program.rows.matrix
    row, binary = entry_rows(matrix), program.binary[matrix.indices]
    binaries = np.bincount(row, binary, len(rows))
    mixed = eligible & (binaries > 0) & (binaries < np.diff(matrix.indptr))
    size = np.abs(matrix.data) * binary
    largest = np.zeros(len(rows))
    np.maximum.at(largest, row, size)
    rivals = np.bincount(row, _DOMINANCE * size > largest[row], len(rows))
    equality = rows.lower == rows.upper
    failures = {
        "it is an equality, so its binary switches nothing off": mixed & equality,
        "it has several binaries, and none stands out as the indicator": (
            mixed & ~equality & (rivals > 1)
        ),
    }
    reasons = [(int(r), why) for why, failed in failures.items() for r in np.flatnonzero(failed)]
    accepted = mixed & ~equality & (rivals == 1)
    return np.flatnonzero(accepted[row] & (size == largest[row])), reasons
