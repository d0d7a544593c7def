"""`TransformationFactory("stepcvx.convexify")`."""

import warnings
from typing import Any

from pyomo.core import Transformation, TransformationFactory

from pyomo_stepcvx._api.call import check_whole, with_binary_indicators
from pyomo_stepcvx._formulate.decomposition import Decomposition, decompose, restored
from pyomo_stepcvx._formulate.formulation import Formulation, formulate, plan, strengthen
from pyomo_stepcvx._model.errors import ModelError, ModelWarning, SolverError
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._presolve.chance.implied_rows import implied_rows
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read import advice
from pyomo_stepcvx._read.indicators import read_to_rewrite
from pyomo_stepcvx._search.rounds import solve_in_rounds
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from pyomo_stepcvx._write.added_blocks import AddedBlocks
from pyomo_stepcvx._write.tight_rows import add_tight_rows

_METHODS = ("auto", "lift", "socp")


@TransformationFactory.register(
    "stepcvx.convexify", doc="Strengthen a model's sign indicators with hulls and lifts."
)
class Convexify(Transformation):
    """Adds a block `stepcvx` with the stronger formulation, and leaves the model's rows in place.

    Keywords of `apply_to` and `create_using`:

    - `method`: `"auto"` uses hulls where they are enough and lifts elsewhere; `"lift"` always
      lifts; `"socp"` solves the lift once, and adds its decomposition as plain constraints.
    - `order`, `mixed_signs`: as in `relax`.
    - `tighten`: also add a block `stepcvx_tight` with the ladders and the smaller M that the
      budgets imply. A later edit that could make them invalid raises a `ModelError`.
    """

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        method, order, mixed_signs, tighten = _settings(**keywords)
        parsed = read_to_rewrite(model)
        if parsed.is_strengthened and not (method == "socp" and parsed.lifts):
            _warn(["The model has a lift or a hull already, so it was left as it stands."])
            return
        if (reduction := presolve(with_binary_indicators(parsed.program), relink=False)) is None:
            raise ModelError(
                f"Model '{model.name}' is infeasible: its linear constraints and bounds contradict "
                "each other. Correct them before strengthening it."
            )
        added = AddedBlocks(model, parsed, reduction)
        scaled = reduction.scaled()
        if method == "socp":
            formulation = strengthen(scaled, parsed.declared, order, mixed_signs)
            decomposition = restored(_best_decomposition(formulation), scaled.scaling)
        else:
            hulls, requests = plan(reduction.program, order, mixed_signs, method == "auto")
            formulation = formulate(reduction.program, hulls, requests)
            added.add_lifts([requests[family.request] for family in formulation.families])
            decomposition = decompose(formulate(reduction.program, hulls, ()), None)
        if decomposition.hulls:
            added.add_hulls(decomposition, scaled.scaling.objective_unit)
        found = [] if len(parsed.program.steps) else ["No sign indicators were found."]
        _warn(
            found + advice.on_epsilons(parsed) + advice.on_curvature(parsed, reduction, formulation)
        )
        rows = implied_rows(reduction.original) if tighten else None
        added.attach()
        if rows is not None:
            add_tight_rows(model, parsed, rows)


def _settings(
    method: str = "auto",
    order: int = 1,
    mixed_signs: bool = False,
    tighten: bool = False,
    **unknown: Any,
) -> tuple[str, int, bool, bool]:
    for keyword in unknown:
        raise TypeError(
            f"stepcvx.convexify has no keyword '{keyword}'. "
            "It takes method, order, mixed_signs and tighten."
        )
    if method not in _METHODS:
        raise ModelError(
            f"Unknown method {method!r}. Choose from {', '.join(map(repr, _METHODS))}."
        )
    check_whole("order", order, least=1)
    if tighten not in (True, False):
        raise ModelError(f"tighten must be True or False, not {tighten!r}.")
    return method, order, mixed_signs, tighten


def _best_decomposition(formulation: Formulation) -> Decomposition:
    if not formulation.program.lifts:
        return decompose(formulation, None)
    relaxed = solve_in_rounds(formulation, Solver(), Options())
    solution = relaxed.solution
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.duals is None:
        error = SolverError if solution.status is Status.FAILED else ModelError
        raise error(
            f"method='socp' needs the lift's solution, but that ended {solution.status}. Check "
            f"the model with relax(model). {' '.join(solution.notes)}".strip()
        )
    return decompose(relaxed.formulation, solution)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=4)
