"""The parts of the search, and the names by which `methods` turns them on and off."""

from collections.abc import Mapping
from difflib import get_close_matches

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._presolve.reduction import PASSES
from pyomo_stepcvx._search.part import Part
from pyomo_stepcvx._search.points.concentration import Concentration
from pyomo_stepcvx._search.points.dense.exchange_search import RowExchange
from pyomo_stepcvx._search.points.dense.metropolis import Walk
from pyomo_stepcvx._search.points.many_scenarios import Scenarios
from pyomo_stepcvx._search.points.obvious import EveryRowEnforced, EveryRowReleased
from pyomo_stepcvx._search.points.reweighting import Refitting, RisingPrices
from pyomo_stepcvx._search.points.rounded_relaxation import RoundedRelaxation
from pyomo_stepcvx._search.points.start_values import StartValues
from pyomo_stepcvx._search.points.supports import Supports
from pyomo_stepcvx._search.provers.cell_tree import CellTree
from pyomo_stepcvx._search.provers.conflict_tree import ConflictTree
from pyomo_stepcvx._search.provers.lift_bound import LiftBound
from pyomo_stepcvx._search.provers.outside import BigM, Continuous, DecomposedLift
from pyomo_stepcvx._search.provers.row_tree import RowTree
from pyomo_stepcvx._search.provers.scenario_tree import ScenarioTree
from pyomo_stepcvx._search.provers.wide_tree import WideTree
from pyomo_stepcvx._search.search import CUTOFF

# Ties go to the earlier part, and so does the lead among provers that would each take it.
PARTS: list[type[Part]] = [
    StartValues,
    EveryRowEnforced,
    Refitting,
    Concentration,
    Supports,
    EveryRowReleased,
    Scenarios,
    Continuous,
    CellTree,
    ScenarioTree,
    WideTree,
    ConflictTree,
    LiftBound,
    RowTree,
    BigM,
    DecomposedLift,
    RowExchange,
    Walk,
    RisingPrices,
    RoundedRelaxation,
]
RETIRED = ("sampling", "diving")
"""Names that `methods` once took."""


def switches(
    methods: Mapping[str, bool] | None,
) -> tuple[frozenset[str], frozenset[str], list[str]]:
    """The names that are off, those that are on, and notes on retired ones."""
    if not isinstance(methods, Mapping | None):
        raise ModelError(f"methods must be a dict such as {{'tree': False}}, not {methods!r}.")
    chosen = methods or {}
    known = [*(part.name for part in PARTS), *(step.name for step in PASSES), CUTOFF]
    for name, value in chosen.items():
        if name not in (*known, *RETIRED):
            close = get_close_matches(str(name), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
            raise ModelError(f"methods names no part of the search called {name!r}. {hint}")
        if value not in (True, False):
            raise ModelError(f"methods[{name!r}] must be True or False, not {value!r}.")
    notes = [
        f"The method {name!r} has been retired, so it was ignored."
        for name in RETIRED
        if name in chosen
    ]
    on = frozenset(name for name, value in chosen.items() if value)
    return frozenset(chosen) - on, on, notes
