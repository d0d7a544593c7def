"""`solve`: a feasible point, with a proof of how good it is."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._api.call import (
    CONTRADICTORY,
    Call,
    check_nonnegative,
    check_whole,
    with_binary_indicators,
)
from pyomo_stepcvx._api.held_values import held_values
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._api.solve_log import print_statistics, printer
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._search.parts import PARTS, switches
from pyomo_stepcvx._search.progress import Log
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.scheduler import run_search
from pyomo_stepcvx._search.search import DEFAULT_ORDER, Request, Search
from pyomo_stepcvx._write.values import LiftedPoint


def solve(
    model: Any,
    *,
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    order: int | None = None,
    solver: str = "auto",
    seed: int = 0,
    tee: bool = False,
    threads: int | None = None,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    methods: Mapping[str, bool] | None = None,
    warmstart: bool | None = None,
) -> Result:
    """Find a feasible point of the model and load it, with a bound on how far it is from optimal.

    The point is checked against the model's own constraints, with its integers exactly whole. At
    the time limit, or on Ctrl-C, you get the best point and bound so far. If no feasible point
    was found, nothing is loaded.

    Args:
        model: Any model that `relax` takes.
        time_limit: Seconds; by default there is no limit.
        gap: Stop when `|objective - bound| / |objective|` is this small.
        order: The largest subsets to use for the bound of a search that does not end soon; 2 by
            default.
        solver: `"native"` for our own tree; `"gurobi"`, `"mosek"` or `"scip"` to branch with that;
            `"clarabel"` for the first bound. What it cannot do is left to `"auto"`, which gives
            most of the time to whichever makes the most progress. The result names every solver
            used.
        seed: For the random choices. With `threads=1` and no time limit, it repeats a search.
        tee: Print progress: incumbent, bound, gap, nodes, and an estimate of the share done.
            At the end, print what each part did.
        threads: The most threads to use, in our code and in any solver; by default all cores.
            With an `executor`, the number of its workers to keep busy.
        options: The named solver's own options, by its own names.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run the tree's subtrees on.
        methods: Turns parts of the search off or on, by the names that `tee` and `explain` print.
        warmstart: By default the values that the model holds are the first point, so a feasible
            one is never replaced by a worse. Missing values are completed, and infeasible ones
            are repaired or passed over. `False` ignores them. `True` also says in a note why they
            were of no use.

    Returns:
        The result. Its status is `"optimal"` within `gap`, and `"feasible"` for a point short
        of that.

    Raises:
        ModelError: The model or an argument cannot be used.
        SolverError: The solver that you named cannot run, or cannot take this model.
    """
    check_nonnegative("gap", gap)
    check_whole("seed", seed)
    check_whole("order", DEFAULT_ORDER if order is None else order)
    if not isinstance(warmstart, bool | np.bool_ | None):
        raise ModelError(
            f"warmstart must be True, False or None, not {warmstart!r}. Put the starting values "
            "on the model's variables."
        )
    executor = None if executor is None else _as_executor(executor)
    off, on, notes = switches(methods)
    call = Call(solver, time_limit, threads, options)
    try:
        parsed = call.read(model)
        call.warn_if_order_is_ignored(order or 0)
        if (reduction := presolve(_binary_program(call), off=off)) is None:
            return call.result(CONTRADICTORY)
        call.clock.check()
        reduction = reduction.scaled()
    except TimeoutError:
        return call.result(call.out_of_time())

    unit, record = reduction.scaling.objective_unit, Record(reduction, gap)
    log = Log(record, printer(call, unit) if tee else None)
    log.reductions.update(reduction.changes)
    record.notes.update(dict.fromkeys(notes))
    order = DEFAULT_ORDER if order is None else order
    if parsed.declared is not None:
        order = max([1, *(lift.order for lift in parsed.declared)])
    request = Request(
        call.solver, call.clock.remaining, gap, seed, order, parsed.declared, executor, off, on
    )
    if warmstart or warmstart is None:
        start = reduction.apply(held_values(parsed))
        request = replace(request, start=start, expects_start=bool(warmstart))
    search = Search(reduction, request, record, call.clock)
    with call.solver, at_most(threads):
        status = run_search(search, PARTS, log)
    if search.relaxed is not None and not record.is_settled:
        call.warn(advice.on_curvature(parsed, reduction, search.relaxed.formulation))
    outcome = record.outcome(status, call.solver.name)
    if outcome.point is not None:
        loaded = LiftedPoint(parsed, reduction, outcome.point)
        loaded.load()
        call.warn(advice.on_solution(parsed, loaded.point))
        # Loading gives an epigraph variable its true value, which can only lower the objective.
        objective = min(record.objective, parsed.program.objective(loaded.point) / unit)
        outcome = replace(outcome, objective=objective, bound=min(record.bound, objective))
    log.end(str(status))
    if tee:
        print_statistics(log)
    return call.result(outcome, unit, record.resolution)


def _as_executor(given: Any) -> Executor:
    if isinstance(given, type) or not callable(getattr(given, "submit", None)):
        raise ModelError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {given!r}."
        )
    # A Dask client's own futures are of another kind. Unless it is told that a call is not pure,
    # it takes a packet that is sent again for the one that it lost.
    return given.get_executor(pure=False) if hasattr(given, "get_executor") else given


def _binary_program(call: Call) -> Program:
    declared = call.parsed.program
    program, indicators = with_binary_indicators(declared), np.unique(declared.steps.indicator)
    for column in indicators[~program.integer[indicators] & (program.lower[indicators] % 1 > 0)]:
        raise ModelError(
            f"The indicator '{call.parsed.column_name(column)}' is fixed at "
            f"{program.lower[column]:g}. Fix it at 0 or 1, or unfix it."
        )
    if len(changed := np.flatnonzero(program.integer & ~declared.integer)):
        names = advice.some((call.parsed.column_name(int(c)) for c in changed), len(changed))
        call.warn(
            [f"The continuous indicators {names} are solved as binaries. Use relax to relax them."]
        )
    return program
