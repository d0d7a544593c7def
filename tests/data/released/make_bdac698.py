"""Write the pickles of commit bdac698, from the models of make.py and what that release added.

Run it with the release on the path, never with today's code:

    git worktree add ../released bdac698
    PYTHONPATH=../released python tests/data/released/make_bdac698.py
"""

import dataclasses
import json
import pickle
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import make
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_stepcvx as sc
from pyomo_stepcvx import svm
from pyomo_stepcvx._numerics import compiled

RELEASE = "bdac698"
HERE = Path(__file__).parent


def estimators():
    yield from make.estimators()
    random = np.random.default_rng(1)
    y = np.arange(24) % 2
    X = (random.normal(size=(24, 2)) + 3 * np.c_[y, -y]).round(2)
    few = {"n_components": 6}
    chosen = {
        "rbf": svm.ConicSVC(k=2, kernel="rbf", **few),
        "poly": svm.ConicSVC(penalty=1.0, kernel="poly", degree=2, gamma=0.5, **few),
        "exact": svm.ConicSVC(k=2, exact=True),
        "trimmed": svm.ConicSVC(k=2, trim=True),
        "cv-rbf": svm.ConicSVCCV(budgets=[0.2], penalties=[1.0], cv=2, kernel="rbf", **few),
    }
    for name, estimator in chosen.items():
        yield name, estimator.fit(X, y), X, y
    gram = (X @ X.T).round(4)
    yield "precomputed", svm.ConicSVC(k=2, kernel="precomputed").fit(gram, y), gram, y
    yield "sparse", svm.ConicSVC(k=2).fit(sp.csr_array(X), y), X, y
    yield "frame", svm.ConicSVC(k=2).fit(pd.DataFrame(X, columns=["a", "b"]), y), X, y


def results():
    yield sc.relax(make.matrix())
    yield sc.solve(make.matrix(), solver="native")
    hard = svm.cardinality_model(*svm.make_outliers(150, 40, sigma=1.0, random_state=0), k=45)
    yield sc.solve(hard, time_limit=3, threads=1)
    yield sc.solve(make.matrix(), time_limit=0)
    m = make.matrix()
    m.cut_off = pyo.Constraint(expr=m.step.penalty >= 4)
    yield sc.solve(m)
    m = make.matrix()
    m.free = pyo.Var()
    m.cost.expr += m.free
    yield sc.solve(m)
    yield sc.relax(make.matrix(), solver="clarabel", options={"max_iter": 1})
    with mock.patch("clarabel.DefaultSolver", side_effect=KeyboardInterrupt):
        yield sc.relax(make.matrix(), solver="clarabel")


def main():
    assert hasattr(compiled, "_cache_root"), "This is not the release."
    warnings.simplefilter("ignore")
    pickles, answers = {}, {}

    def keep(name, written, **answer):
        pickles[f"{RELEASE}/{name}"], answers[f"{RELEASE}/{name}"] = written, answer

    statuses = set()
    for number, result in enumerate(results()):
        statuses.add(result.status)
        fields = dataclasses.asdict(result)
        keep(f"status/{number}-{result.status}", pickle.dumps(result), text=str(result), **fields)
    assert statuses == set(sc.Status), statuses
    for name, m in make.models():
        written, values = pickle.dumps(m), [w.value for w in m.w.values()]
        if name == "misread-scaled":
            keep(name, written, optimum=sc.solve(m).objective)
            continue
        bound, optimum = sc.relax(m).bound, sc.solve(m).objective
        keep(
            f"model/{name.replace('misread', 'rows')}",
            written,
            w=values,
            bound=bound,
            optimum=optimum,
        )
    keep("abstract", pickle.dumps(make.abstract()))
    for name, fitted, X, y in estimators():
        keep(
            f"estimator/{name}",
            pickle.dumps(fitted),
            X=X.tolist(),
            y=y.tolist(),
            scores=fitted.decision_function(X).tolist(),
            outlier_scores=fitted.outlier_scores(X, y).tolist(),
            parameters=fitted.get_params(),
            fitted=[name for name in vars(fitted) if name.endswith("_")],
            text=repr(fitted),
        )
    unfitted = [svm.ConicSVC(k=3, kernel="rbf"), svm.ConicSVCCV(budgets=2, penalties=2, cv=2)]
    keep("unfitted", pickle.dumps(unfitted))
    explanation = sc.explain(make.big_m())
    summary, rows = str(explanation), list(explanation.row)
    keep("explanation", pickle.dumps(explanation), summary=summary, rows=rows)
    keep("transformation", pickle.dumps(pyo.TransformationFactory("stepcvx.convexify")))
    m = make.matrix()
    solved = pyo.SolverFactory("stepcvx").solve(m, relax_integrality=True, load_solutions=False)
    keep("plugin", pickle.dumps((m, solved)), bound=solved.problem.lower_bound)

    with zipfile.ZipFile(HERE / f"objects_{RELEASE}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, written in pickles.items():
            archive.writestr(name, written)
    lines = (f"{json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items())
    (HERE / f"answers_{RELEASE}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
