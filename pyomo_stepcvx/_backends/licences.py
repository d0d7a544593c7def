"""What is installed and licensed. Each check runs once, and prints nothing."""

import importlib
from functools import cache
from typing import Any

_PACKAGES = {"clarabel": "clarabel", "mosek": "mosek", "gurobi": "gurobipy", "scip": "pyscipopt"}


@cache
def unavailable(solver: str) -> str | None:
    """Why `solver` cannot run on this machine, with the fix; `None` if it can."""
    if solver not in _PACKAGES:
        return None
    try:
        package = importlib.import_module(_PACKAGES[solver])
    except ImportError:
        return f"it is not installed (pip install {_PACKAGES[solver]})"
    if solver == "mosek":
        try:
            with package.Env() as environment:
                environment.checkoutlicense(package.feature.pts)
        except package.Error as error:
            return f"it has no valid licence ({error.errno}; see MOSEKLM_LICENSE_FILE)"
    if solver == "gurobi":
        try:
            gurobi_environment().dispose()
        except package.GurobiError as error:
            return f"it has no valid licence ({error.message}; see GRB_LICENSE_FILE)"
    return None


def gurobi_environment() -> Any:
    """A silent environment. One serves one solve, since threads may not share them."""
    import gurobipy

    return gurobipy.Env(params={"OutputFlag": 0})
