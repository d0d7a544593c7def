"""What is installed and licensed. Each check runs once, and prints nothing."""

import importlib
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

_PACKAGES = {"clarabel": "clarabel", "mosek": "mosek", "gurobi": "gurobipy", "scip": "pyscipopt"}
# A licence that allows this many variables and constraints is taken to allow any number.
_LARGEST_PROBE = 10_000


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


def gurobi_allows(variables: int, constraints: int, quadratic: bool) -> bool:
    """Whether the licence covers this size, found by giving Gurobi a trivial model of that size."""
    return _probe(min(variables, _LARGEST_PROBE), min(constraints, _LARGEST_PROBE), quadratic)


@lru_cache(maxsize=1024)
def _probe(variables: int, constraints: int, quadratic: bool) -> bool:
    import gurobipy

    with gurobi_environment() as environment, gurobipy.Model(env=environment) as model:
        x = model.addMVar(max(variables, 1))
        model.addMConstr(sp.csr_array((constraints, x.size)), x, "<", np.zeros(constraints))
        if quadratic:
            model.setObjective(x[0] * x[0])
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            return error.errno != gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED
    return True
