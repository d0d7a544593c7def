"""Write the pickles that tests/test_released_pickles.py opens.

Run it with the release on the path, never with today's code:

    git worktree add ../released 588f207
    PYTHONPATH=../released python tests/data/released/make.py

`objects.zip` gets one pickle for each object. `answers.json` gets what the release made of each.
"""

import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_stepcvx as sc
from pyomo_stepcvx import svm

HERE = Path(__file__).parent
A = np.random.default_rng(3).normal(0.5, 1, (6, 2)).round(2)


def plain(bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2), bounds=bounds)
    return m


def rows(m):
    return [1 - float(a) * m.w[0] - float(b) * m.w[1] for a, b in A]


def priced(m, penalty, wrap=lambda square: square):
    m.cost = pyo.Objective(expr=wrap(m.w[0] ** 2 + m.w[1] ** 2) + 0.7 * penalty)
    return m


def matrix():
    m = plain()
    m.step = sc.StepPenalty(matrix=-A, variables=m.w, offset=1, budget=3, big_m=20)
    return priced(m, m.step.penalty)


def matrix_with_params():
    m = plain((-5, 5))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.step = sc.StepPenalty(
        over=list("abcdef"),
        matrix=sp.csr_array(-A),
        variables=m.w,
        offset=m.p,
        weight=[m.p, 2, 1, 1, 1, 1],
        budget=4 * m.p,
        two_sided=True,
    )
    return priced(m, m.step.penalty)


def expressions():
    m = plain()
    m.step = sc.StepPenalty(expr=rows(m), budget=3)
    return priced(m, m.step.penalty)


def joint_rows_on_own_binaries():
    m = plain((-5, 5))
    m.y = pyo.Var(range(3), domain=pyo.Binary)
    x = rows(m)
    m.step = sc.StepPenalty(expr=[x[:2], x[2:4], x[4:]], z=[m.y[0], 1 - m.y[1], m.y[2]])
    return priced(m, m.step.penalty)


def one_row():
    m = plain((-5, 5))
    m.y = pyo.Var(domain=pyo.Binary)
    m.step = sc.StepPenalty(expr=rows(m)[0], z=m.y)
    return priced(m, m.step.penalty)


def indexed():
    m = plain((-5, 5))
    m.step = sc.StepPenalty([0, 1], matrix={0: -A[:3], 1: -A[3:]}, variables=m.w, offset=1)
    m.lift = sc.CopositiveLift([0], step=m.step, order=2)
    m.hull = sc.RankOneHull([0, 1], step=m.step, d=[0.1, 0.2, 0])
    hulls = m.hull[0].t + m.hull[1].t
    return priced(m, m.step[0].penalty + m.step[1].penalty + hulls, m.lift[0].linearize)


def lift():
    m = plain()
    m.step = sc.StepPenalty(matrix=-A, variables=m.w, offset=1, two_sided=True)
    m.lift = sc.CopositiveLift(step=m.step, subsets=[[0, 1], [2, 3]], mixed_signs=True)
    return priced(m, m.step.penalty, m.lift.linearize)


def hull():
    m = plain((-5, 5))
    m.d = pyo.Param(initialize=0.5, mutable=True)
    m.step = sc.StepPenalty(expr=rows(m))
    m.hull = sc.RankOneHull(x=rows(m)[:2], z=[m.step.z[0], m.step.z[1]], d=[m.d, 1])
    return priced(m, m.step.penalty + m.hull.t)


def big_m():
    m = plain((-5, 5))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.z = pyo.Var(range(6), domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for row, z in zip(rows(m), m.z.values(), strict=True):
        m.rows.add(row <= 30 * z)
    return priced(m, m.p * sum(m.z.values()))


def separable():
    m = plain()
    m.step = sc.StepPenalty(expr=[1 - m.w[0], 0.5 - m.w[1]], big_m=10)
    return priced(m, m.step.penalty)


def abstract():
    """Without rules, which would have to be importable."""
    m = pyo.AbstractModel()
    m.w = pyo.Var(range(2))
    m.step = sc.StepPenalty(matrix=-A, variables=m.w, offset=1, budget=3, big_m=20)
    m.lift = sc.CopositiveLift(step=m.step)
    m.hull = sc.RankOneHull(step=m.step, d={0: 1.0})
    return m


def transformed(build, method):
    return pyo.TransformationFactory("stepcvx.convexify").create_using(build(), method=method)


def models():
    builders = (matrix, matrix_with_params, expressions, joint_rows_on_own_binaries, one_row)
    for build in (*builders, indexed, lift, hull):
        yield build.__name__, build()
        m = build()
        list(m.component_data_objects((pyo.Constraint, pyo.Expression)))
        yield f"{build.__name__}-built", m
        m = build()
        sc.relax(m)
        yield f"{build.__name__}-solved", m
    m = matrix()
    m.step.when_off[2].deactivate()
    m.step.z[1].fix(1)
    yield "matrix-edited", m
    # The release misread these two, so their optima come from stock SCIP.
    m = matrix()
    m.step.x[0].expr += 1
    m.step.when_off[1] = m.step.x[1] + 2 <= 20 * m.step.z[1]
    yield "misread-edited", m
    m = matrix()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.w] = 10
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    yield "misread-scaled", m
    for method in ("auto", "lift", "socp"):
        for build in (big_m, matrix, separable):
            yield f"{build.__name__}-{method}", transformed(build, method)


def estimators():
    random = np.random.default_rng(0)
    for classes in (2, 3):
        y = np.arange(24) % classes
        X = (random.normal(size=(24, 2)) + 3 * np.c_[y == 1, y == 2]).round(2)
        chosen = {
            "budget": svm.ConicSVC(k=3),
            "penalty": svm.ConicSVC(penalty=1.0, scale=False, class_weight="balanced"),
            "cv": svm.ConicSVCCV(budgets=[0.2], penalties=[1.0], cv=2),
        }
        for name, estimator in chosen.items():
            yield f"{name}-{classes}", estimator.fit(X, y), X, y


def main():
    assert hasattr(sc, "_core"), "This is not the release."
    warnings.simplefilter("ignore")
    pickles, answers = {}, {}

    def keep(name, item, **answer):
        pickles[name] = item if isinstance(item, bytes) else pickle.dumps(item)
        answers[name] = answer

    for name, m in models():
        written = pickle.dumps(m)
        if name.startswith("misread"):
            pyo.SolverFactory("scip_direct").solve(m)
            keep(name, written, optimum=pyo.value(m.cost))
            continue
        values = [w.value for w in m.w.values()]
        keep(
            f"model/{name}",
            written,
            w=values,
            bound=sc.relax(m).bound,
            optimum=sc.solve(m).objective,
        )
    keep("abstract", abstract())
    for name, fitted, X, y in estimators():
        keep(
            f"estimator/{name}",
            fitted,
            X=X.tolist(),
            y=y.tolist(),
            scores=fitted.decision_function(X).tolist(),
            parameters=fitted.get_params(),
            fitted=[name for name in vars(fitted) if name.endswith("_")],
            text=repr(fitted),
        )
    keep("unfitted", [svm.ConicSVC(k=3), svm.ConicSVCCV(budgets=2, penalties=2, cv=2)])
    for name, result in {"relax": sc.relax(matrix()), "solve": sc.solve(matrix())}.items():
        keep(f"result/{name}", result, objective=result.objective, bound=result.bound)
    keep("statuses", list(sc.Status), values=[status.value for status in sc.Status])
    explanation = sc.explain(big_m())
    keep("explanation", explanation, summary=str(explanation), rows=list(explanation.row))
    kinds = (sc.ModelError, sc.TooLargeError, sc.SolverError, sc.ModelWarning)
    keep("errors", [kind("why") for kind in kinds])
    keep("functions", [sc.relax, sc.solve, sc.explain, svm.penalized_model, svm.phi_loss])
    keep("transformation", pyo.TransformationFactory("stepcvx.convexify"))
    # The solvers themselves, and the results of the newer interface, could not be pickled.
    m = matrix()
    results = pyo.SolverFactory("stepcvx").solve(m, relax_integrality=True, load_solutions=False)
    keep("plugin", (m, results), bound=results.problem.lower_bound)

    with zipfile.ZipFile(HERE / "objects.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, written in pickles.items():
            archive.writestr(name, written)
    lines = (f"{json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items())
    (HERE / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
