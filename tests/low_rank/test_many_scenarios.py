"""Points for chance constraints with many scenarios."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine
from pyomo_stepcvx._model.program import LinearRows
from pyomo_stepcvx._model.solution import Solution, Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._search.part import Role
from pyomo_stepcvx._search.points.many_scenarios import Scenarios
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._search.search import Request, Search
from pyomo_stepcvx._solvers import fixed_integers
from pyomo_stepcvx._solvers.registry import Solver
from tests.programs import step_program


def best_point(program, start):
    """What the finder alone makes of this relaxed point."""
    reduction = Reduction.identity(program).scaled()
    search = Search(reduction, Request(Solver()), record := Record(reduction, 1e-4), Clock())
    relaxed = Solution(Status.OPTIMAL, "test", reduction.apply(start))
    search.relaxed = Relaxed(search.formulation(0), relaxed)
    list(Scenarios(search, Role.LEADS).steps())
    point, steps, rows = reduction.restore(record.point), program.steps, program.rows
    assert (steps.x(point)[steps.literals(point) == 0] <= 1e-7).all()
    assert (rows.body(point) <= rows.upper + 1e-9).all()
    assert (rows.body(point) >= rows.lower - 1e-9).all()
    return Solution(Status.FEASIBLE, "test", point, program.objective(point))


def covering(demand, **terms):
    """The least `w²` that is at least the demand of each scenario that is not released."""
    return step_program(
        np.eye(1), 0, terms.pop("price", 0), -np.ones((len(demand), 1)), demand, **terms
    )


@pytest.mark.parametrize("negated", [False, True])
def test_one_variable_reaches_the_quantile(negated):
    demand = np.random.default_rng(0).uniform(1, 2, 4000)
    program = covering(demand, budget=400)
    if negated:
        kept = Affine(program.rows.matrix, np.zeros(1))
        program = replace(
            program,
            steps=replace(program.steps, negated=np.ones(4000, bool)),
            rows=LinearRows.between(3600.0, kept, np.inf),
        )
    best = best_point(program, np.zeros(program.width))
    assert best.objective == pytest.approx(np.sort(demand)[-401] ** 2, rel=1e-6)


def test_priced_scenarios_come_close_to_enumeration():
    demand = np.random.default_rng(0).normal(2, 0.5, 4000)
    optimum = (np.sort(demand)[::-1] ** 2 + 0.005 * np.arange(4000)).min()
    best = best_point(covering(demand, price=0.005), np.r_[1.0, np.full(4000, 0.02)])
    assert optimum <= best.objective + 1e-6 < 1.01 * optimum


def test_a_poor_start_is_led_to_the_gaussian_optimum():
    # With a ~ N(m, I), P(a'w >= 1) = 0.9 is m'w - 1.2816 |w| = 1, so w lies along m.
    mean = np.array([3.0, 2.0, 1.0, 0.0, 0.0])
    rows = np.random.default_rng(0).normal(mean, 1, (5000, 5))
    program = step_program(np.eye(5), 0, 0, -rows, 1, budget=500)
    best = best_point(program, np.r_[1.0, 0, 0, 0.5, 0, np.zeros(5000)])
    assert best.objective < 1.03 / (np.linalg.norm(mean) - 1.2816) ** 2


def test_joint_rows_are_released_together():
    demand = np.random.default_rng(0).uniform(1, 2, (2, 2000))
    program = step_program(np.eye(2), 0, 0, -np.eye(2).repeat(2000, axis=0), demand.ravel())
    total = Affine(sp.csr_array(np.r_[0, 0, np.ones(4000)][None]), np.array([-380.0]))
    steps = replace(program.steps, indicator=2 + np.arange(4000) % 2000)
    program = replace(program, steps=steps, rows=LinearRows.nonpositive(total))
    best = best_point(program, np.zeros(program.width))
    # Each demand is covered with probability 0.9, and both with 0.81.
    assert best.objective == pytest.approx(2 * 1.9**2, rel=0.01)


@pytest.mark.parametrize("big_m", [np.inf, 0.5])
def test_generated_rows_give_the_answer_of_all_rows(big_m, monkeypatch):
    rng = np.random.default_rng(0)
    program = step_program(np.eye(4), -9, 0, rng.normal(size=(600, 4)), -1, big_m=big_m)
    values = np.r_[np.zeros(4), rng.random(600) < 0.3]
    whole = fixed_integers.solve_with_integers_of(program, values, Solver(), Clock())
    monkeypatch.setattr(fixed_integers, "has_many_rows", lambda _: True)
    lazy = fixed_integers.solve_with_integers_of(program, values, Solver(), Clock())
    assert lazy.objective == pytest.approx(whole.objective, rel=1e-6)
