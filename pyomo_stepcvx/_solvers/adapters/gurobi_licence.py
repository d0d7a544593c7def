"""Gurobi's environment: the user's own, or one started with the user's licence parameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gurobipy
import numpy as np
import scipy.sparse as sp
from gurobipy import GRB

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._solvers.licences import LicenceRefused, without_secrets

LICENCE_ERRORS = {
    getattr(GRB.Error, name)
    for name in ("NO_LICENSE", "NETWORK", "JOB_REJECTED", "CLOUD", "CSWORKER")
}
"""Those that a server can cause in the middle of a solve, too."""
PARAMETERS = {name.lower(): name for name in dir(GRB.Param) if not name.startswith("_")}

# Gurobi reads the parameters whose names begin like this only while an environment starts.
_AT_START = (
    *("WLS", "LicenseID", "TokenServer", "TSPort", "Server", "ComputeServer", "CS", "Cloud"),
    *("UserName", "Username", "MemLimit", "ThreadLimit", "Record"),
)
_BEYOND_ANY_LIMIT = 10_000


def licence_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    own = {
        name: value
        for name, value in settings.items()
        if name == "env" or PARAMETERS.get(str(name).lower(), "").startswith(_AT_START)
    }
    if "env" in own and not isinstance(own["env"], gurobipy.Env):
        raise ModelError(f"Option 'env' must be a gurobipy.Env, not a {type(own['env']).__name__}.")
    if "env" in own and len(own) > 1:
        raise ModelError(
            f"The options {[name for name in own if name != 'env']} take effect only while an "
            "environment starts. Set them on your 'env' before you start it, or leave 'env' out."
        )
    return own


@contextmanager
def environment(settings: Mapping[str, Any]) -> Iterator[Any]:
    """One of ours starts in silence, as Gurobi would echo the parameters."""
    if "env" in settings:
        yield settings["env"]
        return
    try:
        started = gurobipy.Env(params={"OutputFlag": 0, **settings})
    except gurobipy.GurobiError as error:
        raise refused(without_secrets(error.message, settings)) from None
    except (TypeError, ValueError):
        raise ModelError(f"One of Gurobi's options {list(settings)} has the wrong type.") from None
    with started:
        yield started


def refused(message: str) -> LicenceRefused:
    return LicenceRefused(f"it has no valid licence just now ({message}; see GRB_LICENSE_FILE)")


def is_limited(environment: Any) -> bool:
    return not allows(environment, _BEYOND_ANY_LIMIT, 0, quadratic=False)


def allows(environment: Any, variables: int, constraints: int, quadratic: bool) -> bool:
    """Gurobi tells the size limit of a licence only by refusing a model."""
    variables, constraints = (min(n, _BEYOND_ANY_LIMIT) for n in (variables, constraints))
    with gurobipy.Model(env=environment) as model:
        model.Params.OutputFlag = 0
        x = model.addMVar(max(variables, 1))
        model.addMConstr(sp.csr_array((constraints, x.size)), x, "<", np.zeros(constraints))
        if quadratic:
            model.setObjective(x[0] * x[0])
        try:
            model.optimize()
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                return False
            raise refused(f"error {error.errno}") from None
    return True
