"""The duals of a relaxation, for a model that has import suffixes."""

from typing import Any

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._api.plugin_solution import PluginSolution
from pyomo_stepcvx._formulate.formulation import formulate, plan
from pyomo_stepcvx._numerics.gap import relative_gap, resolution
from pyomo_stepcvx._numerics.tolerances import DEFAULT_GAP
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.walk import import_suffixes
from pyomo_stepcvx._search.rounds import solve_in_rounds
from pyomo_stepcvx._solvers.options import Options


def wants_duals(model: Any) -> bool:
    return bool(import_suffixes(model))


def load_duals(
    model: Any, call: Call, order: int, mixed_signs: bool, value: float | None
) -> list[str]:
    """Solve again with every constraint as written, so that each has a multiplier.

    That relaxation is never the stronger. Where it has the same `value`, its duals are ours too.
    """
    parsed = call.parsed
    reduction = Reduction.identity(parsed.program).scaled()
    program, scaling = reduction.program, reduction.scaling
    hulls, requests = (
        plan(program, order, mixed_signs) if order and not parsed.is_strengthened else ([], [])
    )
    declared = [request.reduced(reduction) for request in parsed.declared or ()]
    formulation = formulate(program, hulls, declared or requests, tighten=False)
    options = Options(time_limit=call.clock.remaining)
    plain = solve_in_rounds(formulation, call.solver.for_lifts, options)
    values = (plain.solution.objective or 0.0, (value or 0.0) / scaling.objective_unit)
    if plain.solution.duals is not None and relative_gap(*values, resolution(0.0)) <= DEFAULT_GAP:
        PluginSolution.of(model, parsed, reduction, plain).load_import_suffixes()
        return []
    for suffix in import_suffixes(model):
        suffix.clear()
    reason = "this bound relies on the model's equalities and bounds, in ways that have no dual"
    if plain.solution.duals is None:
        reason = f"the second solve, for them, ended {plain.solution.status} without any"
    return [f"No duals were loaded: {reason}."]
