import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from tests.models import dot
from tests.solvers import needs


def hull_model(d, slope, c, two_sided, mutable=False):
    """Minimise t + slope d'x + c'z over the hull alone. Other linear terms are unbounded."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(d)), initialize=0)
    m.z = pyo.Var(range(len(d)), bounds=(0, 1), initialize=0)
    m.d = pyo.Param(range(len(d)), initialize=dict(enumerate(d)), mutable=mutable)
    m.hull = sc.RankOneHull(d=m.d, x=m.x, z=m.z, two_sided=two_sided)
    m.cost = pyo.Objective(expr=m.hull.t + slope * pyo.sum_product(m.d, m.x) + dot(c, m.z))
    return m


def integer_optimum(d, slope, c, two_sided):
    """In closed form: s = d'x takes its best value if some row lets it have that sign."""
    best, wanted = np.inf, np.array(d) * -slope
    for z in map(np.array, itertools.product((0, 1), repeat=len(d))):
        may_fall = (z == 0) | (not two_sided)
        reachable = ((wanted > 0) & (z == 1) | (wanted < 0) & may_fall).any()
        best = min(best, np.dot(c, z) - reachable * slope**2 / 4)
    return best


@st.composite
def hulls(draw):
    size = draw(st.integers(1, 4))
    d = draw(st.lists(st.sampled_from([-2.0, -0.5, 0.0, 1.0, 3.0]), min_size=size, max_size=size))
    c = draw(st.lists(st.integers(-8, 8).map(lambda k: k / 4), min_size=size, max_size=size))
    return d, draw(st.sampled_from([-4.0, -1.0, 2.0, 3.0])), c, draw(st.booleans())


@settings(max_examples=100)
@given(hulls(), st.booleans())
def test_a_linear_function_is_least_at_an_integer_point(case, mutable):
    bound = sc.relax(hull_model(*case, mutable)).bound
    assert bound == pytest.approx(integer_optimum(*case), abs=1e-5)


@needs("gurobi")
@settings(max_examples=25)
@given(hulls(), st.booleans())
def test_stock_gurobi_sees_a_convex_model(case, binary):
    m = hull_model(*case)
    m.z.domain = pyo.Binary if binary else pyo.Reals
    pyo.assert_optimal_termination(
        pyo.SolverFactory("gurobi_direct").solve(m, options={"NonConvex": 0})
    )
    assert pyo.value(m.cost) == pytest.approx(integer_optimum(*case), abs=1e-3)


@pytest.mark.parametrize("two_sided", [False, True])
def test_a_mutable_d_may_change_sign(two_sided):
    m = hull_model([1.0, 2.0], -4.0, [1.0, 1.5], two_sided, mutable=True)
    for d in ([1.0, 2.0], [1.0, -2.0], [-1.0, 0.0], [0.0, 2.0]):
        m.d.store_values(dict(enumerate(d)))
        expected = integer_optimum(d, -4.0, [1.0, 1.5], two_sided)
        assert sc.relax(m).bound == pytest.approx(expected, abs=1e-5)


def stepped(**step):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"])
    m.step = sc.StepPenalty(
        **{"expr": m.x} | {k: v(m) if callable(v) else v for k, v in step.items()}
    )
    return m


def test_it_takes_rows_and_sides_from_a_step():
    m = stepped(two_sided=True, weight=-1)
    m.hull = sc.RankOneHull(step=m.step, d={"b": 1})
    m.cost = pyo.Objective(expr=m.hull.t + 4 * m.x["b"] + m.step.penalty)
    assert sc.relax(m).bound == pytest.approx(-5, abs=1e-5)
    assert sc.solve(m).objective == pytest.approx(-5, abs=1e-5)


def test_rows_on_one_binary_count_it_once():
    m = stepped(expr=lambda m: [list(m.x.values())], weight=3)
    m.hull = sc.RankOneHull(step=m.step, d=[1, 1])
    m.cost = pyo.Objective(expr=m.hull.t - 4 * sum(m.x.values()) + m.step.penalty)
    assert sc.relax(m).bound == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda m: {"d": [1, 1]}, "either step=, or both"),
        (lambda m: {"step": m.step}, "give d="),
        (lambda m: {"d": [1, 1], "x": m.x}, "both x= and z="),
        (lambda m: {"d": [1], "step": m.step}, "d has 1 entries, but there are 2"),
        (lambda m: {"d": {"c": 1}, "step": m.step}, "key 'c'"),
        (lambda m: {"d": [1, np.inf], "step": m.step}, "NaN or infinite"),
        (lambda m: {"d": [1, 1], "step": m.x}, "step must be one StepPenalty"),
        (lambda m: {"d": [1, 1], "step": m.step, "two_sided": True}, "would cut off"),
        (lambda m: {"d": [1, 1], "x": m.x, "z": m.x}, "neither binary"),
        (lambda m: {"d": [1], "x": [m.x["a"] ** 2], "z": [m.step.z["a"]]}, "not affine"),
    ],
)
def test_mistakes_are_named(keywords, message):
    m = stepped()
    with pytest.raises(sc.ModelError, match=f"RankOneHull 'hull'.*{message}"):
        m.hull = sc.RankOneHull(**keywords(m))
