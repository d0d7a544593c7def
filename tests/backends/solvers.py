"""Run a test on each solver, or skip it with the reason."""

from unittest import mock

import pytest

from pyomo_stepcvx._solvers import registry
from pyomo_stepcvx._solvers.licences import unavailable
from pyomo_stepcvx._solvers.options import Options

STAND_IN = "mosek-read-back"
LIFTS = ("clarabel", "mosek", STAND_IN)
INTEGERS = ("gurobi", "scip", "mosek", STAND_IN)
WITH_DUALS = (*LIFTS, "gurobi")
ALL = (*WITH_DUALS, "scip")
REAL = tuple(name for name in ALL if name != STAND_IN)


def each(solvers):
    return pytest.mark.parametrize("solver", solvers)


def need(solver):
    if reason := unavailable(solver):
        pytest.skip(f"{solver}: {reason}")


def solve(program, solver, **options):
    if solver != STAND_IN:
        need(solver)
        return registry.run(program, solver, Options(**options))
    mosek = pytest.importorskip("mosek")
    from tests.backends.mosek_stand_in import optimize

    with (
        mock.patch.object(registry, "unavailable", lambda name: None),
        mock.patch.object(mosek.Task, "optimize", optimize),
    ):
        return registry.run(program, "mosek", Options(**options))
