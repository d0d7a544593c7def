"""The same problem gives the same answers, however it is written."""

import warnings
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from pyomo_stepcvx._presolve.reduction import presolve
from pyomo_stepcvx._read.indicators import read_with_indicators
from pyomo_stepcvx._search.provers.row_tree import refusal
from tests import models, usual_spellings
from tests.models import SPELLINGS, build, enumerated_optimum, largest_violation, random_instance
from tests.solvers import each

CASES = {
    "one-sided": random_instance(1, rows=6, budget=3),
    "two-sided": random_instance(2, rows=5, two_sided=True),
    "joint": random_instance(3, rows=6, joint=True, budget=2),
}


@pytest.fixture(scope="module", params=CASES)
def known(request):
    case = CASES[request.param]
    bounds = [sc.relax(build(case), order=order).bound for order in (1, 2)]
    assert sc.relax(build(case, [models.big_m]), order=0).bound < bounds[0] - 0.01
    return case, bounds, enumerated_optimum(case)


@pytest.mark.parametrize(
    "variant", [{}, {"satisfied": True, "epigraph": True}], ids=["", "flipped"]
)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_has_the_same_bounds_and_optimum(known, spelling, variant):
    case, bounds, optimum = known
    m = build(case, [spelling], **variant)
    before = models.structure(m)
    assert [sc.relax(m, order=order).bound for order in (1, 2)] == pytest.approx(bounds, rel=1e-4)
    result = sc.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert pyo.value(m.cost) == pytest.approx(result.objective)
    assert largest_violation(m) <= 1e-6
    assert models.structure(m) == before


def presolved(m):
    program = presolve(read_with_indicators(m).program).program
    return program.width, program.integer.sum(), len(program.steps), refusal(program)


@pytest.fixture(scope="module")
def plain():
    case = random_instance(
        3, rows=6, budget=2, lower=-usual_spellings.BOX, upper=usual_spellings.BOX
    )
    m = usual_spellings.written(case)
    bound, optimum = sc.relax(m).bound, enumerated_optimum(case)
    assert sc.relax(m, order=0).bound + 0.1 < bound < optimum - 0.1
    assert presolved(m) == (9, 6, 6, None)
    return case, bound, optimum, sc.solve(m).solver


@pytest.mark.parametrize("name", usual_spellings.USUAL)
def test_every_usual_spelling_comes_out_as_the_plain_one(plain, name):
    case, bound, optimum, solver = plain
    write, words = usual_spellings.USUAL[name]
    m = write(case)
    before = None if name == "kernel" else models.structure(m)
    assert words in sc.explain(m).summary
    # The three rates of the differential equation are variables of the problem itself.
    assert presolved(m) == (9 + 3 * (name == "dae"), 6, 6, None)
    assert sc.relax(m).bound == pytest.approx(bound, rel=1e-4)
    result = sc.solve(m)
    assert (result.status, result.solver, result.notes) == ("optimal", solver, ())
    assert [result.objective, pyo.value(m.cost)] == pytest.approx([optimum] * 2, rel=1e-4)
    if before:
        assert largest_violation(m) <= 1e-6
        assert models.structure(m) == before


@st.composite
def mixed_models(draw):
    rng = np.random.default_rng(seed := draw(st.integers(0, 10**6)))
    variables = draw(st.integers(1, 4))
    case = random_instance(
        seed,
        rows=draw(st.integers(1, 5)),
        variables=variables,
        joint=draw(st.booleans()),
        two_sided=draw(st.booleans()),
        budget=draw(st.sampled_from([None, None, 0, 1, 2, 2.5])),
        lower=draw(st.sampled_from([None, -2.0, 0.0])),
        upper=draw(st.sampled_from([None, 1.5])),
        total=draw(st.sampled_from([None, None, 1.0])),
        ball=draw(st.sampled_from([None, None, 2.0])),
        side_rows=[(rng.normal(size=variables), 1.0) for _ in range(draw(st.integers(0, 2)))],
    )
    shape = draw(st.sampled_from(["dense", "dense", "diagonal", "rank one"]))
    if shape == "diagonal":
        picked = np.eye(variables)[np.arange(len(case.b)) % variables]
        case = replace(case, Q=np.diag(case.Q.diagonal()), A=case.A * picked)
    elif shape == "rank one":
        case = replace(
            case, Q=np.outer(case.Q[0], case.Q[0]), a=case.Q[0] * case.a[0], upper=1.5, lower=-2.0
        )
    if case.two_sided and draw(st.booleans()):
        case = replace(case, c=case.c * rng.choice([-1, 1], len(case.c)))
    spellings = draw(st.lists(st.sampled_from(SPELLINGS), min_size=1, max_size=3))
    style = {name: draw(st.booleans()) for name in ("satisfied", "epigraph", "maximize")}
    return case, spellings, style


@settings(max_examples=120)
@given(mixed_models())
def test_bounds_lie_between_the_own_relaxation_and_the_optimum(drawn):
    case, spellings, style = drawn
    m, sense = build(case, spellings, **style), -1 if style["maximize"] else 1
    optimum = enumerated_optimum(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ModelWarning)
        results = [sc.relax(m, order=order) for order in (0, 1, 2)]
    if np.isinf(optimum):
        return
    assert [result.status for result in results] == ["optimal"] * 3
    chain = [sense * result.bound for result in results] + [optimum]
    assert (np.diff(chain) >= -2e-5 * (1 + abs(optimum))).all(), chain


@each("scip", "gurobi")
@settings(max_examples=40)
@given(mixed_models())
def test_solve_agrees_with_enumeration(solver, drawn):
    case, spellings, style = drawn
    m, sense = build(case, spellings, **style), -1 if style["maximize"] else 1
    optimum = enumerated_optimum(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ModelWarning)
        result = sc.solve(m, solver=solver)
    if np.isinf(optimum):
        assert result.status == "infeasible"
        assert m.w[0].value is None
        return
    assert result.status == "optimal"
    assert sense * result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-6)
    assert sense * result.bound <= optimum + 1e-6 * (1 + abs(optimum))
    assert largest_violation(m) <= 1e-6


@pytest.mark.parametrize("method", ["auto", "lift", "socp"])
@settings(max_examples=30)
@given(mixed_models())
def test_the_transformation_keeps_the_optimum_and_gains_the_bound(method, drawn):
    case, spellings, style = drawn
    m, sense = build(case, spellings, **style), -1 if style["maximize"] else 1
    if np.isinf(optimum := enumerated_optimum(case)):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ModelWarning)
        bound = sense * sc.relax(m).bound
        strong = pyo.TransformationFactory("stepcvx.convexify").create_using(m, method=method)
        slack = 1e-3 * (1 + abs(optimum))
        assert bound - slack <= sense * sc.relax(strong).bound <= optimum + slack / 50
        assert sense * sc.solve(strong).objective == pytest.approx(optimum, rel=1e-4, abs=1e-5)


def test_a_hull_may_hold_both_sides_of_one_binary():
    case = random_instance(
        0, rows=2, variables=2, joint=True, two_sided=True, lower=-2.0, upper=1.5
    )
    case = replace(case, Q=np.outer(case.Q[0], case.Q[0]), a=case.Q[0] * case.a[0])
    assert set(sc.explain(build(case)).formulation) == {"rank-one hull"}
    assert sc.solve(build(case)).objective == pytest.approx(enumerated_optimum(case), rel=1e-4)


def test_a_nonzero_marker_is_not_read_as_two_sided():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.z = pyo.Var([0, 1], domain=pyo.Binary)
    m.above = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] <= 100 * m.z[i])
    m.below = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] >= -100 * m.z[i])
    m.cost = pyo.Objective(expr=(m.x[0] + 3) ** 2 + (m.x[1] - 0.5) ** 2 + m.z[0] + m.z[1])
    assert not sc.explain(m).two_sided.any()
    assert sc.relax(m).bound == pytest.approx(1.25, rel=1e-4)
    assert sc.solve(m).objective == pytest.approx(1.25, rel=1e-5)
    assert m.x[0].value == pytest.approx(-3, abs=1e-4)


def test_a_tiny_epsilon_on_a_round_constant_is_reported():
    case = random_instance(1, b=np.full(5, 1 + 1e-8))
    with pytest.warns(sc.ModelWarning, match="epsilon 1e-08"):
        sc.relax(build(case, [models.big_m]))


def test_an_m_that_is_too_small_stays_and_is_reported():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.row = pyo.Constraint(expr=m.x <= 2 * m.z)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2 + m.z)
    with pytest.warns(sc.ModelWarning, match="big-M of 'row' binds"):
        assert sc.solve(m).objective == pytest.approx(10)


@pytest.mark.parametrize("two_sided", [False, True])
def test_an_epsilon_is_honoured_and_a_tiny_one_is_reported(two_sided):
    m = pyo.ConcreteModel()
    m.epsilon = pyo.Param(initialize=0.1, mutable=True)
    m.x, m.z = pyo.Var(), pyo.Var(domain=pyo.Binary)
    shift = 1 if two_sided else 0
    m.row = pyo.Constraint(expr=m.x - shift + m.epsilon <= 100 * m.z)
    if two_sided:
        m.other = pyo.Constraint(expr=m.x - shift >= -100 * (1 - m.z))
    m.cost = pyo.Objective(expr=(m.x - shift - 1) ** 2 + 5 * m.z)
    assert sc.solve(m).objective == pytest.approx(1.21, rel=1e-5)
    m.epsilon = 1e-9
    with pytest.warns(sc.ModelWarning, match="epsilon 1e-09 in 'row'.* below"):
        sc.relax(m)


@pytest.mark.parametrize("form", ["norm", "epigraph", "defined", "cone", "maximised"])
def test_a_norm_objective_has_the_root_of_the_plain_bound_and_optimum(form):
    case = random_instance(3, rows=6, budget=2, a=np.zeros(3), c=np.zeros(6))
    m = usual_spellings.written(case)
    expected = [3 * value**0.5 + 1 for value in (sc.relax(m).bound, enumerated_optimum(case))]
    square, m.t = m.cost.expr, pyo.Var(bounds=(0, None))
    norm, sense = pyo.sqrt(square), -1 if form == "maximised" else 1
    links = {"epigraph": m.t >= 2 * norm, "defined": m.t == 2 * norm, "cone": 4 * square <= m.t**2}
    if form in links:
        m.link, norm = pyo.Constraint(expr=links[form]), m.t / 2
    m.cost.expr, m.cost.sense = sense * (3 * norm + 1), sense
    assert "a norm as the objective" in sc.explain(m).summary
    assert presolved(m) == (9, 6, 6, None)
    found = [sense * sc.relax(m).bound, sense * sc.solve(m).objective]
    assert found == pytest.approx(expected, rel=1e-4)
    assert sense * pyo.value(m.cost) == pytest.approx(found[1]) and largest_violation(m) <= 1e-6


def test_a_limit_on_a_norm_has_the_curvature_of_its_square():
    case = random_instance(3, rows=6, budget=6, a=np.zeros(3))
    bounds = []
    for limit in (lambda square: square <= 0.25, lambda square: pyo.sqrt(square) <= 0.5):
        m = usual_spellings.written(case, cost=lambda m, w: 0)
        m.ball = pyo.Constraint(expr=limit(sum(w**2 for w in m.w.values())))
        bounds.append(sc.relax(m).bound)
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-4) and bounds[0] > 0.5


def test_an_absolute_value_is_two_joint_rows():
    case = random_instance(3, rows=4, budget=2)
    bounds = []
    for sides in (lambda g: [g, -g], lambda g: [abs(g)]):

        def band(b, g, sides=sides):
            z = usual_spellings.binary(b)
            usual_spellings.rows(b, *(side <= 0.1 + models.M * z for side in sides(g)))
            return z

        m = usual_spellings.written(case, band)
        assert presolved(m) == (7, 4, 8, None)
        bounds.append(sc.relax(m).bound)
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-4)


def test_a_slack_with_a_cost_stays_and_its_row_is_strengthened(plain):
    case, bound, _, _ = plain
    m = usual_spellings.written(case, usual_spellings.slack)
    m.cost.expr += 0.01 * sum(b.s for b in m.scenario.values())
    assert set(sc.explain(m).formulation) == {"lift 1"}
    relaxed, solved = sc.relax(m), sc.solve(m)
    assert bound <= relaxed.bound <= solved.objective and relaxed.notes == solved.notes == ()
    pyo.SolverFactory("stepcvx", backend="scip").solve(m)
    assert solved.objective == pytest.approx(pyo.value(m.cost), rel=1e-4)
