import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_stepcvx as sc
from tests.models import dot, enumerated_optimum, quadratic, random_instance
from tests.solvers import needs

# Stock SCIP finds no bound for a dense quadratic in free variables, whatever the constraints.
CASE = random_instance(4, Q=np.eye(3))
STOCK = [pytest.param("gurobi_direct", marks=needs("gurobi")), "scip_direct"]


def model(case=CASE, **keywords):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(len(case.a)), bounds=(case.lower, case.upper))
    m.I = pyo.RangeSet(0, len(case.b) - 1)
    given = {name: value(m) if name in FROM_MODEL else value for name, value in keywords.items()}
    if "matrix" not in given:
        given.setdefault("expr", rows(m, case))
    m.step = sc.StepPenalty(**{"weight": case.c, "two_sided": case.two_sided} | given)
    m.cost = pyo.Objective(expr=quadratic(case.Q, m.w) + dot(case.a, m.w) + m.step.penalty)
    return m


FROM_MODEL = ("over", "expr", "variables", "z")


def rows(m, case=CASE):
    return [dot(a, m.w) + b for a, b in zip(case.A, case.b, strict=True)]


def own_binaries(m):
    m.y = pyo.Var(m.I, domain=pyo.Binary)
    return m.y


def solve_with_stock(name, m):
    if name not in pyo.SolverFactory:
        pytest.skip(f"this Pyomo has no {name}")
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m, timelimit=20))
    return pyo.value(m.cost)


@pytest.fixture(scope="module")
def optimum():
    return enumerated_optimum(CASE)


FORMS = {
    "rule": {"over": lambda m: m.I, "expr": lambda _: lambda m, i: rows(m)[i]},
    "rule for all rows": {"expr": lambda _: lambda m: rows(m)},
    "mapping": {"expr": lambda m: dict(zip("abcde", rows(m), strict=True))},
    "generator": {"expr": lambda m: (row for row in rows(m))},
    "array": {"expr": lambda m: np.array(rows(m), dtype=object)},
    "tuples": {"over": lambda m: [(i, "x") for i in m.I], "expr": rows},
    "mixed keys": {"over": lambda m: [1, "a", (2, 3), 4.5, ("b", 1, 2)], "expr": rows},
    "series": {"weight": pd.Series(CASE.c)[::-1]},
    "dense": {"matrix": CASE.A, "variables": lambda m: m.w, "offset": CASE.b},
    "frame": {"matrix": pd.DataFrame(CASE.A), "variables": lambda m: m.w, "offset": CASE.b},
    "sparse, with repeats": {
        "matrix": sp.coo_matrix(np.c_[CASE.A, CASE.A] / 2),
        "variables": lambda m: 2 * list(m.w.values()),
        "offset": list(CASE.b),
    },
    "sparse, by diagonals": {
        "matrix": sp.dia_matrix(CASE.A),
        "variables": lambda m: m.w,
        "offset": CASE.b,
    },
    "own z": {"z": own_binaries},
    "one minus own z": {"z": lambda m: [1 - y for y in own_binaries(m).values()]},
    "big M": {"big_m": 100},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_model(form, optimum):
    m = model(**FORMS[form])
    assert sc.solve(m).objective == pytest.approx(optimum, rel=1e-4)
    x = CASE.A @ [w.value for w in m.w.values()] + CASE.b
    assert [pyo.value(row) for row in m.step.x.values()] == pytest.approx(x)
    assert m.step.violated() == [
        key for key, level in zip(m.step.z, x, strict=True) if level > 1e-6
    ]
    assert solve_with_stock("scip_direct", m.clone()) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("solver", STOCK)
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("m_from", ["nothing", "argument", "bounds"])
def test_stock_solvers_find_the_optimum(solver, two_sided, m_from):
    box = {"lower": -3.0, "upper": 2.0} if m_from == "bounds" else {}
    case = random_instance(5, Q=np.eye(3), two_sided=two_sided, budget=3, **box)
    case.c[:] = 1
    m = model(case, budget=3, big_m=50 if m_from == "argument" else None)
    degrees = {row.body.polynomial_degree() for row in m.step.when_off.values()}
    assert degrees == {2 if m_from == "nothing" else 1}
    assert solve_with_stock(solver, m) == pytest.approx(enumerated_optimum(case), rel=1e-4)


def test_joint_rows_share_one_binary():
    case = random_instance(6, rows=5, joint=True)
    m = model(case, expr=lambda m: [rows(m, case)[:2], rows(m, case)[2:4], rows(m, case)[4]])
    assert list(m.step.x) == [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)]
    assert list(m.step.z) == [0, 1, 2]
    assert sc.solve(m).objective == pytest.approx(enumerated_optimum(case), rel=1e-4)


@pytest.mark.parametrize("solver", [*STOCK, "ours"])
def test_an_m_from_bounds_follows_params_and_bounds(solver):
    def best():
        return sc.solve(m).objective if solver == "ours" else solve_with_stock(solver, m)

    m = pyo.ConcreteModel()
    m.slope = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(-1, 1))
    m.step = sc.StepPenalty(expr=m.slope * m.x)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2 + m.step.penalty)
    assert best() == pytest.approx(17, abs=1e-4)
    m.slope = 10
    assert best() == pytest.approx(17, abs=1e-4)
    m.x.setub(8)
    assert best() == pytest.approx(1, abs=1e-4)
    m.x.setub(None)
    if solver == "ours":
        assert best() == pytest.approx(1, abs=1e-4)
    else:
        with pytest.raises(sc.ModelError, match="bounds that have since been removed"):
            best()


def test_params_and_fixed_variables_are_read_at_each_solve():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(["offset", "weight", "budget"], initialize=1, mutable=True)
    m.w = pyo.Var([0, 1])
    m.step = sc.StepPenalty(
        matrix=[[-1, -1]],
        variables=m.w,
        offset=m.p["offset"],
        weight=m.p["weight"],
        budget=m.p["budget"],
    )
    m.cost = pyo.Objective(expr=m.w[0] ** 2 + m.w[1] ** 2 + m.step.penalty)

    def both():
        return [sc.relax(m).bound, sc.solve(m).objective]

    assert both() == pytest.approx([0.5, 0.5], rel=1e-4)
    m.p["offset"] = 4
    assert both() == pytest.approx([1, 1], rel=1e-4)
    m.p["weight"], m.p["budget"] = 3, 0
    assert both() == pytest.approx([8, 8], rel=1e-4)
    m.w[1].fix(3)
    assert both() == pytest.approx([10, 10], rel=1e-4)
    m.w[1].unfix()
    m.p["budget"] = 3
    m.step.z[0].fix(0)
    assert both() == pytest.approx([8, 8], rel=1e-4)
    m.step.z[0].fix(1)
    assert both() == pytest.approx([3, 3], rel=1e-4)


def test_violated_reads_the_rows_not_the_binaries():
    m = model()
    with pytest.raises(sc.ModelError, match=r"'step'.* no values yet"):
        m.step.violated()
    m.w.set_values(dict.fromkeys(m.w, 0.0))
    m.step.z.set_values(dict.fromkeys(m.step.z, 1))
    assert m.step.violated() == np.flatnonzero(CASE.b > 0).tolist()


@pytest.mark.parametrize(
    ("expr", "expected"),
    [
        (lambda m: [], 0),
        (lambda m: [2.0, -1, 0], 1),
        (lambda m: [m.x, m.x, 2 * m.x], 3),
        (lambda m: [m.x - m.x + 1, m.x], 2),
        (lambda m: [[], m.x, pyo.Constraint.Skip], 1),
    ],
    ids=["empty", "constant", "duplicate", "cancelling", "skipped"],
)
@pytest.mark.parametrize("lifted", [False, True])
def test_degenerate_rows(expr, expected, lifted):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.step = sc.StepPenalty(expr=expr(m), budget=10)
    curved = (m.x - 3) ** 2
    if lifted:
        m.lift = sc.CopositiveLift(step=m.step, order=2)
        curved = m.lift.linearize(curved)
    m.cost = pyo.Objective(expr=curved + m.step.penalty)
    assert sc.relax(m).bound == pytest.approx(expected, abs=1e-4)
    assert sc.solve(m).objective == pytest.approx(expected, abs=1e-5)


def test_a_deactivated_row_is_not_in_the_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.step = sc.StepPenalty(expr=[m.x, m.x - 1], weight=[1, 2])
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + m.step.penalty)
    m.step.when_off[1].deactivate()
    assert sc.solve(m).objective == pytest.approx(1, rel=1e-5)


def loose(m):
    m.y = pyo.Var(m.I, bounds=(0, 2))
    return m.y


MISTAKES = {
    "not affine": {"expr": lambda m: [m.w[0] * m.w[1]] * 5},
    "row 2, is not affine": {"expr": lambda m: [0, 0, pyo.exp(m.w[0]), 0, 0]},
    "is a comparison": {"expr": lambda m: [m.w[0] <= 1] * 5},
    "NaN or infinite": {"expr": lambda m: [m.w[0] + np.nan] * 5},
    "has NaN": {"matrix": CASE.A * np.inf, "variables": lambda m: m.w},
    "weight, row 0, is NaN": {"weight": np.nan},
    "weight has 2 entries, but there are 5 rows": {"weight": [1, 2]},
    "none for 1": {"weight": {0: 1}},
    "expr has 5 entries, but there are 2": {"over": lambda m: [0, 1]},
    "2 columns, but there are 3 variables": {"matrix": CASE.A[:, :2], "variables": lambda m: m.w},
    "5 rows, but over has 1": {"matrix": CASE.A, "variables": lambda m: m.w, "over": lambda m: [1]},
    "two axes": {"matrix": [1, 2, 3], "variables": lambda m: m.w},
    "rectangular": {"matrix": [[1], [2, 3]], "variables": lambda m: m.w},
    "needs variables=": {"matrix": CASE.A},
    "either as expr=": {"matrix": CASE.A, "expr": rows},
    "belong to matrix=": {"offset": 1},
    "neither binary nor within": {"z": loose},
    "or one minus one": {"z": lambda m: [2 * y for y in own_binaries(m).values()]},
    "big_m is negative": {"big_m": -1},
    "an index twice": {"over": lambda m: [1, 1, 2, 3, 4]},
    "over must be a set": {"over": lambda m: 5},
    "True or False": {"two_sided": "yes"},
    "Python `if`": {"over": lambda m: m.I, "expr": lambda _: lambda m, i: 1 if m.w[0] > 0 else 0},
    "takes no row index": {"over": lambda m: m.I, "expr": lambda _: lambda m: m.w[0]},
    "goes in over=": {"expr": lambda _: lambda m, i: m.w[i]},
    "rule returns a value": {"over": lambda m: m.I, "expr": lambda _: lambda m, i: None},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(sc.ModelError, match=f"StepPenalty 'step'.*{message}"):
        model(**MISTAKES[message])


def test_a_failed_declaration_leaves_no_trace():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    with pytest.raises(sc.ModelError, match="budget depends on variables"):
        m.step = sc.StepPenalty(expr=m.x, budget=m.x)
    assert [component.name for component in m.component_objects()] == ["x"]


@pytest.mark.parametrize(
    ("keyword", "hint"), [("wieght", "'weight'"), ("rule", "'expr'"), ("q", "over")]
)
def test_a_misspelt_keyword_gets_a_hint(keyword, hint):
    with pytest.raises(TypeError, match=f"no keyword '{keyword}'.*{hint}"):
        sc.StepPenalty(**{keyword: 1})
