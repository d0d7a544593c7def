"""What the reader rewrites, against enumeration and closed forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

import pyomo_stepcvx as sc
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._read.parser import read_model
from tests.models import dot, largest_violation, structure

pytestmark = pytest.mark.filterwarnings("ignore:There is no curvature")


def optimum(m):
    before = structure(m)
    result = sc.solve(m, gap=1e-6)
    assert result.status == "optimal"
    assert pyo.value(m.cost) == pytest.approx(result.objective, abs=1e-7)
    assert largest_violation(m) <= 1e-6
    assert structure(m) == before
    return pytest.approx(result.objective, rel=1e-5, abs=1e-6)


OPERATORS = {
    "not": lambda a, b, c: ~a,
    "and": pyo.land,
    "or": pyo.lor,
    "xor": lambda a, b, c: a.xor(b),
    "implies": lambda a, b, c: a.implies(b),
    "implies False": lambda a, b, c: a.implies(False),
    "equivalent": lambda a, b, c: a.equivalent_to(b),
    "at least": lambda *terms: pyo.atleast(2, *terms),
    "at most": lambda *terms: pyo.atmost(2, True, *terms),
    "exactly": lambda *terms: pyo.exactly(2, *terms),
    "too many": lambda *terms: pyo.atleast(4, *terms),
}


def formula(rng, leaves, depth):
    if depth == 0 or rng.random() < 0.3:
        return leaves[rng.integers(len(leaves))]
    return OPERATORS[rng.choice(list(OPERATORS))](*(formula(rng, leaves, depth - 1) for _ in "abc"))


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans())
def test_the_rows_of_a_formula_allow_exactly_its_true_assignments(seed, in_disjunct):
    m = pyo.ConcreteModel()
    m.Y, m.y = pyo.BooleanVar(range(3)), pyo.Var(range(3), domain=pyo.Binary)
    for boolean, binary in zip(m.Y.values(), m.y.values(), strict=True):
        boolean.associate_binary_var(binary)
    m.either = Disjunction(expr=[[], []])
    term = m.either.disjuncts[0]
    rule = pyo.LogicalConstraint(expr=formula(np.random.default_rng(seed), m.Y, 2))
    (term if in_disjunct else m).rule = rule
    m.cost = pyo.Objective(expr=sum(m.y.values()) + term.binary_indicator_var)
    program = read_model(m).program
    points = np.array(list(itertools.product((0, 1), repeat=program.width)))
    values = points @ program.rows.matrix.T
    feasible = ((program.rows.lower <= values) & (values <= program.rows.upper)).all(axis=1)
    allowed = set(map(tuple, points[feasible, :4]))
    for assignment in itertools.product((False, True), repeat=4):
        m.Y.set_values(dict(enumerate(assignment[:3])))
        holds = pyo.value(rule.expr) or (in_disjunct and not assignment[3])
        assert (assignment in allowed) == bool(holds)


def test_boolean_variables_get_their_values_and_no_binaries():
    m = pyo.ConcreteModel()
    m.x, m.Y = pyo.Var(range(4)), pyo.BooleanVar(range(5))
    m.Y[4].fix(True)
    m.far = pyo.LogicalConstraint(range(4), rule=lambda m, i: m.Y[i].implies(m.x[i] >= 4 - i))
    m.enough = pyo.LogicalConstraint(expr=pyo.atleast(3, m.Y))
    m.apart = pyo.LogicalConstraint(expr=pyo.atmost(1, m.Y[2], m.Y[3]))
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    assert optimum(m) == 1 + 9
    assert [y.value for y in m.Y.values()] == [False, True, False, True, True]
    assert all(y.get_associated_binary() is None for y in m.Y.values())


@pytest.mark.parametrize("fixed", [False, True])
def test_a_boolean_may_be_associated_with_a_disjuncts_boolean(fixed):
    m = pyo.ConcreteModel()
    m.x, m.Y = pyo.Var(), pyo.BooleanVar()
    m.either = Disjunction(expr=[[m.x <= 0], [m.x >= 3]])
    m.Y.associate_binary_var(m.either.disjuncts[0].indicator_var)
    m.rule = pyo.LogicalConstraint(expr=~m.Y)
    m.cost = pyo.Objective(expr=m.x**2)
    if fixed:
        m.Y.fix(False)
    assert optimum(m) == 9
    assert m.Y.value is False


@pytest.mark.parametrize("xor", [True, False])
@pytest.mark.parametrize(("target", "expected"), [(0.5, 0.25), (4, 1), (9, 0)])
def test_a_nested_disjunction_is_chosen_only_with_its_term(target, expected, xor):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.outer = Disjunction(expr=[[m.x <= 0], [m.x >= 1]])
    high = m.outer.disjuncts[1]
    high.inner = Disjunction(expr=[[m.x == 2], [m.x >= 5]], xor=xor)
    m.cost = pyo.Objective(expr=(m.x - target) ** 2)
    assert optimum(m) == expected
    assert sum(term.indicator_var.value for term in high.inner.disjuncts) == (target > 1)


@pytest.mark.parametrize("bounds", [None, (-10, 10)])
def test_the_nearest_of_three_discs(bounds):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.discs = Disjunction(
        expr=[
            [(m.x - 6) ** 2 + m.y**2 <= 1],
            [(m.x - 3) ** 2 + (m.y - 4) ** 2 <= 4],
            [pyo.sqrt(m.x**2 + (m.y + 7) ** 2) <= 3],
        ]
    )
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    assert optimum(m) == (5 - 2) ** 2


@pytest.mark.parametrize("level", [1, 2, 3])
def test_an_sos_keeps_the_best_run_in_the_order_of_its_weights(level):
    target, weights = np.array([3, -1, 2.5, 0.5, -2.8]), [2, 5, 1, 3, 4]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5))
    m.few = pyo.SOSConstraint(var=m.x, sos=level, weights=dict(enumerate(weights)))
    m.cost = pyo.Objective(expr=sum((m.x[i] - t) ** 2 for i, t in enumerate(target)))
    runs = np.convolve(target[np.argsort(weights)] ** 2, np.ones(level), "valid")
    assert optimum(m) == target @ target - runs.max()


def test_an_sos_in_a_disjunct_binds_only_there():
    m = pyo.ConcreteModel()
    m.x, m.price = pyo.Var(range(2)), pyo.Param(mutable=True, initialize=0.5)
    m.either = Disjunction(expr=[[], []])
    sparse, dense = m.either.disjuncts
    sparse.one = pyo.SOSConstraint(var=m.x, sos=1)
    paid = m.price * dense.binary_indicator_var
    m.cost = pyo.Objective(expr=(m.x[0] - 1) ** 2 + (m.x[1] - 2) ** 2 + paid)
    assert optimum(m) == 0.5
    m.price = 3
    assert optimum(m) == 1


@pytest.mark.parametrize(("target", "expected"), [((2, 3), 4), ((3, -1), 1), ((-1, -2), 5)])
def test_two_complementary_inequalities(target, expected):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.pair = Complementarity(expr=complements(m.x >= 0, 1 - m.y <= 1))
    m.cost = pyo.Objective(expr=(m.x - target[0]) ** 2 + (m.y - target[1]) ** 2)
    assert optimum(m) == expected


@pytest.mark.parametrize(("target", "expected"), [((1, 3), 1), ((3, -2), 1), ((2, 1), 1)])
def test_a_range_complementary_to_a_free_function(target, expected):
    """The set is the line y = 0 from x = 0 to 4, with a ray up at 0 and one down at 4."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.pair = Complementarity(expr=complements(m.y, pyo.inequality(0, m.x, 4)))
    m.cost = pyo.Objective(expr=(m.x - target[0]) ** 2 + (m.y - target[1]) ** 2)
    assert optimum(m) == expected


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mixed", [False, True])
def test_products_with_binaries(seed, mixed):
    rng = np.random.default_rng(seed)
    pairs, slopes, triple = rng.normal(size=(4, 4)), mixed * rng.normal(size=4), rng.normal(0, 3)

    def cost(x, z):
        products = sum(pairs[i, j] * z[i] * z[j] for i in range(4) for j in range(4))
        return (x - z[0]) ** 2 + x * dot(slopes, z) + products + triple * z[0] * (1 - z[1]) * z[2]

    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(-9, 9)), pyo.Var(range(4), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=cost(m.x, m.z))
    m.one_pair = pyo.Constraint(expr=m.z[0] * m.z[1] + m.z[2] * m.z[3] + m.z[0] * m.z[3] == 1)
    patterns = itertools.product((0, 1), repeat=4)
    allowed = [z for z in patterns if z[0] * z[1] + z[2] * z[3] + z[0] * z[3] == 1]
    assert optimum(m) == min(cost(z[0] - slopes @ z / 2, z) for z in allowed)


@pytest.mark.parametrize("form", ["SOS2", "INC", "DCC"])
@pytest.mark.parametrize("price", [1, -1])
@pytest.mark.parametrize("target", [0.9, 1.6, 3.2])
def test_a_staircase_that_goes_up_and_down(form, price, target):
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(bounds=(0, 4)), pyo.Var()
    points = {"pw_pts": [0, 1, 1, 3, 3, 4], "f_rule": [1, 1, 3, 3, 0.5, 0.5]}
    m.step = pyo.Piecewise(m.fee, m.x, pw_constr_type="EQ", pw_repn=form, **points)
    m.cost = pyo.Objective(expr=(m.x - target) ** 2 + price * m.fee)
    pieces = [(0, 1, 1), (1, 3, 3), (3, 4, 0.5)]
    assert optimum(m) == min(
        (np.clip(target, a, b) - target) ** 2 + price * y for a, b, y in pieces
    )


def jump(form="SOS2"):
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(bounds=(0, 2)), pyo.Var()
    points = {"pw_pts": [0, 1, 1, 2], "f_rule": [0, 0, 1, 1]}
    m.step = pyo.Piecewise(m.fee, m.x, pw_constr_type="EQ", pw_repn=form, **points)
    m.cost = pyo.Objective(expr=(m.x - 1.3) ** 2 + m.fee)
    return m


@pytest.mark.parametrize("as_bound", [False, True])
def test_the_inside_of_a_jump_is_feasible_as_in_pyomo(as_bound):
    m = jump()
    if as_bound:
        m.fee.setlb(0.25)
    else:
        m.least = pyo.Constraint(expr=m.fee >= 0.25)
    assert optimum(m) == 0.09 + 0.25


def test_a_piecewise_block_that_was_edited_is_read_as_it_stands():
    fixed, used, relaxed = jump("INC"), jump("INC"), jump()
    fixed.step.INC_bin_y[2].fix(1)
    used.row = pyo.Constraint(expr=used.step.INC_delta[3] >= 0.5)
    relaxed.step.SOS2_sosconstraint.deactivate()
    assert [optimum(m) for m in (fixed, used, relaxed)] == [1, 1.04, 0.09]


def test_a_piecewise_function_with_slopes():
    m = pyo.ConcreteModel()
    m.x, m.fee = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.f = pyo.Piecewise(m.fee, m.x, pw_pts=[0, 1, 2, 3], f_rule=[0, 3, 1, 2], pw_constr_type="EQ")
    m.cost = pyo.Objective(expr=(m.x - 1.6) ** 2 + m.fee)
    assert optimum(m) == 1.16


CONDITIONS = {
    "equal": (lambda x, y: pyo.Expr_if(x + y == 1, 0, 5), 2),
    "zero": (lambda x, y: pyo.Expr_if(x == 0, 0, 5), 1),
    "range": (lambda x, y: pyo.Expr_if(pyo.inequality(-1, y / 3, 0.1), 0, 5), 1.7**2),
    "absolute": (lambda x, y: pyo.Expr_if(abs(x - y) > 0.5, 5, 0), 0.125),
    "reward": (lambda x, y: -pyo.Expr_if(0.3 * x + 0.4 * y >= 1.6, 5, 0), 1 - 5),
    "paid": (lambda x, y: pyo.Expr_if(x <= -2, 0, 5), 5),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_expr_if_has_the_value_that_pyomo_gives_it(name):
    term, expected = CONDITIONS[name]
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2 + term(m.x, m.y))
    result = sc.solve(m)
    assert result.objective == pytest.approx(expected, rel=1e-4)
    is_true_value = pyo.value(m.cost) == pytest.approx(expected, rel=1e-4)
    # No point need satisfy an equality between two variables in floating point.
    assert is_true_value or (name == "equal" and "Pyomo evaluates" in result.notes[0])


def test_expr_if_on_a_binary_may_be_rewarded():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.row = pyo.Constraint(expr=m.x >= 3 * m.z)
    m.cost = pyo.Objective(expr=m.x**2 - pyo.Expr_if(m.z > 0.5, 10, 0))
    assert optimum(m) == -1


@pytest.mark.parametrize(
    ("term", "limited"), [(lambda x: (x - 3) ** 2, 2), (lambda x: 2 * abs(x - 3), 3.25)]
)
def test_a_defined_cost_that_is_only_limited_gets_its_true_value(term, limited):
    m = pyo.ConcreteModel()
    m.x, m.t, m.profit = pyo.Var(), pyo.Var(), pyo.Var(bounds=(-90, None))
    m.define = pyo.Constraint(expr=term(m.x) == m.t)
    m.balance = pyo.Constraint(expr=m.profit == 10 - 2 * m.t)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + 1)
    assert optimum(m) == 1
    assert m.profit.value == pytest.approx(2, abs=1e-2)
    m.profit.setlb(8)
    assert optimum(m) == limited


def test_kernel_sets_cones_and_piecewise_functions():
    m = pmo.block()
    m.x = pmo.variable_list(pmo.variable() for _ in range(3))
    m.r, m.fee = pmo.variable(lb=0, ub=2), pmo.variable()
    m.one = pmo.sos1(m.x)
    m.ball = pmo.conic.quadratic(m.r, m.x)
    m.f = pmo.piecewise([0, 1, 2], [0, 2, 2.5], input=m.r, output=m.fee)
    m.off = pmo.block()
    m.off.never = pmo.constraint(m.r >= 5)
    m.off.deactivate()
    m.cost = pmo.objective(sum((x - t) ** 2 for x, t in zip(m.x, (1, 4, 2), strict=True)) + m.fee)
    assert sc.solve(m).objective == pytest.approx(1 + 4 + 4 + 2.5, rel=1e-4)
    assert [x.value for x in m.x] == pytest.approx([0, 2, 0], abs=1e-3)


def test_reading_stops_when_the_clock_says_so():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(100))
    m.rows = pyo.Constraint(range(100), rule=lambda m, i: m.x[i] >= i)
    with pytest.raises(TimeoutError):
        read_model(m, Clock(0))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_row_of_fixed_variables_holds_to_within_rounding(unit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(initialize=0.1)
    m.y.fix()
    m.row = pyo.Constraint(expr=3 * unit * m.y + 1e-16 * unit <= 0.3 * unit)
    m.either = Disjunction(expr=[[3 * unit * m.y == 0.3 * unit], [m.x >= 1]])
    m.cost = pyo.Objective(expr=m.x**2 + 1)
    assert sc.solve(m).objective == pytest.approx(1)
    m.y.fix(0.1001)
    assert sc.solve(m).status == "infeasible"
