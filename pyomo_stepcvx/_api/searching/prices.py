"""The duals of an integer model: those of the convex problem that its fixed integers leave."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._api.plugin_solution import PluginSolution
from pyomo_stepcvx._model.errors import SolverError, TooLargeError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.threads import at_most
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.walk import import_suffixes
from pyomo_stepcvx._solvers.fallback import run
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._write.values import LiftedPoint

# A search that used all of its time still gets this long for the duals.
_LEAST_SECONDS = 1.0
_FIXED = "The duals are those of the problem with the integers fixed at their values."


def priced(
    model: Any, call: Call, program: Program, point: LiftedPoint | None
) -> tuple[PluginSolution, list[str]]:
    """The point's loader, with duals if the model has an import suffix; and what to say of them."""
    plain = PluginSolution(model, call.parsed, point)
    if point is None or not import_suffixes(model):
        return plain, []
    fixed, enforced = _with_integers_fixed(program, point.point)
    reduction = Reduction.identity(fixed).scaled()
    options = Options(time_limit=max(call.clock.remaining, _LEAST_SECONDS))
    try:
        with at_most(call.solver.threads):
            solution = run(reduction.program, call.solver.auto, options)
    except (SolverError, TooLargeError) as error:
        return plain, [f"No duals were loaded. {error}"]
    if (duals := reduction.scaling.restore_solution(solution).duals) is None:
        reason = f"the solve with the integers fixed ended {solution.status} without any"
        return plain, [f"No duals were loaded: {reason}."]
    loader = PluginSolution(model, call.parsed, point, duals, enforced)
    return loader, [_FIXED] if program.integer.any() else []


def _with_integers_fixed(program: Program, point: Floats) -> tuple[Program, Ints]:
    """Every row keeps its place. After them come the enforced steps without M, which are named."""
    integer, rows, steps = program.integer, program.rows, program.steps
    # A row of integers alone could take any multiplier, and 0 is the one that means something.
    is_settled = abs(rows.matrix) @ (~integer).astype(float) == 0
    rows = LinearRows(
        rows.matrix,
        np.where(is_settled, -np.inf, rows.lower),
        np.where(is_settled, np.inf, rows.upper),
    )
    enforced = np.flatnonzero(np.isinf(steps.big_m) & (steps.literals(point) < 0.5))
    fixed = replace(
        program.relaxed(),
        lower=np.where(integer, point.round(), program.lower),
        upper=np.where(integer, point.round(), program.upper),
        rows=LinearRows.stack([rows, LinearRows.nonpositive(steps.x[enforced])]),
    )
    return fixed, enforced
