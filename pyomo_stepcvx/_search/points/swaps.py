"""Improve a candidate by swapping rows in and out."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import FEASIBLE
from pyomo_stepcvx._search.points.completion import Candidate
from pyomo_stepcvx._search.points.indicator_patterns import Patterns, flipped

Evaluate = Callable[[Floats], Candidate | None]

_PARTNERS = 3
_MOST_ENFORCED = 10


def improve(
    program: Program,
    patterns: Patterns,
    evaluate: Evaluate,
    start: Candidate,
    may_continue: Callable[[], bool],
) -> Candidate:
    """Take the first better neighbour, until there is none."""
    best = start
    while True:
        for pattern in _neighbours(program, patterns, evaluate, best):
            if not may_continue():
                return best
            candidate = evaluate(pattern) if patterns.is_allowed(pattern) else None
            if candidate and candidate.objective < best.objective - FEASIBLE * abs(best.objective):
                best = candidate
                break
        else:
            return best


def _neighbours(
    program: Program, patterns: Patterns, evaluate: Evaluate, current: Candidate
) -> Iterator[Floats]:
    pattern = np.where(program.integer, current.point.round(), 0.0)
    yield patterns.nearest(current.point)

    # Release a row that holds the objective up. If the budget is spent, take back another.
    relief = np.bincount(program.steps.indicator, current.pressure, program.width)
    pressing = np.flatnonzero(relief > 0)
    for column in pressing[np.argsort(-relief[pressing], kind="stable")]:
        released = flipped(pattern, column)
        yield released
        if (freer := evaluate(released)) is not None:
            partners = _cheapest_flips(patterns, released, freer.point)
            yield from (flipped(released, p) for p in partners[partners != column][:_PARTNERS])

    # Enforce a row whose release has a price.
    saves = patterns.cost * (1 - 2 * pattern) < 0
    mildest = _cheapest_flips(patterns, pattern, current.point)
    yield from (flipped(pattern, column) for column in mildest[saves[mildest]][:_MOST_ENFORCED])


def _cheapest_flips(patterns: Patterns, pattern: Floats, point: Floats) -> np.ndarray:
    """The allowed flips that enforce some row, those that move `point` least first."""
    damage = patterns.flip_damage(pattern, point)
    columns = np.flatnonzero(patterns.allowed_flips(pattern) & np.isfinite(damage))
    return columns[np.argsort(damage[columns], kind="stable")]
