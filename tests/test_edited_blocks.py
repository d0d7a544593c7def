"""Once a block's components exist they are the truth, whatever has been done to them."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import replace_expressions
from pyomo.gdp import Disjunct, Disjunction

import pyomo_stepcvx as sc
from tests.solvers import needs

A = np.random.default_rng(3).normal(0.5, 1, (6, 2)).round(2)
FORMS = {
    "given M": {"big_m": 30},
    "M from bounds": {"bounds": (-4, 4), "two_sided": True},
    "product": {"form": "expr"},
}

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")


def model(strengthen=None, form="matrix", bounds=(None, None), **keywords):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2), bounds=bounds)
    given = {"matrix": -A, "variables": m.w, "offset": 1}
    if form == "expr":
        given = {"expr": [1 - a * m.w[0] - b * m.w[1] for a, b in A.tolist()]}
    m.step = sc.StepPenalty(budget=4, **given, **keywords)
    square = m.w[0] ** 2 + m.w[1] ** 2
    if strengthen == "lift":
        m.lift = sc.CopositiveLift(step=m.step)
        square = m.lift.linearize(square)
    elif strengthen == "hull":
        m.hull = sc.RankOneHull(step=m.step, d={0: 0.5, 1: 0.3})
        square += m.hull.t
    m.cost = pyo.Objective(expr=square + 0.7 * m.step.penalty)
    return m


def stock_optimum(m):
    m = m.clone()
    pyo.assert_optimal_termination(pyo.SolverFactory("gurobi_direct").solve(m, timelimit=20))
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def check(m, optimum):
    tolerance = 2e-4 * max(abs(optimum), 0.1)
    assert sc.relax(m).bound <= optimum + tolerance
    assert sc.solve(m).objective == pytest.approx(optimum, abs=tolerance)


def apply(name, **keywords):
    return lambda m: pyo.TransformationFactory(name).apply_to(m, **keywords)


def scale(factors, rename=True):
    def edit(m):
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        for name, factor in factors.items():
            if (component := m.find_component(name)) is not None:
                m.scaling_factor[component] = factor
        apply("core.scale_model", rename=rename)(m)

    return edit


def then(*edits):
    return lambda m: [edit(m) for edit in edits]


def shift_x(m):
    m.step.x[0].expr += 1
    m.step.x[4] = 0.5 - m.w[1]


def rewrite_rows(m):
    m.step.when_off[0] = m.step.x[0] + 1 <= 9 * m.step.z[0]
    m.step.when_off[1] = m.step.x[1] <= 9 * m.step.z[2]
    m.step.when_off[3] = m.w[0] ** 2 <= 0.04 + m.step.z[3]
    m.step.when_off[5] = (-2, m.step.x[5] - 3 * m.step.z[5], 0)


def add_rows(m):
    m.step.extra = pyo.Constraint(expr=m.w[1] <= -0.1)
    del m.step.when_off[4]
    m.step.when_off[4] = m.w[0] + m.step.z[4] <= 1.3


def set_prices(m):
    m.step.penalty.expr = sum((1 + key / 4) * z for key, z in m.step.z.items())
    m.step.budget.set_value(m.step.penalty <= 4.6)


def substitute(m):
    m.v = pyo.Var(bounds=m.w[0].bounds)
    for kind in (pyo.Constraint, pyo.Objective):
        for entry in m.component_data_objects(kind):
            entry.set_value(replace_expressions(entry.expr, {id(m.w[0]): m.v / 4}))


def aside(edit):
    """Pyomo's preprocessors stop at a lift's constraints, so it must be deactivated meanwhile."""

    def edit_with_no_lift(m):
        lifts = [m.lift] if m.component("lift") is not None else []
        for lift in lifts:
            lift.deactivate()
        edit(m)
        for lift in lifts:
            lift.activate()

    return edit_with_no_lift


def fix_some(m):
    m.step.z[2].fix(1)
    m.step.z[3].fix(0)


def fix_all(m):
    sc.solve(m)
    apply("core.fix_integer_vars")(m)


def tie(m):
    m.v = pyo.Var(bounds=(-3, 0.4))
    m.tie = pyo.Constraint(expr=m.v == m.w[0])


EVERYTHING = {"w[0]": 10, "w[1]": -0.1, "step.when_off": 3, "lift.lifted": 5, "hull.t": 4}
EDITS = {
    "x": shift_x,
    "x, after printing": then(lambda m: m.pprint(ostream=io.StringIO()), shift_x),
    "rows rewritten": rewrite_rows,
    "rows added": add_rows,
    "row deleted": lambda m: m.step.when_off.__delitem__(1),
    "rows cleared": lambda m: m.step.when_off.clear(),
    "logic deleted": lambda m: m.step.del_component("when_off"),
    "x deleted": lambda m: m.step.del_component("x"),
    "prices": set_prices,
    "z": fix_some,
    "substituted": substitute,
    "scaled": scale(EVERYTHING | {"cost": 2, "step.budget": 0.5}),
    "scaled in place": scale({"w": 0.1}, rename=False),
    "scaled, rows flipped": scale({"w": 10, "step.when_off": -2}),
    "scaled binaries": scale({"step.z[0]": 2, "step.z[2]": 0.5}),
    "slacks": lambda m: (
        apply("core.add_slack_variables", targets=[m.step.when_off], add_slack_objective=False)(m),
        m.cost.set_value(
            m.cost.expr + 0.5 * sum(m._core_add_slack_variables.component_data_objects(pyo.Var))
        ),
    ),
    "integers fixed": fix_all,
    "zero terms": aside(then(fix_some, apply("contrib.remove_zero_terms"))),
    "trivial rows": aside(then(fix_all, apply("contrib.deactivate_trivial_constraints"))),
    "rows to bounds": aside(then(fix_some, apply("contrib.constraints_to_var_bounds"))),
    "aggregated": then(tie, apply("contrib.aggregate_vars")),
    "bounds propagated": then(tie, apply("contrib.propagate_eq_var_bounds")),
    "fixed propagated": then(tie, lambda m: m.v.fix(0.3), apply("contrib.propagate_fixed_vars")),
    "bounds stripped": then(apply("contrib.strip_var_bounds"), lambda m: m.step.z.setlb(0)),
    "fixed detected": then(lambda m: m.step.z[0].setub(0), apply("contrib.detect_fixed_vars")),
}
SPOIL_THE_HULL = ["rows rewritten", "row deleted", "rows cleared", "logic deleted", "slacks"]
# Each edit meets one pair, and together they meet all.
PAIRS = itertools.cycle(itertools.product(FORMS, ["lift", "hull", None]))


@needs("gurobi")
@pytest.mark.parametrize(
    ("name", "form", "strengthen"),
    [
        *((name, *next(PAIRS)) for name in EDITS if name != "bounds stripped"),
        ("rows rewritten", "given M", "lift"),
        ("scaled", "M from bounds", "hull"),
        ("slacks", "product", "lift"),
        ("bounds stripped", "given M", "lift"),
        ("aggregated", "given M", "lift"),
    ],
)
def test_we_agree_with_a_stock_solver(name, form, strengthen):
    if strengthen == "hull" and name in [*SPOIL_THE_HULL, "scaled binaries"]:
        strengthen = None
    m = model(strengthen, **FORMS[form])
    plain = model(None if strengthen == "lift" else strengthen, **FORMS[form])
    EDITS[name](m)
    EDITS[name](plain)
    check(m, stock_optimum(plain))


@pytest.mark.parametrize("form", FORMS)
def test_scaling_keeps_the_strength_and_the_violated_rows(form):
    original, m = model("lift", **FORMS[form]), model("lift", **FORMS[form])
    scale(EVERYTHING)(m)
    assert sc.relax(m).bound == pytest.approx(sc.relax(original).bound, rel=1e-4)
    assert m.step.violated(1e-3) == original.step.violated(1e-3) != []
    pyo.TransformationFactory("core.scale_model").propagate_solution(m, original)
    assert [
        w.value * factor for w, factor in zip(original.w.values(), (10, -0.1), strict=True)
    ] == (pytest.approx([w.value for w in m.scaled_w.values()]))


def test_a_scaled_lift_can_still_be_deactivated():
    m, optimum = model("lift", big_m=30), sc.solve(model(big_m=30)).objective
    scale(EVERYTHING)(m)
    m.lift.deactivate()
    assert m.scaled_cost.polynomial_degree() == 2
    check(m, optimum)
    m.lift.activate()
    check(m, optimum)


def test_an_m_from_bounds_outlasts_scaling():
    m = model(bounds=(-4, 4))
    before = [pyo.value(big_m) for big_m in m.step.when_off_m.values()]
    scale({"w": 0.01, "step.when_off": 7})(m)
    assert [pyo.value(big_m) for big_m in m.step.when_off_m.values()] == pytest.approx(before)
    for w in m.scaled_w.values():
        w.bounds = (-0.08, 0.08)
    assert pyo.value(m.step.when_off_m[0]) == pytest.approx(2 * before[0] - 1)


@pytest.mark.parametrize("name", SPOIL_THE_HULL)
def test_a_hull_that_an_edit_spoils_is_refused_with_advice_that_works(name):
    m = model("hull", big_m=30)
    EDITS[name](m)
    with pytest.raises(sc.ModelError, match=r"'hull' is no longer valid.*delete the hull"):
        sc.solve(m)
    square = (0.5 * m.step.x[0] + 0.3 * m.step.x[1]) ** 2
    m.cost.set_value(replace_expressions(m.cost.expr, {id(m.hull.t): square}))
    m.del_component(m.hull)
    assert sc.relax(m).status == "optimal"


def test_a_hull_outlasts_rows_that_are_tightened_or_not_its_own():
    m = model("hull", big_m=30)
    m.step.when_off[0] = 5 * m.step.x[0] + 1 <= 100 * m.step.z[0]
    m.step.when_off[2].deactivate()
    assert sc.relax(m).status == "optimal"
    m.step.when_off[0] = 5 * m.step.x[0] - 1e-4 <= 100 * m.step.z[0]
    with pytest.raises(sc.ModelError, match="row 0, has had its when_off changed"):
        sc.relax(m)


@needs("gurobi")
def test_a_hulls_own_rows_and_variables_may_be_edited():
    m = model("hull", big_m=30)
    m.hull.t.setlb(0.2)
    m.hull.down_cone.deactivate()
    m.hull.up_part_limit.set_value(m.step.x[0] + m.step.x[1] <= m.hull.up_part)
    check(m, stock_optimum(m))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.lift.lifted[0].setub(1), "cannot be fixed, bounded or integer"),
        (lambda m: m.lift.lifted[0].fix(1), "cannot be fixed, bounded or integer"),
        (lambda m: m.lift.semidefinite.deactivate(), "Deactivate the lift itself"),
        (lambda m: m.lift.definition.clear(), "Deactivate the lift itself"),
        (lambda m: m.lift.definition[0].set_value(m.w[0] <= 1), "no longer ties"),
        (lambda m: setattr(m.step.z, "domain", pyo.Integers), r"when_off\[0\]' is a nonconvex"),
    ],
)
def test_edits_that_leave_no_meaning_are_refused(edit, message):
    m = model("lift")
    edit(m)
    with pytest.raises(sc.ModelError, match=message):
        sc.relax(m)


def test_a_lifts_quadratic_may_be_edited():
    m, plain = model("lift"), model()
    m.lift.quadratic[0].expr *= 3
    plain.cost.expr += 2 * (plain.w[0] ** 2 + plain.w[1] ** 2)
    assert sc.relax(m).bound == pytest.approx(sc.relax(plain).bound, rel=1e-4)


@needs("gurobi")
def test_the_plugin_solves_relaxed_integers_as_a_stock_solver_does():
    m = model("hull", big_m=30)
    then(scale({"w": 10}, rename=False), apply("core.relax_integer_vars"))(m)
    pyo.SolverFactory("stepcvx").solve(m)
    assert pyo.value(m.cost) == pytest.approx(stock_optimum(m), rel=1e-4)


@needs("gurobi")
@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_a_block_may_be_inside_or_beside_a_transformed_disjunction(name):
    m = model(bounds=(-4, 4))
    m.near, m.far = Disjunct(), Disjunct()
    m.near.step = sc.StepPenalty(matrix=np.eye(2), variables=m.w, offset=-0.1, budget=0)
    m.far.row = pyo.Constraint(expr=m.w[0] >= 2)
    m.choice = Disjunction(expr=[m.near, m.far])
    apply(name)(m)
    check(m, stock_optimum(m))


def big_m_model():
    m = pyo.ConcreteModel()
    m.w, m.z = pyo.Var(range(2), bounds=(-4, 4)), pyo.Var(range(6), domain=pyo.Binary)
    m.x = pyo.Expression(range(6), rule=lambda m, i: 1 - A[i, 0] * m.w[0] - A[i, 1] * m.w[1])
    m.row = pyo.Constraint(range(6), rule=lambda m, i: m.x[i] <= 30 * m.z[i])
    m.cost = pyo.Objective(expr=m.w[0] ** 2 + m.w[1] ** 2 + 0.7 * sum(m.z.values()))
    return m


LOOSENINGS = {
    "deactivated": lambda m: m.row[2].deactivate(),
    "deleted": lambda m: m.del_component(m.row),
    "rewritten": lambda m: m.row[2].set_value(m.x[2] - 9 <= 30 * m.z[2]),
    "expression": lambda m: m.x[2].set_value(-1),
}


@pytest.mark.parametrize("name", LOOSENINGS)
def test_after_convexify_a_lift_follows_the_rows_and_hulls_refuse(name):
    plain, lifted, hulls = big_m_model(), big_m_model(), big_m_model()
    apply("stepcvx.convexify", method="lift")(lifted)
    apply("stepcvx.convexify", method="socp")(hulls)
    for m in (plain, lifted, hulls):
        LOOSENINGS[name](m)
    assert sc.relax(lifted).bound == pytest.approx(sc.relax(plain).bound, rel=1e-4, abs=1e-6)
    with pytest.raises(sc.ModelError, match="has changed since"):
        sc.relax(hulls)


def test_hulls_from_convexify_outlast_a_tighter_row_and_an_idle_parent():
    m, parent = big_m_model(), pyo.ConcreteModel()
    apply("stepcvx.convexify", method="socp")(m)
    parent.part = m
    parent.deactivate()
    m.activate()
    m.row[2].set_value(2 * m.x[2] + 1 <= 60 * m.z[2])
    assert sc.relax(m).status == "optimal"


@pytest.mark.parametrize("method", ["lift", "socp"])
def test_convexify_and_scaling_work_in_either_order(method):
    bound = sc.relax(model(big_m=30, bounds=(-4, 4))).bound
    steps = [apply("stepcvx.convexify", method=method), scale({"w[0]": 10, "w[1]": 0.1})]
    for edits in (steps, steps[::-1]):
        m = model(big_m=30, bounds=(-4, 4))
        then(*edits)(m)
        assert sc.relax(m).bound == pytest.approx(bound, rel=1e-3)
