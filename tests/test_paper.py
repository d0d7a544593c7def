"""The scripts for the paper's experiments, at a tiny size."""

import shutil
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pyomo_stepcvx as sc
from benchmarks.paper import __main__ as command
from benchmarks.paper import experiments, gap_tables, markdown, methods, plan, report, runner
from benchmarks.paper.settings import SETTINGS, Effort, Setting
from pyomo_stepcvx.svm import cardinality_model, make_outliers

TINY = Setting(
    sigmas=(0.2,),
    bound_repeats=1,
    bound_points=8,
    bound_features=(2,),
    bound_budgets=(2,),
    sizes=(12, 14),
    features=(3,),
    small=Effort(1, 2),
    large=Effort(1, 2),
    zero_one=Effort(1, 1, 5),
    conic2=Effort(1, 1),
    uci=Effort(1, 2),
    path=(20, 2, 3, 1),
    claims=Effort(1, 2),
)


@pytest.mark.filterwarnings("ignore:Every training point")
def test_a_run_that_is_interrupted_resumes_and_reports(tmp_path, monkeypatch, capsys):
    X, y = make_outliers(40, 2, outliers="none", random_state=0)
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": y}).to_csv(
        tmp_path / "sonar.csv", index=False
    )
    for module in (command, plan, report):
        monkeypatch.setattr(module, "UCI_SETS", ("sonar",))
    monkeypatch.setattr(plan, "BUNDLED_SETS", {})
    monkeypatch.setitem(SETTINGS, "tiny", TINY)
    output = tmp_path / "results"

    docs = shutil.copytree(command.DOCS, tmp_path / "docs")
    monkeypatch.setattr(command, "DOCS", docs)

    def main(name):
        command.main([name, "tiny", "--output", str(output), "--uci", str(tmp_path), "--write"])
        return capsys.readouterr().out

    jobs = plan.plan(TINY, tmp_path)
    runner.run(jobs[:7], output)
    before = (output / "synthetic.csv").read_text()
    (output / "synthetic.csv").write_text(before + "0/12/3/0.2/clus")
    assert "Left out of `synthetic`: 7 rows" in main("report")

    assert f"Ran {len(jobs) - 7} of {len(jobs)} jobs" in main("run")
    assert (output / "synthetic.csv").read_text().startswith(before)
    assert sum(len(pd.read_csv(path)) for path in output.glob("*.csv")) == len(jobs)
    assert "Ran 0 of" in main("run")

    text = main("report")
    assert "Left out" not in text and "no whole repeat" not in text and "nan" not in text
    assert "(9.2 ± 17.0)" in text
    pages = (docs / "paper.md").read_text("utf-8") + (docs / "svm.md").read_text("utf-8")
    assert all(section in pages for section in report.report(output)[0].values())
    assert "4 of its 4 solves were proved" in " ".join(text.split())
    assert main("figures").count(".png") == len(list(output.glob("*.png"))) == 3

    bounds = pd.read_csv(output / "bounds.csv").pivot(index=["sigma", "outliers"], columns="method")
    assert not (bounds["bound"]["conic2"] > bounds["objective"]["big-M"] * (1 + 1e-3)).any()
    bayes = pd.read_csv(output / "synthetic.csv").query("method == 'bayes'")["error"]
    assert bayes.tolist() == pytest.approx([norm.cdf(-2.5)] * 8, abs=1e-3)

    with pytest.raises(sc.ModelError, match="other settings"):
        runner.run(plan.plan(replace(TINY, small=Effort(1, 4))), output)


def test_no_further_repeat_begins_after_the_time_is_up(tmp_path):
    jobs = [
        job for job in plan.plan(replace(TINY, claims=Effort(3, 2))) if job.experiment == "claims"
    ]
    assert runner.run(jobs, tmp_path, minutes=0) == len(jobs) / 3


def test_a_gap_is_a_range_until_the_optimum_is_proved():
    def gaps(status, bound):
        rows = pd.DataFrame(
            {
                "method": ["big-M", "solve", "conic1", "conic2"],
                "status": ["time_limit", status, "optimal", "optimal"],
                "objective": [20, 10, 2, 4],
                "bound": [1, bound, 2, 4],
            }
        ).assign(sigma=1, p=2, k=3, outliers="none", repeat=0, seconds=1)
        return gap_tables.instances(rows).iloc[0][["conic2 least", "conic2 most"]].tolist()

    assert gaps("feasible", 8) == pytest.approx([50, 60])
    assert gaps("optimal", 9.9999) == pytest.approx([60, 60])


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_plans_go_repeat_by_repeat(setting):
    jobs = plan.plan(setting, "data")
    repeats = [job.arguments["repeat"] for job in jobs]
    assert repeats == sorted(repeats)
    assert len({(job.experiment, job.labels["job"]) for job in jobs}) == len(jobs)


def test_the_published_averages_follow_from_the_published_rows():
    table = markdown.published(6)
    for method in plan.CONVEX_METHODS:
        means = [
            [float(cell.split()[0]) for cell in table[name, method][1:]]
            for name in (*experiments.UCI_SETS, "average")
        ]
        assert np.mean(means[:-1], axis=0) == pytest.approx(means[-1], abs=0.1)


def test_robust_svm_matches_cvxpy():
    X, y = make_outliers(30, 3, outliers="spread", random_state=0)
    w = cp.Variable(4)
    loss = cp.sum(cp.pos(1 - cp.multiply(y, w[0] + X @ w[1:]) + 0.1 * cp.norm1(w)))
    expected = cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)
    w.value = methods.robust_svm(X, y, 0.1)
    assert loss.value == pytest.approx(expected, rel=1e-6)


def test_big_m_names_scip_when_gurobi_is_missing(monkeypatch):
    monkeypatch.setattr(methods, "unavailable", lambda _: "it is not installed")
    X, y = make_outliers(10, 2, outliers="none", random_state=0)
    w, figures = methods.big_m(X, y, 2, None)
    assert (figures["solver"], figures["status"]) == ("scip", "optimal")
    assert w @ w == pytest.approx(sc.solve(cardinality_model(X, y, 2)).objective, rel=1e-2)
