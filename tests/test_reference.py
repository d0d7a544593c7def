"""Every value in cases.json, which `data/derive_cases.py` derives independently."""

import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from tests.data.derive_cases import derive
from tests.models import largest_violation, sign_model, svm_model
from tests.programs import CASES
from tests.solvers import each

SETTINGS = {
    "order1": {"order": 1},
    "order2": {"order": 2},
    "order3": {"order": 3},
    "order2_mixed_signs": {"order": 2, "mixed_signs": True},
}
PROBLEMS = [
    pytest.param(make, case, id=f"{kind}{number}")
    for kind, make in (("sign", sign_model), ("svm", svm_model))
    for number, case in enumerate(CASES[kind])
]


def close(expected, tolerance=1e-4):
    return pytest.approx(expected, rel=tolerance)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("kind", "number", "name"),
    [
        ("rank_one", 0, "least_t"),
        ("rank_one", 16, "least_t"),
        ("sign", 0, "order3"),
        ("sign", 3, "order2_mixed_signs"),
        ("sign", 4, "optimum"),
        ("svm", 0, "order1"),
        ("svm", 2, "optimum"),
    ],
)
def test_a_sample_of_the_values_is_derived_again(kind, number, name):
    case = CASES[kind][number]
    assert derive(kind, case, name) == close(case[name])


@pytest.mark.parametrize("case", CASES["rank_one"])
def test_least_t_in_the_hull(case):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(case["x"])))
    m.z = pyo.Var(range(3), bounds=(0, 1), initialize=dict(enumerate(case["z"])))
    m.hull = sc.RankOneHull(d=case["d"], x=m.x, z=m.z, two_sided=case["two_sided"])
    m.cost = pyo.Objective(expr=m.hull.t)
    m.x.fix()
    m.z.fix()
    assert sc.relax(m).bound == close(case["least_t"])
    assert m.hull.t.value == close(case["least_t"])


@each("auto", "clarabel", "mosek")
@pytest.mark.parametrize(("make", "case"), PROBLEMS)
def test_bounds(make, case, solver):
    for name in SETTINGS.keys() & case.keys():
        result = sc.relax(make(case), solver=solver, **SETTINGS[name])
        assert (result.status, result.bound) == ("optimal", close(case[name])), name


@pytest.mark.parametrize(("make", "case"), PROBLEMS)
def test_bounds_of_declared_lifts(make, case):
    for name in SETTINGS.keys() & case.keys():
        m = make(case, **SETTINGS[name])
        assert sc.relax(m).bound == close(case[name]), name
        assert pyo.value(m.cost) == close(case[name]), name


@each("gurobi", "scip")
@pytest.mark.parametrize(("make", "case"), PROBLEMS)
def test_the_decomposition_gives_the_lifts_bound(make, case, solver):
    for order in (1, 2) if solver == "gurobi" else (1,):
        result = sc.relax(make(case), solver=solver, order=order)
        assert (result.status, result.solver) == ("optimal", solver)
        assert result.bound == close(case[f"order{order}"], 1e-3)
        assert "supplied F" in str(result)


@each("scip", "gurobi", "mosek")
@pytest.mark.parametrize(("make", "case"), PROBLEMS)
def test_optimum(make, case, solver):
    m = make(case)
    result = sc.solve(m, solver=solver)
    assert (result.status, result.objective) == ("optimal", close(case["optimum"]))
    assert result.bound <= result.objective == pytest.approx(pyo.value(m.cost))
    assert result.gap <= 1e-4
    assert largest_violation(m) <= 1e-6
