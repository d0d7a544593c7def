"""`solve`: a feasible point, with a proof of how good it is."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pyomo_stepcvx._api.call import Call, check_nonnegative, check_whole, with_binary_indicators
from pyomo_stepcvx._api.plugin_solution import PluginSolution
from pyomo_stepcvx._api.result import Result
from pyomo_stepcvx._api.searching.infeasibility import hints
from pyomo_stepcvx._api.searching.model_search import Searched, Wishes, ended_early, search_model
from pyomo_stepcvx._api.searching.prices import priced
from pyomo_stepcvx._api.searching.watching import Progress, Watcher
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._read.walk import import_suffixes
from pyomo_stepcvx._search.parts import switches
from pyomo_stepcvx._search.search import DEFAULT_ORDER, Request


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
    abs_gap: float | None = None,
    node_limit: int | None = None,
    cutoff: float | None = None,
    load_solutions: bool = True,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
) -> Result:
    """Find a feasible point of the model and load it, with a bound on how far it is from optimal.

    The point is checked against the model's own constraints, with its integers exactly whole. At
    the time limit, or on Ctrl-C, you get the best point and bound so far. If no feasible point
    was found, nothing is loaded. An import `Suffix` named `dual` or `rc` is filled from the problem
    with the integers fixed.

    Args:
        model: Any model that `relax` takes.
        time_limit: Seconds; by default there is no limit.
        gap: Stop when `|objective - bound| / |objective|` is this small.
        order: The largest subsets to use for the bound of a search that does not end soon; 2 by
            default.
        solver: `"native"` for our own tree; `"gurobi"`, `"mosek"`, `"scip"` or `"highs"` to branch
            with that; `"clarabel"` for the first bound. What it cannot do is left to `"auto"`,
            which gives most of the time to whichever makes the most progress. The result names
            every solver used.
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
        abs_gap: Also stop when `|objective - bound|` is this small.
        node_limit: Stop once the trees together have searched more nodes than this. They work in
            batches, so the count may pass it.
        cutoff: Take only a point that is at least this good, to within the gap. The search ends
            with the status `"cutoff"` as soon as the bound shows that there is none.
        load_solutions: `False` leaves the model as it is, and the point in the result's
            `solution_loader`.
        callback: Called with a `Progress` on each better point, about once a second, and at the
            end. A true result stops the search. So does an exception, which is raised again after
            the best point has been loaded, with the `Result` as its attribute `stepcvx_result`.
        progress: Keep one line up to date on standard error, in a terminal or a notebook.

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
    check_nonnegative("abs_gap", 0 if abs_gap is None else abs_gap, finite=True)
    check_whole("node_limit", 0 if node_limit is None else node_limit)
    if cutoff is not None and (not isinstance(cutoff, Real) or not math.isfinite(cutoff)):
        raise ModelError(f"cutoff must be a finite value of the objective, not {cutoff!r}.")
    for name, flag in (("load_solutions", load_solutions), ("progress", progress)):
        if flag not in (True, False):
            raise ModelError(f"{name} must be True or False, not {flag!r}.")
    off, on, notes = switches(methods)
    call = Call(solver, time_limit, threads, options)
    request = Request(
        call.solver,
        gap=gap,
        seed=seed,
        order=DEFAULT_ORDER if order is None else order,
        executor=None if executor is None else _as_executor(executor),
        off=off,
        on=on,
        node_limit=math.inf if node_limit is None else node_limit,
    )
    watcher = Watcher(call, callback, progress)
    wishes = Wishes(abs_gap or 0.0, cutoff, warmstart, tee, watcher, notes)
    try:
        found, loader = _read_and_search(model, call, request, wishes, order or 0)
    finally:
        watcher.close()
    if load_solutions and found.point is not None:
        found.point.load()
        if import_suffixes(model):
            loader.load_import_suffixes()
    result = call.result(found.solution, found.unit, found.resolution, found.stopped_by)
    if not load_solutions:
        vars(result)["_loader"] = loader
    if watcher.error is not None:
        vars(watcher.error)["stepcvx_result"] = result
        raise watcher.error
    return result


def _read_and_search(
    model: Any, call: Call, request: Request, wishes: Wishes, order: int
) -> tuple[Searched, PluginSolution]:
    try:
        call.read(model)
    except TimeoutError:
        return ended_early(call.out_of_time(), wishes.watcher), PluginSolution(model, None, None)
    call.warn_if_order_is_ignored(order)
    program = _binary_program(call)
    with call.solver:
        found = search_model(call, program, request, wishes)
        loader, notes = priced(model, call, program, found.point)
        if found.solution.status is Status.INFEASIBLE:
            notes += hints(call, program, request)
    solution = replace(found.solution, notes=(*found.solution.notes, *notes))
    return replace(found, solution=solution), loader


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
