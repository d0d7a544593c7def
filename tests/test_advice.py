"""Each refusal names its cause, and each piece of advice is followed to the right answer."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import pyomo_stepcvx as sc
from tests import models, usual_spellings

CASES = {}


def advised(message, expected):
    """The function builds a model on `base`, and yields before it follows the advice."""
    return lambda case: CASES.setdefault(case.__name__, (case, message, expected))


def base():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(-10, 10)), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
    return m


@advised("'cost' is a nonconvex quadratic, in t\\. It must be convex .* check its signs", -1)
def only_the_concave_part_is_blamed(m):
    m.z = pyo.Var(range(2), domain=pyo.Binary)
    m.cost.expr += -(m.t**2) - m.z[0] * m.z[1]
    yield
    m.cost.expr += 2 * m.t**2


@advised("'row' is a nonconvex .* on the right of a cone lower bounds of 0", 2.75)
def cone_without_a_sign(m):
    m.row = pyo.Constraint(expr=m.x**2 <= m.t**2)
    m.cost.expr += m.t
    yield
    m.t.setlb(0)


@advised("declare the indicator in a product Binary", 2)
def product_with_a_continuous_indicator(m):
    m.t.bounds = (0, 1)
    m.row = pyo.Constraint(expr=m.x * (1 - m.t) <= 0)
    m.cost.expr += 2 * m.t
    yield
    m.t.domain = pyo.Binary


@advised("'row' .* an equality is taken only if it defines a cost.* write t >= q", 0)
def defined_variable_that_must_be_large(m):
    m.row, m.large = pyo.Constraint(expr=m.t == m.x**2), pyo.Constraint(expr=m.t >= 16)
    yield
    m.row.set_value(m.t >= m.x**2)


@advised("an equality is taken only if it defines a cost", 0)
def defined_variable_whose_total_has_a_floor(m):
    m.total = pyo.Var(bounds=(17, None))
    m.row, m.sum = pyo.Constraint(expr=m.t == m.x**2), pyo.Constraint(expr=m.total == m.t + 1)
    yield
    m.row.set_value(m.t >= m.x**2)


@advised("'row' sets a variable equal to a norm.* write it as an inequality", 0)
def norm_that_must_be_large(m):
    m.row = pyo.Constraint(expr=m.t == abs(m.x))
    m.t.setlb(5)
    yield
    m.row.set_value(m.t >= abs(m.x))


@advised("'row' has the term exp.* approximate it with Piecewise", 1)
def exponential(m):
    m.row = pyo.Constraint(expr=pyo.exp(m.x) <= m.t)
    m.t.setub(pyo.exp(2))
    yield
    m.row.deactivate()
    points = {"pw_pts": [-10, 0, 2, 10], "f_rule": lambda m, x: pyo.exp(x)}
    m.curve = pyo.Piecewise(m.t, m.x, pw_constr_type="LB", **points)


@advised("gdp.hull wrote it: pass the model as it was before", 4)
def hull_of_a_quadratic(m):
    m.either = Disjunction(expr=[[m.x**2 <= 1], [m.x >= 8]])
    yield pyo.TransformationFactory("gdp.hull").create_using(m)


@advised("write a cone there as sqrt", 2.75)
def cone_in_a_disjunct(m):
    m.t.setlb(0)
    m.either = Disjunction(expr=[[m.x**2 <= m.t**2], [m.x >= 8]])
    m.cost.expr += m.t
    yield
    m.either.disjuncts[0].constraint[1].set_value(pyo.sqrt(m.x**2) <= m.t)


@advised("DerivativeVar 'rate' is not discretised. Apply .*dae.finite_difference", 4.5)
def derivative(m):
    m.time = ContinuousSet(bounds=(0, 1))
    m.state = pyo.Var(m.time)
    m.rate = DerivativeVar(m.state)
    m.drive = pyo.Constraint(m.time, rule=lambda m, t: m.rate[t] == m.x)
    m.cost.expr += (m.state[1] - m.state[0]) ** 2
    yield
    pyo.TransformationFactory("dae.finite_difference").apply_to(m)


@advised("Integral 'area' is not discretised. Apply .*dae.finite_difference", 4.5)
def integral(m):
    m.time = ContinuousSet(bounds=(0, 1))
    m.area = Integral(m.time, wrt=m.time, rule=lambda m, t: m.x**2)
    m.del_component(m.cost)
    m.cost = pyo.Objective(rule=lambda m: (m.x - 3) ** 2 + m.area)
    yield
    pyo.TransformationFactory("dae.finite_difference").apply_to(m)


@advised("Arc 'pipe' is not expanded. Apply .*network.expand_arcs", 4)
def arc(m):
    m.t.setub(1)
    m.outlet, m.inlet = Port(initialize={"flow": m.x}), Port(initialize={"flow": m.t})
    m.pipe = Arc(source=m.outlet, destination=m.inlet)
    yield
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)


@advised("'low' is in no active Disjunction. Put it in one, beside an empty Disjunct", -1)
def lone_disjunct(m):
    m.low = Disjunct()
    m.low.row = pyo.Constraint(expr=m.x <= 1)
    m.cost.expr -= 5 * m.low.binary_indicator_var
    yield
    m.other = Disjunct()
    m.either = Disjunction(expr=[m.low, m.other])


@advised("holds 'low.step', which cannot be switched off. Declare it outside", 9)
def step_penalty_in_a_disjunct(m):
    m.low, m.high = Disjunct(), Disjunct()
    m.high.row = pyo.Constraint(expr=m.x >= 7)
    m.either = Disjunction(expr=[m.low, m.high])
    m.low.step = sc.StepPenalty(expr=m.x, budget=0)
    yield
    m.low.del_component("step")
    m.step = sc.StepPenalty(expr=m.x)
    m.low.free = pyo.Constraint(expr=m.step.penalty <= 0)


@advised("'cost' has an Expr_if on x  <=  4.* a margin if you need one", 1.001**2)
def reward_for_a_strict_inequality(m):
    m.cost.expr += pyo.Expr_if(m.x <= 4, 5, 0)
    yield
    m.cost.expr = (m.x - 3) ** 2 + pyo.Expr_if(m.x >= 4.001, 0, 5)


@advised("'count' has an Expr_if .* If it prefers neither, write a Disjunction", 1)
def exact_count(m):
    m.count = pyo.Constraint(expr=pyo.Expr_if(m.x <= 4, 0, 1) == 1)
    yield
    m.either = Disjunction(expr=[[m.x <= 4], [m.x >= 4]])
    m.count.set_value(m.either.disjuncts[1].binary_indicator_var == 1)


@advised("variables in THEN or ELSE.* set that in each term of a Disjunction", 3.75)
def branch_with_a_variable(m):
    m.cost.expr += pyo.Expr_if(m.x <= 0, 0, 1 + m.x)
    yield
    m.either = Disjunction(expr=[[m.x <= 0, m.t == 0], [m.x >= 0, m.t == 1 + m.x]])
    m.cost.expr = (m.x - 3) ** 2 + m.t


@advised("not a linear comparison.* set that in each term of a Disjunction", 4)
def curved_condition(m):
    m.cost.expr += pyo.Expr_if(m.x**2 <= 1, 0, 5)
    yield
    m.either = Disjunction(expr=[[m.x**2 <= 1, m.t == 0], [m.t == 5]])
    m.cost.expr = (m.x - 3) ** 2 + m.t


@advised("as a truth value.* put it in a Disjunct and use that one's indicator_var", 4)
def comparison_as_a_premise(m):
    m.Y = pyo.BooleanVar()
    m.Y.fix(False)
    m.rule = pyo.LogicalConstraint(expr=pyo.lor(m.Y, m.x <= 1))
    yield
    m.either = Disjunction(expr=[[m.x <= 1], [m.x >= 1]])
    m.rule.set_value(pyo.lor(m.Y, m.either.disjuncts[0].indicator_var))


@advised("which is strict.* Use <= or >=, with a margin", 2.5**2)
def strict_requirement(m):
    m.Y = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=pyo.land(m.Y, m.Y.implies(m.x < 1)))
    yield
    m.rule.set_value(pyo.land(m.Y, m.Y.implies(m.x <= 0.5)))


@advised("counts up to a variable.* a linear Constraint on their sum", 1)
def count_up_to_a_variable(m):
    m.Y = pyo.BooleanVar(range(2))
    m.rule = pyo.LogicalConstraint(expr=pyo.atleast(m.x, m.Y))
    yield
    m.rule.deactivate()
    m.y = pyo.Var(range(2), domain=pyo.Binary)
    m.count = pyo.Constraint(expr=sum(m.y.values()) >= m.x)


@advised("all_different. Give each variable a binary for each of its values", 1)
def all_different(m):
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 1))
    m.rule = pyo.LogicalConstraint(expr=pyo.all_different(m.n))
    m.cost.expr += sum(m.n.values())
    yield
    m.rule.deactivate()
    m.takes = pyo.Var(range(2), range(2), domain=pyo.Binary)
    m.value = pyo.Constraint(range(2), rule=lambda m, i: m.n[i] == m.takes[i, 1])
    m.one = pyo.Constraint(range(2), rule=lambda m, i: sum(m.takes[i, :]) == 1)
    m.once = pyo.Constraint(range(2), rule=lambda m, k: sum(m.takes[:, k]) <= 1)


@advised("'pair' does not have exactly two finite bounds. Pair two inequalities", 1)
def complementarity_with_one_bound(m):
    m.pair = Complementarity(expr=complements(m.x >= 0, m.t))
    m.cost.expr += (m.t - 1) ** 2
    yield
    m.pair.set_value(complements(m.x >= 0, m.t >= 0))


@pytest.mark.filterwarnings("ignore:There is no curvature")
@pytest.mark.parametrize("name", CASES)
def test_a_refusal_and_its_advice(name):
    case, message, expected = CASES[name]
    m = base()
    stages = case(m)
    refused = next(stages) or m
    before = models.structure(refused)
    with pytest.raises(sc.ModelError, match=message):
        sc.solve(refused)
    assert models.structure(refused) == before and refused.x.value is None
    assert list(stages) == []
    assert sc.solve(m).objective == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_the_transformation_sends_a_rewritten_model_to_solve():
    m = base()
    m.cost.expr += pyo.Expr_if(m.x <= 0, 0, 5)
    with pytest.raises(sc.ModelError, match=r"with Expr_if, as in 'cost'\. Call .*solve"):
        pyo.TransformationFactory("stepcvx.convexify").apply_to(m)
    assert sc.solve(m).objective == pytest.approx(5, rel=1e-4)


def test_raising_an_m_that_binds_behind_a_slack():
    m = base()
    m.big, m.z = pyo.Param(initialize=2, mutable=True), pyo.Var(domain=pyo.Binary)
    m.above, m.link = pyo.Constraint(expr=m.x <= m.t), pyo.Constraint(expr=m.t <= m.big * m.z)
    m.cost.expr += m.z
    with pytest.warns(sc.ModelWarning, match="big-M of 'link' binds.* Raise it"):
        assert sc.solve(m).objective == pytest.approx(2, rel=1e-4)
    m.big = 5
    assert (sc.solve(m).notes, m.x.value) == ((), pytest.approx(3, abs=1e-3))


@pytest.mark.parametrize("form", ["SOS2", "INC", "CC", "DCC"])
@pytest.mark.parametrize("last", [1, 1.5], ids=["flat", "sloping"])
def test_no_advice_on_what_piecewise_wrote(form, last):
    m = base()
    points = {"pw_pts": [-10, 1, 1, 10], "f_rule": [0, 0, 1, last]}
    m.step = pyo.Piecewise(m.t, m.x, pw_constr_type="EQ", pw_repn=form, **points)
    m.cost.expr += m.t
    assert sc.solve(m).notes == ()


@pytest.mark.parametrize("transformation", ["gdp.hull", "gdp.bigm"])
def test_no_advice_on_an_m_that_gdp_worked_out(transformation):
    m = base()
    m.cost.expr = (m.x - 12) ** 2
    m.either = Disjunction(expr=[[m.x <= 0], [m.x >= 1, m.x <= 10]])
    pyo.TransformationFactory(transformation).apply_to(m)
    assert sc.solve(m).notes == ()


def test_adding_the_curvature_that_is_missing():
    m = usual_spellings.written(models.random_instance(1, rows=6, budget=2), usual_spellings.slack)
    m.w[2].bounds = (None, None)
    m.cost.expr = sum(b.z for b in m.scenario.values()) + m.w[0] ** 2 + m.w[1] ** 2
    with pytest.warns(sc.ModelWarning, match=r"no curvature in w\[2\], .* add a convex quadratic"):
        weak = sc.relax(m).bound
    m.cost.expr += m.w[2] ** 2
    result = sc.relax(m)
    assert result.notes == () and result.bound > weak + 0.1


def test_squaring_a_norm_that_shares_the_objective():
    m = usual_spellings.written(models.random_instance(1, rows=6, budget=2))
    count, square = sum(b.z for b in m.scenario.values()), sum(w**2 for w in m.w.values())
    m.cost.expr = count + pyo.sqrt(square)
    with pytest.warns(sc.ModelWarning, match=r"curvature of w\[0\].* inside a norm.* its square"):
        weak = sc.relax(m).bound
    m.cost.expr = count + square
    result = sc.relax(m)
    assert result.notes == () and result.bound > weak + 0.1
