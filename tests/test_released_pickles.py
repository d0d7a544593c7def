"""Pickles written by version 0.1.0 open whole, and work. data/released/make.py wrote them."""

import dataclasses
import inspect
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.base import clone

import pyomo_stepcvx as sc
from pyomo_stepcvx import svm

DATA = Path(__file__).parent / "data" / "released"
ANSWERS = json.loads((DATA / "answers.json").read_text("utf-8"))

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name):
    with zipfile.ZipFile(DATA / "objects.zip") as archive:
        return pickle.loads(archive.read(name))


def each(kind):
    return pytest.mark.parametrize("name", [name for name in ANSWERS if name.startswith(kind)])


def check_result(result):
    assert all(hasattr(result, field.name) for field in dataclasses.fields(sc.Result))
    assert result.status is sc.Status.OPTIMAL
    assert str(result).startswith("optimal")
    assert repr(result).startswith("Result(")
    assert result.gap < 1e-3
    assert dataclasses.replace(result) == result == pickle.loads(pickle.dumps(result))


def test_the_old_paths_resolve_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0])"
    with zipfile.ZipFile(DATA / "objects.zip") as archive:
        written = archive.read("statuses")
    printed = subprocess.check_output([sys.executable, "-c", code], input=written)
    assert printed.strip() == b"optimal"


@each("model/")
def test_a_model_keeps_its_values_and_its_answers(name):
    m, answer = load(name), ANSWERS[name]
    assert [w.value for w in m.w.values()] == answer["w"]
    if name.endswith("-solved"):
        m = pickle.loads(pickle.dumps(m.clone()))
        m.pprint(ostream=io.StringIO())
    assert sc.relax(m).bound == pytest.approx(answer["bound"], rel=1e-4)


@pytest.mark.parametrize("name", ["matrix-edited", "indexed", "hull-built", "big_m-auto"])
def test_a_model_keeps_its_optimum(name):
    optimum = ANSWERS[f"model/{name}"]["optimum"]
    assert sc.solve(load(f"model/{name}")).objective == pytest.approx(optimum, rel=2e-4)


@each("misread")
def test_edits_from_before_the_pickle_are_read(name):
    assert sc.solve(load(name)).objective == pytest.approx(ANSWERS[name]["optimum"], rel=2e-4)


def test_a_step_can_be_scaled_after_loading_and_a_lift_says_that_it_cannot():
    def scaled(m):
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor[m.w] = 0.1
        return pyo.TransformationFactory("core.scale_model").create_using(m)

    for name in ("model/matrix_with_params-built", "model/lift"):
        m = load(name)
        if name == "model/lift":
            with pytest.raises(sc.ModelError, match="Deactivate the lift before"):
                sc.relax(scaled(m.clone()))
            m.lift.deactivate()
        assert sc.solve(scaled(m)).objective == pytest.approx(ANSWERS[name]["optimum"], rel=2e-4)


@pytest.mark.parametrize("state", ["", "-built"])
@pytest.mark.parametrize("kind", ["matrix", "matrix_with_params", "joint_rows_on_own_binaries"])
def test_a_stock_solver_sees_the_whole_model(kind, state):
    if "scip_direct" not in pyo.SolverFactory:
        pytest.skip("this Pyomo has no scip_direct")
    m = load(name := f"model/{kind}{state}")
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
    assert pyo.value(m.cost) == pytest.approx(ANSWERS[name]["optimum"], rel=1e-4)


def test_a_solved_model_keeps_its_matrix_and_its_violated_rows():
    m = load("model/lift-solved")
    assert [id(v) for v in m.lift.variables] == [id(w) for w in m.w.values()]
    assert m.lift.matrix[0] == pytest.approx([1, *ANSWERS["model/lift-solved"]["w"]])
    assert m.step.violated() == [key for key, x in m.step.x.items() if x() > 1e-6]
    assert pyo.value(m.cost) == pytest.approx(ANSWERS["model/lift-solved"]["bound"], rel=1e-4)


def test_an_m_still_follows_the_bounds():
    m = load("model/one_row-built")
    before = pyo.value(m.step.when_off_m[0])
    for w in m.w.values():
        w.bounds = (-10, 10)
    assert pyo.value(m.step.when_off_m[0]) == pytest.approx(2 * before - 1)


def test_hulls_still_refuse_a_model_that_has_changed():
    m = load("model/big_m-socp")
    m.p = 2
    with pytest.raises(sc.ModelError, match="'p' has changed since"):
        sc.relax(m)


def test_an_abstract_model_makes_instances():
    m = load("abstract").create_instance()
    m.cost = pyo.Objective(expr=m.lift.linearize(m.w[0] ** 2 + m.w[1] ** 2) + 0.7 * m.step.penalty)
    assert sc.relax(m).bound == pytest.approx(ANSWERS["model/matrix"]["bound"], rel=1e-4)


@each("estimator/")
def test_a_fitted_estimator_predicts_and_fits_again(name):
    fitted, answer = load(name), ANSWERS[name]
    X, y = np.array(answer["X"]), np.array(answer["y"])
    scores = np.array(answer["scores"])
    assert fitted.decision_function(X) == pytest.approx(scores, abs=1e-12)
    assert (fitted.predict(X) == (scores > 0 if scores.ndim == 1 else scores.argmax(1))).all()
    assert repr(fitted).split() == answer["text"].split()
    assert all(hasattr(fitted, attribute) for attribute in answer["fitted"])
    for result in fitted.results_:
        check_result(result)

    accepted = inspect.signature(type(fitted)).parameters
    defaults = {keyword: parameter.default for keyword, parameter in accepted.items()}
    assert fitted.get_params() == defaults | answer["parameters"] == clone(fitted).get_params()
    assert pickle.loads(pickle.dumps(fitted)).score(X, y) == fitted.score(X, y) > 0.7
    assert fitted.fit(X, y).score(X, y) > 0.7


def test_an_unfitted_estimator_fits():
    X, y = (np.array(ANSWERS["estimator/budget-2"][key]) for key in "Xy")
    assert all(estimator.fit(X, y).score(X, y) > 0.7 for estimator in load("unfitted"))


@each("result/")
def test_a_result_keeps_its_figures(name):
    result = load(name)
    check_result(result)
    assert {"objective": result.objective, "bound": result.bound} == ANSWERS[name]


def test_an_explanation_keeps_its_table_and_summary():
    explanation = load("explanation")
    assert isinstance(explanation, sc.Explanation)
    assert {"summary": str(explanation), "rows": list(explanation.row)} == ANSWERS["explanation"]


def test_statuses_errors_and_functions_are_todays():
    assert load("statuses") == [sc.Status(value) for value in ANSWERS["statuses"]["values"]]
    kinds = (sc.ModelError, sc.TooLargeError, sc.SolverError, sc.ModelWarning)
    assert [(type(error), str(error)) for error in load("errors")] == [(k, "why") for k in kinds]
    assert load("functions") == [sc.relax, sc.solve, sc.explain, svm.penalized_model, svm.phi_loss]


def test_the_transformation_still_applies():
    m = load("transformation").create_using(load("model/matrix"))
    assert sc.relax(m).bound == pytest.approx(ANSWERS["model/matrix"]["bound"], rel=1e-4)


def test_the_plugins_results_keep_their_solution():
    _, results = load("plugin")
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound == ANSWERS["plugin"]["bound"]
    assert len(results.solution(0).variable) == 8
