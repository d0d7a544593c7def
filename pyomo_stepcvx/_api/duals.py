"""The duals of a relaxation, for a model that has import suffixes."""

import math
from typing import Any

from pyomo.core.base.suffix import active_import_suffix_generator

from pyomo_stepcvx._api.call import Call
from pyomo_stepcvx._api.loader import Loader
from pyomo_stepcvx._backends.choice import takes_lifts
from pyomo_stepcvx._backends.options import Options
from pyomo_stepcvx._core.formulation import formulate, plan
from pyomo_stepcvx._core.solution import Solution, Status
from pyomo_stepcvx._search.rounds import Relaxed, solve_in_rounds


def wants_duals(model: Any) -> bool:
    return any(name in ("dual", "rc") for name, _ in active_import_suffix_generator(model))


def load_duals(
    model: Any, call: Call, order: int, mixed_signs: bool, solver: str, solution: Solution
) -> list[str]:
    """Solve again with every constraint as written, so that each has a multiplier.

    That relaxation is never the stronger. Where it has the same value, its duals are ours too.
    """
    reading, program = call.reading, call.reading.program
    hulls, requests = (
        plan(program, order, mixed_signs) if order and not reading.is_strengthened else ([], [])
    )
    formulation = formulate(program, hulls, reading.declared or requests, tighten=False)
    solver = solver if takes_lifts(solver) else "auto"
    plain = solve_in_rounds(formulation, solver, Options(time_limit=call.remaining))
    values = [plain.solution.objective or 0.0, solution.objective or 0.0]
    if plain.solution.duals is not None and math.isclose(*values, rel_tol=1e-4, abs_tol=1e-8):
        Loader(model, reading, plain).load_import_suffixes()
        return []
    Loader(
        model, reading, Relaxed(formulation, Solution(Status.FAILED, solver))
    ).load_import_suffixes()
    return [
        "No duals were loaded: this bound relies on multiplying the model's equalities and bounds "
        "together. SolverFactory('stepcvx') gives the duals of a declared lift without that."
    ]
