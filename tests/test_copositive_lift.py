import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model
from tests.models import dot, quadratic, sign_model, svm_model
from tests.programs import CASES
from tests.solvers import needs

ONE_SIDED, TWO_SIDED, SVM = CASES["sign"][0], CASES["sign"][3], CASES["svm"][0]
PAIRS = list(itertools.combinations(range(6), 2))


def lift_in_cvxpy(case, subsets, ball=None):
    """System (34), written out."""
    Y, z = cp.Variable((7, 7), PSD=True), cp.Variable(6, bounds=[0, 1])
    x, X = Y[0, 1:], Y[1:, 1:]
    constraints = [Y[0, 0] == 1] + ([] if ball is None else [cp.trace(X) <= ball])
    for subset in map(list, subsets):
        for sign, literals in [(1, z), (-1, 1 - z)][: 1 + case["two_sided"]]:
            block = cp.Variable((len(subset) + 1,) * 2, PSD=True)
            constraints += [
                block[0, 0] == cp.sum(literals[subset]),
                block[0, 1:] >= sign * x[subset],
            ]
            constraints += [block[1:, 1:] == X[subset][:, subset]]
    cost = cp.trace(np.array(case["Q"]) @ X) + np.array(case["a"]) @ x + np.array(case["c"]) @ z
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("case", [ONE_SIDED, TWO_SIDED])
@pytest.mark.parametrize("order", [0, 1])
def test_explicit_subsets_add_to_the_order(case, order):
    subsets = [(0, 1), (2, 4, 5), (3,)]
    expected = lift_in_cvxpy(case, subsets + [(i,) for i in range(6)] * order)
    m = sign_model(case, order=order, subsets=subsets)
    assert sc.relax(m).bound == pytest.approx(expected, rel=1e-4)


def test_explicit_subsets_take_mixed_signs():
    m = sign_model(TWO_SIDED, subsets=PAIRS, mixed_signs=True)
    assert sc.relax(m).bound == pytest.approx(TWO_SIDED["order2_mixed_signs"], rel=1e-4)


def test_one_sided_rows_are_never_flipped():
    m = sign_model(ONE_SIDED, order=2, mixed_signs=True)
    assert sc.relax(m).bound == pytest.approx(ONE_SIDED["order2"], rel=1e-4)


@pytest.mark.parametrize("explicit", [False, True])
def test_several_steps_in_one_lift(explicit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    m.first = sc.StepPenalty(expr=[m.x[0], m.x[1]], weight=ONE_SIDED["c"][:2])
    m.rest = sc.StepPenalty(
        range(2, 6), expr=lambda m, i: m.x[i], weight=lambda m, i: ONE_SIDED["c"][i]
    )
    rows = [(m.first, 0), (m.first, 1), *((step, None) for step in m.rest.values())]
    family = {"subsets": itertools.combinations(rows, 2)} if explicit else {"order": 2}
    m.lift = sc.CopositiveLift(step=[m.first, m.rest], **family)
    penalty = m.first.penalty + sum(step.penalty for step in m.rest.values())
    curved = m.lift.linearize(quadratic(np.array(ONE_SIDED["Q"]), m.x) + dot(ONE_SIDED["a"], m.x))
    m.cost = pyo.Objective(expr=curved + penalty)
    assert sc.relax(m).bound == pytest.approx(ONE_SIDED["order2"], rel=1e-4)


def test_a_quadratic_constraint_is_linearised_in_the_same_lift():
    m = sign_model(ONE_SIDED, order=1)
    m.ball = pyo.Constraint(expr=m.lift.linearize(sum(x**2 for x in m.x.values())) <= 0.5)
    assert m.ball.body.polynomial_degree() == m.cost.polynomial_degree() == 1
    expected = lift_in_cvxpy(ONE_SIDED, [(i,) for i in range(6)], ball=0.5)
    assert sc.relax(m).bound == pytest.approx(expected, rel=1e-4)
    assert pyo.value(m.ball.body) == pytest.approx(0.5, abs=1e-5)
    assert np.trace(m.lift.matrix) - 1 == pytest.approx(0.5, abs=1e-5)


def test_maximising_a_concave_quadratic():
    m = sign_model(ONE_SIDED, order=1)
    m.cost.deactivate()
    gain = m.lift.linearize(-quadratic(np.array(ONE_SIDED["Q"]), m.x))
    m.gain = pyo.Objective(
        expr=gain - dot(ONE_SIDED["a"], m.x) - m.step.penalty, sense=pyo.maximize
    )
    assert sc.relax(m).bound == pytest.approx(-ONE_SIDED["order1"], rel=1e-4)
    m.gain.sense = pyo.minimize
    with pytest.raises(sc.ModelError, match="'gain' is a nonconvex quadratic"):
        sc.relax(m)


def test_the_matrix_after_a_solve():
    m = svm_model(SVM, order=1)
    with pytest.raises(sc.ModelError, match="no matrix yet"):
        _ = m.lift.matrix
    bound = sc.relax(m).bound
    Y = m.lift.matrix
    assert Y[0] == pytest.approx([1, *(w.value for w in m.lift.variables)])
    assert np.trace(Y) - 1 == pytest.approx(bound, rel=1e-4)
    assert np.linalg.eigvalsh(Y)[0] > -1e-7
    assert sc.solve(m).objective == pytest.approx(pyo.value(m.cost))
    assert np.linalg.matrix_rank(m.lift.matrix, 1e-9) == 1


def test_the_matrix_has_the_variables_that_presolve_removes():
    m = pyo.ConcreteModel()
    m.x, m.w, m.idle = pyo.Var(), pyo.Var(), pyo.Var()
    m.define = pyo.Constraint(expr=m.x == 1 - 2 * m.w)
    m.step = sc.StepPenalty(expr=m.x, budget=0.5)
    m.lift = sc.CopositiveLift(step=m.step)
    m.cost = pyo.Objective(expr=m.lift.linearize(m.w**2 + (m.idle - 3) ** 2))
    sc.relax(m)
    assert [v.name for v in m.lift.variables] == ["x", "w", "idle"]
    assert m.lift.matrix @ [-1, 1, 2, 0] == pytest.approx(np.zeros(4), abs=1e-9)
    assert m.lift.matrix[3, 3] == pytest.approx(9)


def test_deactivating_the_lift_gives_the_quadratic_back():
    m = svm_model(SVM, order=2, big_m=100)
    m.lift.deactivate()
    assert m.cost.polynomial_degree() == 2
    assert sc.relax(m).bound == pytest.approx(SVM["order1"], rel=1e-3)
    m.lift.activate()
    assert sc.relax(m).bound == pytest.approx(SVM["order2"], rel=1e-3)


def test_a_lift_inside_a_deactivated_block_is_not_mistaken_for_a_free_variable():
    m = sign_model(ONE_SIDED)
    m.outer = pyo.Block()
    m.outer.lift = sc.CopositiveLift(step=m.step)
    m.cost.expr = m.outer.lift.linearize(m.x[0] ** 2)
    m.outer.deactivate()
    with pytest.raises(sc.ModelError, match="Deactivate the lift itself"):
        sc.relax(m)


def test_a_lift_that_nothing_uses_is_reported():
    m = sign_model(ONE_SIDED)
    m.lift = sc.CopositiveLift(step=m.step)
    with pytest.warns(sc.ModelWarning, match=r"no curvature in x\[0\].*linearize"):
        assert sc.relax(m).bound < ONE_SIDED["order1"]


def test_a_declared_lift_stands_whatever_the_order_asked_for():
    with pytest.warns(sc.ModelWarning, match="order=2 has no effect"):
        bound = sc.relax(sign_model(ONE_SIDED, order=1), order=2).bound
    assert bound == pytest.approx(ONE_SIDED["order1"], rel=1e-4)


ROUTES = [
    *(
        pytest.param(pyo.SolverFactory, n, marks=needs("gurobi"))
        for n in ("gurobi_direct", "appsi_gurobi")
    ),
    *(
        pytest.param(NewSolverFactory, n, marks=needs("gurobi"))
        for n in ("gurobi_direct", "gurobi_persistent")
    ),
    (pyo.SolverFactory, "mosek_direct"),
    (pyo.SolverFactory, "scip_direct"),
]


@pytest.mark.parametrize(("factory", "name"), ROUTES)
def test_stock_solvers_raise(factory, name):
    if name not in factory or not factory(name).available():
        pytest.skip(f"{name} is not available")
    m = svm_model(SVM, order=1, big_m=100)
    with pytest.raises(Exception, match="CopositiveLift"):
        factory(name).solve(m)
    assert m.w[0].value is None


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps", "gms", "bar"])
def test_file_writers_raise(suffix, tmp_path):
    with pytest.raises(Exception, match=r"CopositiveLift|lift\.semidefinite"):
        svm_model(SVM, order=1, big_m=100).write(str(tmp_path / f"model.{suffix}"))


def test_the_rows_of_a_matrix_are_never_expanded_by_a_solve():
    m = svm_model(SVM, order=1)
    sc.relax(m)
    assert m.miss.x.is_pending
    assert m.miss.when_off.is_pending


def test_an_order_out_of_reach_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 3)), np.arange(1000) % 2
    with pytest.raises(sc.TooLargeError, match=r"'lift' of order 3 .*166,667,500 subsets.* GB"):
        cardinality_model(X, y, 100, order=3)
    with pytest.raises(sc.TooLargeError, match=r"166,667,500 subsets.* GB"):
        sc.relax(cardinality_model(X, y, 100), order=3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda m: {}, "step must be a StepPenalty"),
        (lambda m: {"step": m.step, "order": 1.5}, "order must be a whole number"),
        (lambda m: {"step": m.step, "subsets": [(0, 9)]}, "9, which is not a row"),
        (lambda m: {"step": m.step, "subsets": [0, 1]}, "must be a list of rows"),
        (lambda m: {"step": [m.step, m.other], "subsets": [(0, 1)]}, r"\(step, index\)"),
    ],
)
def test_mistakes_are_named(keywords, message):
    m = sign_model(ONE_SIDED)
    m.other = sc.StepPenalty(expr=m.x[0])
    with pytest.raises(sc.ModelError, match=f"CopositiveLift 'lift'.*{message}"):
        m.lift = sc.CopositiveLift(**keywords(m))


def test_mistakes_with_linearize_are_named():
    m = sign_model(ONE_SIDED, order=1)
    with pytest.raises(sc.ModelError, match=r"'lift'.*nonconvex"):
        m.lift.linearize(m.x[0] * m.x[1])
    with pytest.raises(sc.ModelError, match=r"'lift'.*not quadratic"):
        m.lift.linearize(m.x[0] ** 4)
    with pytest.raises(sc.ModelError, match="not built yet"):
        sc.CopositiveLift(step=m.step).linearize(m.x[0] ** 2)
    m.scaled = pyo.Constraint(expr=m.x[0] * m.lift.linearize(m.x[1] ** 2) <= 1)
    with pytest.raises(sc.ModelError, match="'scaled' multiplies linearize"):
        sc.relax(m)
