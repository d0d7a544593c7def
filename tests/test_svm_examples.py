"""The two SVM example scripts, run as a user runs them."""

import re
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

from pyomo_stepcvx.svm import make_outliers

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"svm_{name}.py"), run_name="__main__")
        return capsys.readouterr()

    return run


@pytest.fixture
def table(tmp_path):
    X, y = make_outliers(26, 2, random_state=3)
    frame = pd.DataFrame({"kind": ["yes" if s > 0 else "no" for s in y], "a": X[:, 0]})
    frame = frame.assign(b=X[:, 1], constant=1.0)
    frame.loc[4, "a"] = None
    frame.to_csv(tmp_path / "points.csv", sep=";", decimal=",", index=False)
    return tmp_path / "points.csv"


def bounds(output):
    return [float(bound) for bound in re.findall(r"bound ([-+.e\d]+)", output)]


@pytest.mark.parametrize("name", ["penalized", "cardinality"])
def test_without_arguments(run, name):
    output = run(name).out
    big_m, ours = bounds(output)
    assert ours > big_m + 0.1
    assert not re.search(r"\de-\d", output)
    assert all(word in output for word in ("breast-cancer", "'diagnosis'", "logistic regression"))
    assert float(re.search(r"test accuracy: ([\d.]+)%", output)[1]) >= 90


@pytest.mark.parametrize(("name", "option"), [("penalized", "--penalty"), ("cardinality", "--k")])
def test_a_table_with_each_method(run, table, name, option):
    shared = (name, table, "--label", "kind", option, 5)
    first = run(*shared, "--solver", "clarabel")
    assert "clarabel" in first.out.splitlines()[-2]
    assert re.fullmatch(r"warning: .*1 .*\n", first.err)
    second, exact = run(*shared, "--order", 2).out, run(*shared, "--exact").out
    assert "exact solve: optimal" in exact
    assert bounds(first.out)[1] < bounds(second)[1] <= bounds(exact)[1] * (1 + 1e-4)


@pytest.mark.parametrize("before", [["--ignore", "constant"], ["--plot"]])
def test_an_option_does_not_swallow_the_file(run, table, before, monkeypatch):
    monkeypatch.chdir(table.parent)
    saved = table.read_bytes()
    output = run("cardinality", "--label", "kind", "--k", 0.25, *before, table).out
    assert f"Data: {table}" in output and "17 training points" in output and "k = 4\n" in output
    assert table.read_bytes() == saved
    assert (table.parent / "svm.png").exists() == ("--plot" in before)


def test_gaps_and_categories_can_be_kept(run, tmp_path):
    rows = [f"{'' if i == 3 else i % 2 + i / 50},{'uvw'[i % 3]},{i % 2}\n" for i in range(20)]
    (tmp_path / "t.csv").write_text("a,c,label\n" + "".join(rows))
    output = run("penalized", tmp_path / "t.csv", "--categorical", "--keep-incomplete").out
    assert "14 training points, 6 test points, 4 features" in output


def test_a_class_that_is_too_small_is_named(run, tmp_path):
    (tmp_path / "t.csv").write_text(
        "a,label\n" + "".join(f"{i}.5,{int(i < 2)}\n" for i in range(6))
    )
    with pytest.raises(SystemExit, match=r"'1' in 2 rows. Each class needs 3 or more"):
        run("cardinality", tmp_path / "t.csv")


def test_the_default_budget_of_an_exact_solve_is_feasible(run, table):
    assert "exact solve: optimal" in run("cardinality", table, "--label", "kind", "--exact").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--label", "kind", "--exact", "--k", 0], "no feasible point was found"),
        (["--label", "a", "--ignore", "kind"], "two classes"),
        (["--label", "missing"], "missing"),
        (["--label", "kind", "--solver", "cplex"], "Unknown solver"),
    ],
)
def test_errors_are_plain_messages(run, table, arguments, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        run("cardinality", table, *arguments)
