"""The blocks behave as Pyomo components do."""

import copy
import io
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc

TARGETS = {("north", 1): 3.0, ("north", 2): 0.5, ("south", 1): 1.0, ("south", 2): -2.0}
PRICE = 2.0
# Each variable either reaches its target and pays, or stays at or below zero.
OPTIMUM = sum(min(max(target, 0) ** 2, PRICE) for target in TARGETS.values())


def declare(m, strengthen):
    m.sites = pyo.Set(initialize=["north", "south"])
    m.days = pyo.RangeSet(2)
    m.target = pyo.Param(m.sites, m.days, initialize=TARGETS, mutable=True)
    m.price = pyo.Param(initialize=PRICE, mutable=True)
    m.x = pyo.Var(m.sites, m.days, bounds=(-10, 10))
    m.step = sc.StepPenalty(m.sites, over=m.days, expr=lambda m, s, d: m.x[s, d], weight=m.price)
    if strengthen == "lift":
        m.lift = sc.CopositiveLift(m.sites, step=m.step)
    elif strengthen == "hull":
        m.hull = sc.RankOneHull(
            m.sites, m.days, step=lambda m, s, d: m.step[s], d=lambda m, s, d, row: float(row == d)
        )

    def square(m, s, d):
        if strengthen == "hull":
            return m.hull[s, d].t
        return m.lift[s].linearize(m.x[s, d] ** 2) if strengthen else m.x[s, d] ** 2

    def cost(m):
        misses = (square(m, *k) - 2 * m.target[k] * m.x[k] + m.target[k] ** 2 for k in m.x)
        return sum(misses) + sum(step.penalty for step in m.step.values())

    m.cost = pyo.Objective(rule=cost)
    return m


def concrete(strengthen):
    return declare(pyo.ConcreteModel(), strengthen)


def abstract(strengthen):
    return declare(pyo.AbstractModel(), strengthen).create_instance()


def nested(strengthen):
    m = pyo.ConcreteModel()
    m.outer = pyo.Block([("a", 1)])
    m.outer["a", 1].inner = declare(pyo.Block(), strengthen)
    return m


def pickled(m):
    for objective in m.component_objects(pyo.Objective):
        objective._rule = None  # Pyomo keeps this test's own closure, which cannot be pickled.
    return pickle.loads(pickle.dumps(m))


@pytest.mark.parametrize("strengthen", [None, "lift", "hull"])
@pytest.mark.parametrize("make", [concrete, abstract, nested])
@pytest.mark.parametrize("duplicate", [pyo.ConcreteModel.clone, pickled], ids=["clone", "pickle"])
def test_copies_are_whole_and_independent(make, strengthen, duplicate):
    original = make(strengthen)
    m = duplicate(original)
    assert sc.relax(m).bound == pytest.approx(OPTIMUM, rel=1e-4)
    assert sc.solve(m).objective == pytest.approx(OPTIMUM, rel=1e-4)
    assert all(v.value is None for v in original.component_data_objects(pyo.Var))
    for model in (m, pickled(m), copy.deepcopy(m)):
        text = io.StringIO()
        model.pprint(ostream=text)
        model.display(ostream=text)
        assert "when_off" in text.getvalue()


def test_a_copys_m_follows_the_copy():
    original = concrete(None)
    original.pprint(ostream=io.StringIO())
    for m in (original.clone(), pickled(original)):
        m.x["north", 1].setub(77)
        assert pyo.value(m.step["north"].when_off_m[1]) == 77
    assert pyo.value(original.step["north"].when_off_m[1]) == 10


@pytest.mark.parametrize("strengthen", [None, "lift"])
def test_a_deactivated_step_constrains_nothing(strengthen):
    m = concrete(strengthen)
    m.step["north"].deactivate()
    assert [sc.relax(m).bound, sc.solve(m).objective] == pytest.approx([1, 1], rel=1e-4)
    m.step.activate()
    assert sc.relax(m).bound == pytest.approx(OPTIMUM, rel=1e-4)


def test_abstract_data_reaches_components_given_as_arguments():
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.c = pyo.Param(m.I)
    m.k = pyo.Param()
    m.x = pyo.Var(m.I)
    m.y = pyo.Var(m.I, domain=pyo.Binary)
    m.step = sc.StepPenalty(over=m.I, expr=m.x, z=m.y, weight=m.c, budget=m.k)
    m.cost = pyo.Objective(rule=lambda m: sum((x - 3) ** 2 for x in m.x.values()))
    for c, expected in (({"a": 1, "b": 1}, 0), ({"a": 1, "b": 2, "c": 3}, 18)):
        instance = m.create_instance({None: {"I": {None: list(c)}, "c": c, "k": {None: 2}}})
        assert sc.solve(instance).objective == pytest.approx(expected, abs=1e-5)
        assert instance.step.z["a"] is instance.y["a"]


def test_indexed_blocks_take_components_indexed_by_block_then_row():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], ["a", "b"])
    m.z = pyo.Var([1, 2], ["a", "b"], domain=pyo.Binary)
    m.step = sc.StepPenalty([1, 2], expr=m.x, z=m.z, budget={1: 0, 2: 1})
    m.hull = sc.RankOneHull([1, 2], d=[1, 1], x=m.x, z=m.z)
    m.cost = pyo.Objective(expr=sum(h.t for h in m.hull.values()) - 2 * sum(m.x.values()))
    assert list(m.step[2].z) == ["a", "b"]
    assert sc.relax(m).bound == pytest.approx(-1, abs=1e-4)


def test_positional_arguments_are_index_sets():
    m = concrete(None)
    with pytest.raises(TypeError, match="by keyword"):
        sc.CopositiveLift(m.step["north"])


@pytest.mark.parametrize(
    ("block", "attribute"), [("step", "penalty"), ("hull", "t"), ("lift", "linearize")]
)
def test_an_indexed_block_points_to_its_members(block, attribute):
    indexed = concrete(None if block == "step" else block).component(block)
    with pytest.raises(AttributeError, match=rf"write {block}\[index\]\.{attribute}"):
        getattr(indexed, attribute)
    assert not hasattr(indexed, "anything_else")


def test_importing_loads_no_optional_dependency_and_no_compiler():
    optional = {"mosek", "gurobipy", "sklearn", "matplotlib", "tqdm", "joblib", "cvxpy", "numba"}
    code = f"import sys, pyomo_stepcvx, pyomo_stepcvx.svm; print({optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
