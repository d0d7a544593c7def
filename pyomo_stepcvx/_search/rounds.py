"""Solve a formulation in rounds, adding the subsets and products that each solution violates.

Every round is a relaxation of the next, so each one's bound is valid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._backends.choice import run
from pyomo_stepcvx._backends.options import Options
from pyomo_stepcvx._backends.watch import Watch
from pyomo_stepcvx._core.formulation import Family, Formulation
from pyomo_stepcvx._core.functions import Floats
from pyomo_stepcvx._core.lift import Lift
from pyomo_stepcvx._core.solution import Solution, Status
from pyomo_stepcvx._core.subsets import (
    all_subsets,
    count_subsets,
    most_violated_products,
    most_violated_subsets,
    with_subsets,
)

_ALL_AT_ONCE = 100
_PER_ROUND = 300
_SUBSET_TOLERANCE = 2e-5
_PRODUCT_TOLERANCE = 1e-7

Report = Callable[[Formulation, Solution], bool | None]
"""Told of each round that is solved. It may return true to stop there."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The last round that was solved, with the status and the best bound of the whole run."""

    formulation: Formulation
    solution: Solution


def solve_in_rounds(
    formulation: Formulation, solver: str, options: Options, report: Report | None = None
) -> Relaxed:
    watch = Watch(options)
    formulation = _with_small_families(formulation)
    last: Relaxed | None = None
    notes: dict[str, None] = {}
    bounds: list[float] = []
    try:
        while True:
            previous = last.solution if last else options.previous
            settings = replace(options, time_limit=watch.remaining, previous=previous)
            solution = run(formulation.program, solver, settings)
            status = solution.status
            notes.update(dict.fromkeys(solution.notes))
            bounds += [] if solution.bound is None else [solution.bound]
            if status is not Status.OPTIMAL:
                break
            last = Relaxed(formulation, solution)
            if (report and report(formulation, solution)) or not (
                tighter := _with_violated(formulation, solution, watch)
            ):
                break
            formulation = tighter
    except TimeoutError:
        status = Status.TIME_LIMIT
    except KeyboardInterrupt:
        status, solution = Status.INTERRUPTED, Solution(Status.INTERRUPTED, solver)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return Relaxed(formulation, solution)
    last = last or Relaxed(formulation, Solution(status, solution.solver))
    whole = replace(last.solution, status=status, bound=max(bounds, default=None), notes=(*notes,))
    return Relaxed(last.formulation, whole)


def _with_lifts(formulation: Formulation, lifts: list[Lift]) -> Formulation:
    return replace(formulation, program=replace(formulation.program, lifts=tuple(lifts)))


def _with_small_families(formulation: Formulation) -> Formulation:
    lifts = []
    for lift, family in zip(formulation.program.lifts, formulation.families, strict=True):
        sizes = _larger_sizes(lift, family)
        if (
            sizes
            and sum(count_subsets(n, sizes[-1]) for n in np.bincount(family.side)) <= _ALL_AT_ONCE
        ):
            lift = with_subsets(
                lift, (c for size in sizes for c in all_subsets(lift, family.side, size))
            )
        lifts.append(lift)
    return _with_lifts(formulation, lifts)


def _larger_sizes(lift: Lift, family: Family) -> range:
    return range(2, min(family.order, len(lift.factor)) + 1)


def _with_violated(
    formulation: Formulation, solution: Solution, watch: Watch
) -> Formulation | None:
    """The next round, or `None` if the solution violates nothing."""
    assert solution.point is not None
    lifts = formulation.program.lifts
    grown = [
        _grow(lift, family, matrix, solution.point, watch)
        for lift, family, matrix in zip(lifts, formulation.families, solution.matrices, strict=True)
    ]
    changed = any(new is not old for new, old in zip(grown, lifts, strict=True))
    return _with_lifts(formulation, grown) if changed else None


def _grow(lift: Lift, family: Family, matrix: Floats, point: Floats, watch: Watch) -> Lift:
    def check_time() -> None:
        if watch.should_stop:
            raise TimeoutError

    products = most_violated_products(lift, matrix, _PER_ROUND, _PRODUCT_TOLERANCE)
    if len(products):
        lift = replace(lift, products=np.r_[lift.products, products])
    most = max(_PER_ROUND, len(lift.factor))
    for size in _larger_sizes(lift, family):
        subsets = most_violated_subsets(
            lift, family.side, size, matrix, point, most, _SUBSET_TOLERANCE, check_time
        )
        if len(subsets):
            lift = with_subsets(lift, [subsets])
    return lift
