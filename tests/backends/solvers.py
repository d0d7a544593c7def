"""Run a test on each solver, or skip it with the reason."""

from dataclasses import replace
from itertools import product

import pytest

from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._solvers import fallback
from pyomo_stepcvx._solvers.licences import unavailable
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver

STAND_IN = "mosek-read-back"
LIFTS = ("clarabel", "mosek", STAND_IN)
INTEGERS = ("gurobi", "scip", "mosek", STAND_IN)
WITH_DUALS = (*LIFTS, "gurobi")
ALL = (*WITH_DUALS, "scip")
REAL = tuple(name for name in ALL if name != STAND_IN)


def each(solvers):
    return pytest.mark.parametrize("solver", solvers)


def each_with(solvers, argument, values, linear):
    """Every solver on every value, and HiGHS on those that are `linear`."""
    pairs = [*product(solvers, values), *product(["highs"], linear)]
    return pytest.mark.parametrize(("solver", argument), pairs)


def need(solver):
    if reason := unavailable(solver):
        pytest.skip(f"{solver}: {reason}")


def run(program, solver, options):
    """As the entry points do it: scaled, unless it has been lifted already."""
    solver = Solver.named(solver, settings=options.settings)
    options = replace(options, settings={})
    if program.lifts:
        return fallback.run(program, solver, options)
    scaling = Scaling.of(program)
    if options.start is not None:
        options = replace(options, start=scaling.apply(options.start))
    return scaling.restore_solution(fallback.run(scaling.program, solver, options))


def choose(program, solver):
    return Solver.named(solver).choose(program).name


def solve(program, solver, **options):
    if solver != STAND_IN:
        need(solver)
        return run(program, solver, Options(**options))
    pytest.importorskip("mosek")
    from tests.backends.mosek_stand_in import licensed

    with licensed():
        return run(program, "mosek", Options(**options))
