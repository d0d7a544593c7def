"""The example scripts, but for the SVM ones, which have their own tests."""

import itertools
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.models import Instance, enumerated_optimum

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run_script(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return names, capsys.readouterr().out

    return run_script


def figures(printed):
    return [float(x) for x in re.findall(r"^(?:Big-M|Order|Optimum)[^:]*: +(\S+)$", printed, re.M)]


def rises(values):
    return all(a <= b + 1e-4 for a, b in itertools.pairwise(values)) and values[0] < values[-1]


def test_existing_big_m(run):
    names, printed = run("existing_big_m.py")
    assert "Found 40 rows" in printed
    assert rises(figures(printed))
    u = [variable.value for variable in names["m"].u.values()]
    assert (names["effect"] @ u >= names["target"] - 1e-6).sum() >= 32


def test_sign_indicators(run):
    names, printed = run("sign_indicators.py")
    n, Q = names["n"], names["R"] + np.outer(names["d"], names["d"])
    case = Instance(Q, names["a"], names["c"], np.eye(n), np.zeros(n), np.arange(n), two_sided=True)
    assert rises(figures(printed))
    assert figures(printed)[-1] == pytest.approx(enumerated_optimum(case), abs=1e-3)


def test_wind_dispatch(run):
    names, printed = run("wind_dispatch.py")
    m = names["m"]
    supply = np.array([sum(mw.value for mw in m.output[:, t]) for t in m.hours])
    short = (supply + names["wind"] < np.array(names["DEMAND"]) - 1e-5).any(axis=1)
    assert rises(figures(printed))
    assert 0 < names["probability"][short].sum() <= names["RISK"]


def test_value_at_risk(run, tmp_path):
    names, printed = run("value_at_risk.py")
    assert "Solved: optimal" in printed
    assert printed.split("Bad periods: ")[1].split("]")[0].count(",") < 4

    returns = names["simulated_returns"]() / 100
    returns.insert(0, "Date", [f"2020-{1 + k // 28:02}-{1 + k % 28:02}" for k in returns.index])
    returns.to_csv(
        path := tmp_path / "returns.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    assert run("value_at_risk.py", path)[1].splitlines()[-2:] == printed.splitlines()[-2:]
    with pytest.raises(SystemExit, match=r"error: .*missing\.csv"):
        run("value_at_risk.py", tmp_path / "missing.csv")


@pytest.mark.parametrize(
    ("name", "large", "small"),
    [("trimmed_regression.py", "60, 4, 8,", "12, 2, 2,"), ("dose_volume.py", "120, 0.3", "5, 0.3")],
)
def test_the_examples_beside_stock_scip_agree_with_it(name, large, small, capsys):
    """On fewer rows, and with less time."""
    source = (EXAMPLES / name).read_text()
    assert large in source
    source = source.replace(large, small).replace("timelimit=SECONDS", "timelimit=1")
    exec(compile(source, name, "exec"), {})
    stock, ours = capsys.readouterr().out.splitlines()[:2]
    theirs, bound = map(float, re.findall(r"(?:objective|bound) ([^,]+)", stock))
    objective = float(re.search(r"optimal, objective (\S+),", ours)[1])
    assert bound <= objective * (1 + 1e-3) and objective <= theirs * (1 + 1e-3)


def test_transport(run):
    names, printed = run("transport.py")
    table = np.array([line.replace("%", "").split() for line in printed.splitlines()[1:]], float)
    risk, cost, rate, upper = table.T
    assert rises(-cost) and (risk < rate).all() and (rate < upper).all()
    assert len(names["m"].short.violated()) == 20


def best_values(printed):
    return [float(x) for x in re.findall(r"^ +\d+ +(\S+) +\S+ +optimal", printed, re.M)]


def test_best_subset(run, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 4)) * [1, 100, 0.01, 1]
    y = 7 + X @ [1, 0, 200, 0.3] + rng.normal(size=20)
    table = pd.DataFrame(X, columns=list("abcd")).assign(same=1, name="x")
    table.insert(0, "Price", y)
    table.to_csv(path := tmp_path / "houses.csv", sep=";", decimal=",", index=False)
    options = "--ignore", "name", "--ridge", 0, "--most", 3, "--plot", tmp_path / "a.png"
    printed = run("best_subset.py", path, "--response", "price", *options)[1]

    def left(chosen):
        return np.linalg.lstsq(np.c_[np.ones(20), X[:, chosen]], y)[1][0] / (20 * y.var())

    right = [100 * min(map(left, itertools.combinations(range(4), k))) for k in (1, 2, 3)]
    assert best_values(printed) == pytest.approx(right, rel=1e-3)
    assert "do not vary: same" in printed
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match="error: --response must be one of Price, a"):
        run("best_subset.py", path, "--response", "cost", *options)


def test_sparse_portfolio(run, tmp_path):
    returns = np.random.default_rng(0).normal(0.01, [0.02, 0.03, 0.025, 0.04], (30, 4))
    pd.DataFrame(returns).add_prefix("s").to_csv(path := tmp_path / "r.csv", index_label="week")
    printed = run("sparse_portfolio.py", path, "--most", 2, "--gain", -9)[1]
    covariance = np.cov(100 * returns.T)
    pairs = (covariance[np.ix_(pair, pair)] for pair in itertools.combinations(range(4), 2))
    right = covariance.diagonal().min(), min(1 / np.linalg.inv(pair).sum() for pair in pairs)
    assert best_values(printed) == pytest.approx(np.sqrt(right), rel=1e-3)
    with pytest.raises(SystemExit, match=r"error: The best asset .* Lower --gain"):
        run("sparse_portfolio.py", path, "--gain", 50)
    with pytest.raises(SystemExit, match=r"error: .*missing\.csv"):
        run("sparse_portfolio.py", "--plot", tmp_path / "missing.csv")
