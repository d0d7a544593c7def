"""One search of a model that has been read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from pyomo_stepcvx._api.call import CONTRADICTORY, Call
from pyomo_stepcvx._api.held_values import held_values
from pyomo_stepcvx._api.searching.watching import Watcher
from pyomo_stepcvx._api.solve_log import print_statistics, printer
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._presolve.reduction import Reduction, presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._search.parts import PARTS
from pyomo_stepcvx._search.progress import Line, Log
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.scheduler import run_search
from pyomo_stepcvx._search.search import Request, Search
from pyomo_stepcvx._write.values import LiftedPoint

# The share of the gap that the search may use, where a repaired matrix will take some too.
_ROOM_FOR_A_CHARGE = 0.9


@dataclass(frozen=True, eq=False)
class Wishes:
    """The arguments that are about the model or in its units, and so are not in a `Request`."""

    abs_gap: float = 0.0
    cutoff: float | None = None
    warmstart: bool | None = None
    tee: bool = False
    watcher: Watcher | None = None
    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Searched:
    """How a search ended. Nothing has been loaded.

    Attributes:
        solution: Its objective and bound are in `unit`, and so is `resolution`.
        stopped_by: What ended it short of a proof.
    """

    solution: Solution
    point: LiftedPoint | None = None
    unit: float = 1.0
    resolution: float = 0.0
    stopped_by: Status | None = None


def search_model(call: Call, program: Program, request: Request, wishes: Wishes) -> Searched:
    """`program` is that of `call.parsed`, in which more variables may have been made integers."""
    gap, parsed = request.gap, call.parsed
    reduction = presolve(
        program, off=request.off, is_for_a_search=True, time_limit=call.clock.remaining
    )
    if reduction is None or call.clock.should_stop:
        return ended_early(call.out_of_time() if reduction else CONTRADICTORY, wishes.watcher)
    reduction = reduction.scaled()
    unit = reduction.scaling.objective_unit
    cutoff = math.inf if wishes.cutoff is None else parsed.unreported(wishes.cutoff) / unit
    proof = partial(_within, parsed, unit, wishes.abs_gap) if wishes.abs_gap else None
    if parsed.repairs:
        request = replace(request, gap=_ROOM_FOR_A_CHARGE * request.gap)
    record = Record(reduction, request.gap, cutoff, proof)
    record.notes.update(dict.fromkeys(wishes.notes))

    watch = None
    if wishes.watcher:
        load = partial(_load_best, parsed, reduction, record)
        watch = partial(wishes.watcher.see, unit=unit, load=load)
    log = Log(record, printer(call, unit) if wishes.tee else None, watch, request.node_limit)
    log.reductions.update(reduction.changes)
    request = replace(request, time_limit=call.clock.remaining, declared=parsed.declared)
    if parsed.declared is not None:
        request = replace(request, order=max([1, *(lift.order for lift in parsed.declared)]))
    if wishes.warmstart or wishes.warmstart is None:
        start = reduction.apply(held_values(parsed))
        request = replace(request, start=start, expects_start=bool(wishes.warmstart))
    search = Search(reduction, request, record, call.clock)
    with at_most(call.solver.threads):
        status = run_search(search, PARTS, log)

    if search.relaxed is not None and not record.is_settled:
        call.warn(advice.on_curvature(parsed, reduction, search.relaxed.formulation))
    outcome, point = record.outcome(status, call.solver.name), None
    if outcome.point is not None:
        point = LiftedPoint(parsed, reduction, outcome.point)
        call.warn(advice.on_solution(parsed, point.point))
        # Loading gives an epigraph variable its true value, which can only lower the objective.
        objective = min(record.objective, parsed.program.objective(point.point) / unit)
        objective += parsed.unrepaired(point.point) / unit
        outcome = replace(outcome, objective=objective, bound=min(record.bound, objective))
        if parsed.repairs and status is Status.OPTIMAL:
            asked = Record(reduction, gap, proof_of=proof)
            asked.resolution = record.resolution
            if not asked.closes(record.bound, objective):
                notes = (*outcome.notes, "The gap that is left is due to the rounded matrix.")
                outcome = replace(outcome, status=Status.FEASIBLE, notes=notes)
    log.end(str(outcome.status))
    if wishes.tee:
        print_statistics(log)
    return Searched(outcome, point, unit, record.resolution, record.stopped_by)


def ended_early(solution: Solution, watcher: Watcher | None) -> Searched:
    if watcher:
        watcher.see(Line(str(solution.status), math.inf, -math.inf, 0.0), 1.0, lambda: None)
    return Searched(solution)


def _within(parsed: ParsedModel, unit: float, abs_gap: float, objective: float) -> float:
    """The bound that is `abs_gap` from this objective, once both are in the user's terms."""
    return parsed.unreported(parsed.reported(unit * objective) - parsed.sense * abs_gap) / unit


def _load_best(parsed: ParsedModel, reduction: Reduction, record: Record) -> None:
    assert record.point is not None
    LiftedPoint(parsed, reduction, record.point).load()
