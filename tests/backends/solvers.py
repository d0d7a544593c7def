"""Run a test on each solver, or skip it with the reason."""

from unittest import mock

import pytest

from pyomo_stepcvx._backends import choice
from pyomo_stepcvx._backends.licences import unavailable
from pyomo_stepcvx._backends.options import Options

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
        return choice.run(program, solver, Options(**options))
    mosek = pytest.importorskip("mosek")
    from tests.backends.mosek_stand_in import optimize

    with (
        mock.patch.object(choice, "unavailable", lambda name: None),
        mock.patch.object(mosek.Task, "optimize", optimize),
    ):
        return choice.run(program, "mosek", Options(**options))
