import cProfile
import pstats

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model, make_outliers
from tests import models, usual_spellings
from tests.models import build, random_instance


def test_the_table_lists_what_was_found_and_skipped():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(None, 0))
    m.z = pyo.Var(range(4), domain=pyo.Binary)
    m.first = pyo.Constraint(expr=m.x - 1 <= 40 * m.z[0])
    m.second = pyo.Constraint(expr=m.x + m.y >= 2 - 30 * (1 - m.z[1]))
    m.idle = pyo.Constraint(expr=m.y <= 5 * m.z[2])
    m.both = pyo.Constraint(expr=m.x <= 9 * (m.z[2] + m.z[3]))
    m.tied = pyo.Constraint(expr=m.y == -m.z[3])
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    before = models.structure(m)
    table = sc.explain(m, order=2)
    assert isinstance(table, pd.DataFrame)
    assert models.structure(m) == before
    found = table.set_index("row")
    columns = ["kind", "indicator", "holds_when", "big_m", "formulation"]
    assert found.loc["first", columns].tolist() == ["big-M", "z[0]", 0, 40, "lift 1"]
    assert found.loc["second", columns].tolist() == ["big-M", "z[1]", 1, 30, "lift 1"]
    assert "already decided" in found.note["idle"]
    assert found.kind[["both", "tied"]].tolist() == ["skipped"] * 2
    assert str(table).splitlines()[:3] == [
        "Found 3 rows (3 big-M) on 3 binaries, all one-sided.",
        "Skipped tied: it is an equality, so its binary switches nothing off.",
        "Skipped both: it has several binaries, and none stands out as the indicator.",
    ]
    assert "up to 3 subsets" in table.summary


@pytest.mark.parametrize("spelling", models.SPELLINGS)
@pytest.mark.parametrize("two_sided", [False, True])
def test_sides_are_reported_as_written(spelling, two_sided):
    table = sc.explain(build(random_instance(1, two_sided=two_sided), [spelling]))
    assert table.two_sided.tolist() == [two_sided] * 5 * (1 + two_sided)


def test_no_curvature_is_named():
    m = build(random_instance(1, Q=np.diag([1.0, 1, 0])))
    with pytest.warns(sc.ModelWarning, match=r"no curvature in w\[2\],"):
        table = sc.explain(m)
    assert set(table.note) == {"no curvature"}
    assert "w[2]" in table.summary


def test_a_formulation_that_is_too_large_is_described():
    m = cardinality_model(*make_outliers(1000, 2, random_state=0), 100)
    assert "166,667,500 subsets" in sc.explain(m, order=3).summary


def test_a_model_without_indicators():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x)
    assert sc.explain(m).empty
    assert str(sc.explain(m)).splitlines() == [
        "Found no sign indicators.",
        "The plan of solve:",
        "  continuous leads: no integer variable is left to decide.",
        "  Points also come from: start.",
    ]
    m.never = pyo.Constraint(expr=m.x >= 2)
    assert "infeasible" in sc.explain(m).summary


def test_a_hull_is_reported_as_its_disjunction():
    write, _ = usual_spellings.USUAL["gdp.hull"]
    table = sc.explain(write(random_instance(1, budget=2)))
    assert str(table).splitlines()[:3] == [
        "Found 5 rows (5 big-M) on 5 binaries, all one-sided.",
        "Saw through the hull of a disjunction: 30 variables that gdp.hull added.",
        "Lift 1: 5 rows on 3 variables; a 4 x 4 matrix and up to 5 subsets.",
    ]
    assert set(table.formulation[table.kind == "auxiliary"]) == {"none"}


@pytest.mark.parametrize(
    "name", ["chain of slacks", "gdp.hull", "Piecewise SOS2", "logic in a Disjunct", "Expr_if"]
)
def test_the_work_grows_with_the_model_and_no_faster(name):
    calls = []
    for rows in (2, 10, 20, 40):
        m = usual_spellings.USUAL[name][0](random_instance(1, rows=rows, budget=1))
        with cProfile.Profile() as profile:
            sc.explain(m)
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[3] - calls[2] <= 2.1 * (calls[2] - calls[1])
