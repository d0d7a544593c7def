"""The duals of a relaxation, for a model that has import suffixes."""

import math
from typing import Any

from pyomo.core.base.suffix import active_import_suffix_generator

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._api.plugin_solution import PluginSolution
from pyomo_stepcvx._formulate.formulation import formulate, plan
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._search.rounds import solve_in_rounds
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import takes_lifts


def wants_duals(model: Any) -> bool:
    return bool(_suffixes(model))


def load_duals(
    model: Any, call: Call, order: int, mixed_signs: bool, solver: str, solution: Solution
) -> list[str]:
    """Solve again with every constraint as written, so that each has a multiplier.

    That relaxation is never the stronger. Where it has the same value, its duals are ours too.
    """
    parsed, program = call.parsed, call.parsed.program
    hulls, requests = (
        plan(program, order, mixed_signs) if order and not parsed.is_strengthened else ([], [])
    )
    formulation = formulate(program, hulls, parsed.declared or requests, tighten=False)
    solver = solver if takes_lifts(solver) else "auto"
    plain = solve_in_rounds(formulation, solver, Options(time_limit=call.remaining))
    values = [plain.solution.objective or 0.0, solution.objective or 0.0]
    if plain.solution.duals is not None and math.isclose(*values, rel_tol=1e-4, abs_tol=1e-8):
        PluginSolution(model, parsed, plain).load_import_suffixes()
        return []
    for suffix in _suffixes(model):
        suffix.clear()
    reason = "this bound relies on the model's equalities and bounds, in ways that have no dual"
    if plain.solution.duals is None:
        reason = f"the second solve, for them, ended {plain.solution.status} without any"
    return [f"No duals were loaded: {reason}."]


def _suffixes(model: Any) -> list[Any]:
    return [s for name, s in active_import_suffix_generator(model) if name in ("dual", "rc")]
