"""Pyomo's own solver conformance suite, run on `SolverFactory("stepcvx")`.

Pyomo generates each test once for each of its solvers. We take the function behind the Gurobi
one, since Gurobi's classes of problems are nearest to ours, and pass it our solver instead.
"""

import inspect

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_stepcvx  # noqa: F401

suite = pytest.importorskip("pyomo.contrib.solver.tests.solvers.test_solvers")

DO_NOT_APPLY = {
    "test_exp": "exp is not conic quadratic",
    "test_log": "log is not conic quadratic",
    "test_fixed_vars_4": "it divides by a variable",
}


def generated_tests():
    found = {}
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for name, method in vars(case).items():
            if name.startswith("test") and "gurobi" in name:
                function = inspect.getclosurevars(method).nonlocals["func"]
                found[case, function.__name__] = function
    return [
        pytest.param(case, function, id=f"{case.__name__}.{name}")
        for (case, name), function in found.items()
    ]


@pytest.mark.parametrize(("case", "function"), generated_tests())
def test_conformance(case, function, monkeypatch):
    # The tests of the classic interface look a solver up under this suffix.
    monkeypatch.setitem(
        pyo.SolverFactory._cls, "stepcvx_v2", pyo.SolverFactory.get_class("stepcvx")
    )
    if reason := DO_NOT_APPLY.get(function.__name__):
        pytest.skip(reason)
    arguments = {
        "name": "stepcvx",
        "opt_class": SolverFactory.get_class("stepcvx"),
        "use_presolve": None,
    }
    wanted = inspect.signature(function).parameters
    function(case(), **{name: value for name, value in arguments.items() if name in wanted})
