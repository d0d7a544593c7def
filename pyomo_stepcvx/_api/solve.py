"""`solve`: a feasible point, with a proof of how good it is."""

import math
from typing import Any

import numpy as np

from pyomo_stepcvx._api.call import Call, check_nonnegative, check_whole, with_binary_indicators
from pyomo_stepcvx._api.result import Result, relative_gap
from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._search.record import Show
from pyomo_stepcvx._search.stages import Search
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._write.values import LiftedPoint

_DEFAULT_ORDER = 2
_WIDE_GAP = 1e-4


def solve(
    model: Any,
    *,
    time_limit: float | None = None,
    gap: float = 1e-4,
    order: int | None = None,
    solver: str = "auto",
    seed: int = 0,
    tee: bool = False,
) -> Result:
    """Find a feasible point of the model and load it, with a bound on how far it is from optimal.

    The point is checked against the model's own constraints, with its integers exactly whole. At
    the time limit, or on Ctrl-C, you get the best point and bound so far. If no feasible point
    was found, nothing is loaded.

    Args:
        model: Any model that `relax` takes.
        time_limit: Seconds; by default there is no limit.
        gap: Stop when `|objective - bound| / |objective|` is this small.
        order: The largest subsets to use for the bound, while time allows; 2 by default.
        solver: `"gurobi"`, `"mosek"` or `"scip"` to branch with; or `"native"`, `"clarabel"` or
            `"mosek"` for the bounds. What it cannot do is left to `"auto"`, and the result names
            every solver used.
        seed: For the random choices.
        tee: Print progress: time, stage, incumbent, bound and gap.

    Returns:
        The result. Its status is `"optimal"` within `gap`, and `"feasible"` for a point short
        of that.

    Raises:
        ModelError: The model or an argument cannot be used.
        SolverError: The solver that you named cannot run, or cannot take this model.
    """
    check_nonnegative("gap", gap)
    check_whole("seed", seed)
    check_whole("order", _DEFAULT_ORDER if order is None else order)
    call = Call(model, solver, time_limit)
    call.warn_if_order_is_ignored(order or 0)
    parsed = call.parsed
    if (reduction := presolve(_binary_program(call))) is None:
        return call.contradiction()

    options = Options(time_limit=call.remaining, gap=gap, seed=seed)
    order = _DEFAULT_ORDER if order is None else order
    search = Search(reduction, parsed.declared, order, solver, options, _log(call) if tee else None)
    status, record = search.run(), search.record
    solvers = " + ".join(search.solvers) or solver
    if search.first_formulation:
        call.warn(advice.on_curvature(parsed, reduction, search.first_formulation))
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return call.result(status, solvers, notes=search.notes)
    if record.point is not None:
        loaded = LiftedPoint(parsed, reduction, record.point)
        loaded.load()
        call.warn(advice.on_binding_m(parsed, loaded.point))
    record.show(str(status))
    bound = min(record.bound, record.objective)
    notes = list(search.notes)
    if status is Status.OPTIMAL and relative_gap(record.objective, bound) > max(gap, _WIDE_GAP):
        notes.append("The optimum is so near 0 that the gap was closed in absolute terms.")
    return call.result(status, solvers, record.objective, bound, notes)


def _binary_program(call: Call) -> Program:
    declared = call.parsed.program
    program, indicators = with_binary_indicators(declared), np.unique(declared.steps.indicator)
    for column in indicators[~program.integer[indicators] & (program.lower[indicators] % 1 > 0)]:
        raise ModelError(
            f"The indicator '{call.parsed.variables[column].name}' is fixed at "
            f"{program.lower[column]:g}. Fix it at 0 or 1, or unfix it."
        )
    if len(changed := np.flatnonzero(program.integer & ~declared.integer)):
        names = advice.some((call.parsed.variables[c].name for c in changed), len(changed))
        call.warn(
            [f"The continuous indicators {names} are solved as binaries. Use relax to relax them."]
        )
    return program


def _log(call: Call) -> Show:
    print(f"{'time':>8}  {'stage':<14}{'incumbent':>14}{'bound':>14}{'gap':>10}")

    def show(stage: str, incumbent: float, bound: float) -> None:
        sense = call.parsed.sense
        cells = [f"{sense * x:.7g}" if math.isfinite(x) else "-" for x in (incumbent, bound)]
        gap = "-" if "-" in cells else f"{relative_gap(incumbent, bound):.2%}"
        print(f"{call.elapsed:7.2f}s  {stage:<14}{cells[0]:>14}{cells[1]:>14}{gap:>10}", flush=True)

    return show
