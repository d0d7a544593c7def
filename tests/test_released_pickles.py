"""Pickles written by each release open whole, and work. The scripts in data/released wrote them."""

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
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn.base import clone

import pyomo_stepcvx as sc
from pyomo_stepcvx import svm

DATA = Path(__file__).parent / "data" / "released"
ANSWERS = {
    name: answer
    for path in sorted(DATA.glob("answers*.json"))
    for name, answer in json.loads(path.read_text("utf-8")).items()
}
ARCHIVES = [zipfile.ZipFile(io.BytesIO(path.read_bytes())) for path in DATA.glob("objects*.zip")]
PICKLES = {name: archive.read(name) for archive in ARCHIVES for name in archive.namelist()}
# What the names of a release's pickles begin with. Those of 588f207 have no prefix.
RELEASES = ("", "bdac698/")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name):
    return pickle.loads(PICKLES[name])


def each(kind):
    starts = tuple(release + kind for release in RELEASES)
    return pytest.mark.parametrize("name", [name for name in ANSWERS if name.startswith(starts)])


each_release = pytest.mark.parametrize("release", RELEASES)


def check_result(result):
    assert all(hasattr(result, field.name) for field in dataclasses.fields(sc.Result))
    assert result.status is sc.Status.OPTIMAL
    assert str(result).startswith("optimal")
    assert repr(result).startswith("Result(")
    assert result.gap < 1e-3
    assert dataclasses.replace(result) == result == pickle.loads(pickle.dumps(result))


def test_the_old_paths_resolve_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0])"
    printed = subprocess.check_output([sys.executable, "-c", code], input=PICKLES["statuses"])
    assert printed.strip() == b"optimal"


@each("model/")
def test_a_model_keeps_its_values_and_its_answers(name):
    m, answer = load(name), ANSWERS[name]
    assert [w.value for w in m.w.values()] == answer["w"]
    if name.endswith("-solved"):
        m = pickle.loads(pickle.dumps(m.clone()))
        m.pprint(ostream=io.StringIO())
    assert sc.relax(m).bound == pytest.approx(answer["bound"], rel=1e-4)


@each_release
@pytest.mark.parametrize("kind", ["matrix-edited", "indexed", "hull-built", "big_m-auto"])
def test_a_model_keeps_its_optimum(release, kind):
    name = f"{release}model/{kind}"
    assert sc.solve(load(name)).objective == pytest.approx(ANSWERS[name]["optimum"], rel=2e-4)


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


@each_release
def test_a_solved_model_keeps_its_matrix_and_its_violated_rows(release):
    m = load(name := f"{release}model/lift-solved")
    assert [id(v) for v in m.lift.variables] == [id(w) for w in m.w.values()]
    assert m.lift.matrix[0] == pytest.approx([1, *ANSWERS[name]["w"]])
    assert m.step.violated() == [key for key, x in m.step.x.items() if x() > 1e-6]
    assert pyo.value(m.cost) == pytest.approx(ANSWERS[name]["bound"], rel=1e-4)


@each_release
def test_an_m_still_follows_the_bounds(release):
    m = load(f"{release}model/one_row-built")
    before = pyo.value(m.step.when_off_m[0])
    for w in m.w.values():
        w.bounds = (-10, 10)
    assert pyo.value(m.step.when_off_m[0]) == pytest.approx(2 * before - 1)


@each_release
def test_hulls_still_refuse_a_model_that_has_changed(release):
    m = load(f"{release}model/big_m-socp")
    m.p = 2
    with pytest.raises(sc.ModelError, match="'p' has changed since"):
        sc.relax(m)


@each("abstract")
def test_an_abstract_model_makes_instances(name):
    m = load(name).create_instance()
    m.cost = pyo.Objective(expr=m.lift.linearize(m.w[0] ** 2 + m.w[1] ** 2) + 0.7 * m.step.penalty)
    assert sc.relax(m).bound == pytest.approx(ANSWERS["model/matrix"]["bound"], rel=1e-4)


@each("estimator/")
def test_a_fitted_estimator_predicts_and_fits_again(name):
    fitted, answer = load(name), ANSWERS[name]
    X, y = np.array(answer["X"]), np.array(answer["y"])
    if hasattr(fitted, "feature_names_in_"):
        X = pd.DataFrame(X, columns=fitted.feature_names_in_)
    if "outlier_scores" in answer:
        assert fitted.outlier_scores(X, y) == pytest.approx(answer["outlier_scores"], abs=1e-9)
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


@each("unfitted")
def test_an_unfitted_estimator_fits(name):
    X, y = (np.array(ANSWERS["estimator/budget-2"][key]) for key in "Xy")
    assert all(estimator.fit(X, y).score(X, y) > 0.7 for estimator in load(name))


@each("result/")
def test_a_result_keeps_its_figures(name):
    result = load(name)
    check_result(result)
    assert {"objective": result.objective, "bound": result.bound} == ANSWERS[name]


@each("status/")
def test_a_result_of_any_status_keeps_every_field(name):
    result, fields = load(name), dict(ANSWERS[name])
    assert str(result) == fields.pop("text")
    fields |= {"status": sc.Status(fields["status"]), "notes": tuple(fields["notes"])}
    assert result.status is fields["status"]
    assert result == sc.Result(**fields) == pickle.loads(pickle.dumps(result))


@each("explanation")
def test_an_explanation_keeps_its_table_and_summary(name):
    explanation = load(name)
    assert isinstance(explanation, sc.Explanation)
    assert {"summary": str(explanation), "rows": list(explanation.row)} == ANSWERS[name]


def test_statuses_errors_and_functions_are_todays():
    assert load("statuses") == [sc.Status(value) for value in ANSWERS["statuses"]["values"]]
    kinds = (sc.ModelError, sc.TooLargeError, sc.SolverError, sc.ModelWarning)
    assert [(type(error), str(error)) for error in load("errors")] == [(k, "why") for k in kinds]
    assert load("functions") == [sc.relax, sc.solve, sc.explain, svm.penalized_model, svm.phi_loss]


@each_release
def test_the_transformation_still_applies(release):
    m = load(f"{release}transformation").create_using(load(f"{release}model/matrix"))
    assert sc.relax(m).bound == pytest.approx(ANSWERS["model/matrix"]["bound"], rel=1e-4)


@each("plugin")
def test_the_plugins_results_keep_their_solution(name):
    _, results = load(name)
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound == ANSWERS[name]["bound"]
    assert len(results.solution(0).variable) == 8
