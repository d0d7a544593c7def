"""Solve a formulation in rounds, adding the subsets and products that each solution violates.

Every round is a relaxation of the whole, so each one's bound is valid.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._formulate.formulation import Family, Formulation
from pyomo_stepcvx._formulate.lift_builder import reaching
from pyomo_stepcvx._formulate.subsets import (
    all_subsets,
    count_subsets,
    most_violated_products,
    most_violated_subsets,
    with_subsets,
    without_slack,
)
from pyomo_stepcvx._formulate.units import natural_units
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.lift import Lift
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import run

_ALL_AT_ONCE = 100
_ALL_FOR_NATIVE = 50_000
_PER_ROUND = 300
# Dropping stops after some rounds, so that they cannot cycle.
_SLACK, _ROUNDS_THAT_DROP = 0.01, 6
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
    rounds = _Rounds(solver, options)
    try:
        status = rounds.run(_with_all(formulation, _ALL_AT_ONCE), report)
    except TimeoutError:
        status = Status.TIME_LIMIT
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    last = rounds.last
    if last is None or status in (Status.INFEASIBLE, Status.UNBOUNDED):
        last = Relaxed(formulation, Solution(status, rounds.solver_used))
    bound = None if status is Status.INFEASIBLE else max(rounds.bounds, default=None)
    solution = replace(last.solution, status=status, bound=bound, notes=(*rounds.notes,))
    return Relaxed(last.formulation, solution)


class _Rounds:
    def __init__(self, solver: str, options: Options) -> None:
        self._solver, self._options, self._clock = solver, options, options.clock()
        self.last: Relaxed | None = None
        self.solver_used = solver
        self.bounds: list[float] = []
        self.notes: dict[str, None] = {}

    def run(self, formulation: Formulation, report: Report | None) -> Status:
        solution, may_list_pairs = self._solve(formulation, self._solver), True
        doubtful = solution.status in (Status.INFEASIBLE, Status.FAILED)
        if doubtful and (rescaled := self._rescaled(formulation)) is not formulation:
            self.bounds.clear()
            self.notes.clear()
            formulation, solution = rescaled, self._solve(rescaled, self._solver)
        for number in itertools.count(1):
            if solution.status is not Status.OPTIMAL:
                break
            assert self.last is not None
            current = self.last.formulation
            if report and report(current, solution):
                break
            if (tighter := _with_violated(current, solution, self._clock)) is None:
                break
            if may_list_pairs and solution.solver == "native":
                # It has a lazy loop of its own for pairs, which is quicker as it restarts warm.
                may_list_pairs = False
                if (listed := _with_all(tighter, _ALL_FOR_NATIVE, largest=2)) is not tighter:
                    solution = self._solve(listed, "native")
                    if solution.status is not Status.FAILED:
                        continue
            if solution.solver != "native" and number <= _ROUNDS_THAT_DROP:
                tighter = _without_slack(tighter, formulation, solution)
            solution = self._solve(tighter, self._solver)
        return solution.status

    def _rescaled(self, formulation: Formulation) -> Formulation:
        """`Y` holds squares, so a solver misses points that lie far out in a lift's units."""
        lifts, options = formulation.program.lifts, Options(time_limit=self._clock.remaining)
        point = run(formulation.exact.relaxed(), "auto", options).point if lifts else None
        if point is None:
            return formulation
        return _with_lifts(formulation, [reaching(lift, point) for lift in lifts])

    def _solve(self, formulation: Formulation, solver: str) -> Solution:
        previous = self.last.solution if self.last else self._options.previous
        options = replace(self._options, time_limit=self._clock.remaining, previous=previous)
        if formulation.hulls:
            options = replace(options, units=natural_units(formulation))
        solution = run(formulation.program, solver, options)
        self.solver_used = solution.solver
        self.notes.update(dict.fromkeys(solution.notes))
        self.bounds += [] if solution.bound is None else [solution.bound]
        if solution.status is Status.OPTIMAL:
            self.last = Relaxed(formulation, solution)
        return solution


def _with_lifts(formulation: Formulation, lifts: list[Lift]) -> Formulation:
    """The same object if no lift is new."""
    if all(new is old for new, old in zip(lifts, formulation.program.lifts, strict=True)):
        return formulation
    return replace(formulation, program=replace(formulation.program, lifts=tuple(lifts)))


def _with_all(formulation: Formulation, most: int, largest: int = 60) -> Formulation:
    """With every subset of up to `largest` rows, in each lift that has at `most` so many."""
    lifts = []
    for lift, family in zip(formulation.program.lifts, formulation.families, strict=True):
        sizes = _larger_sizes(lift, family)[: largest - 1]
        if sizes and sum(count_subsets(n, sizes[-1]) for n in np.bincount(family.side)) <= most:
            chunks = (chunk for size in sizes for chunk in all_subsets(lift, family.side, size))
            lift = with_subsets(lift, chunks)
        lifts.append(lift)
    return _with_lifts(formulation, lifts)


def _larger_sizes(lift: Lift, family: Family) -> range:
    return range(2, min(family.order, len(lift.factor)) + 1)


def _with_violated(
    formulation: Formulation, solution: Solution, clock: Clock
) -> Formulation | None:
    """The next round, or `None` if the solution violates nothing."""
    assert solution.point is not None
    solved = zip(formulation.program.lifts, formulation.families, solution.matrices, strict=True)
    grown = [_grow(lift, family, matrix, solution.point, clock) for lift, family, matrix in solved]
    tighter = _with_lifts(formulation, grown)
    return None if tighter is formulation else tighter


def _without_slack(formulation: Formulation, first: Formulation, solution: Solution) -> Formulation:
    """Most of the subsets that early rounds add turn out not to bind."""
    assert solution.point is not None
    solved = zip(formulation.program.lifts, first.program.lifts, solution.matrices, strict=True)
    lifts = [
        without_slack(lift, start, Y, solution.point, _SLACK) if len(lift.subsets) > 1 else lift
        for lift, start, Y in solved
    ]
    return _with_lifts(formulation, lifts)


def _grow(lift: Lift, family: Family, matrix: Floats, point: Floats, clock: Clock) -> Lift:
    def check_time() -> None:
        if clock.should_stop:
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
