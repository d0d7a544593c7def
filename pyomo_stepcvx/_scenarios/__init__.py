"""Branch and bound on the scenarios that a budget releases. See `docs/chance-constraints.md`.

Importing this package does not import Numba.
"""

from pyomo_stepcvx._scenarios.deepening import SCENARIO_KERNELS, Deepening
from pyomo_stepcvx._scenarios.scenario_form import ScenarioForm, confining_box

__all__ = ["SCENARIO_KERNELS", "Deepening", "ScenarioForm", "confining_box"]
