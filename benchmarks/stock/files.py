"""Models on public data, which is read from a folder:

minlplib/NAME.lp                      MINLPLib's instances, as Pyomo's LP writer puts them
returns/hangseng_weekly_returns.csv   OR-Library's indtrack1, with columns week, index and stocks
"""

import re

import numpy as np
import pyomo.environ as pyo

from benchmarks.stock import finance_and_statistics as statistics

_HEADING = re.compile(r"^(min|max|s\.t\.|bounds|binary|general|end) *$", re.MULTILINE)
_TERM = re.compile(r"^([-+][\d.]\S*) (\S+)(?: (\^ 2)| \* (\S+))?$", re.MULTILINE)


def minlplib(folder, name):
    """Rows must be linear. No solver reads the file, so that this works without Gurobi."""
    _, *pieces = _HEADING.split((folder / "minlplib" / f"{name}.lp").read_text())
    section, m = dict(zip(pieces[::2], pieces[1::2], strict=True)), pyo.ConcreteModel()
    bounds = re.findall(r"(\S+) <= (\S+) <= (\S+)", section["bounds"])
    ends = {column: (float(lower), float(upper)) for lower, column, upper in bounds}
    ends.pop("ONE_VAR_CONSTANT", None)
    m.x = pyo.Var(list(ends), bounds=ends)
    for heading, domain in (("binary", pyo.Binary), ("general", pyo.Integers)):
        for column in section.get(heading, "").split():
            m.x[column].domain = domain
    x = {**m.x, "ONE_VAR_CONSTANT": 1, "": 1}

    def total(text):
        terms = _TERM.findall(text)
        return sum(float(a) * x[i] * x[i if squared else j] for a, i, squared, j in terms)

    m.rows = pyo.ConstraintList()
    for text, sense, side in re.findall(r":\n(.*?)^([<>]?=) (\S+)", section["s.t."], re.M | re.S):
        lower, upper = (None if sense == free else float(side) for free in ("<=", ">="))
        m.rows.add(total(text) == lower if sense == "=" else (lower, total(text), upper))
    goal = "min" if "min" in section else "max"
    linear, _, doubled = section[goal].partition("+ [")
    sense = pyo.minimize if goal == "min" else pyo.maximize
    m.cost = pyo.Objective(expr=total(linear) + total(doubled) / 2, sense=sense)
    return m


def _hang_seng(folder):
    """The weekly returns of the index and of its stocks, in percent."""
    path = folder / "returns" / "hangseng_weekly_returns.csv"
    table = 100 * np.loadtxt(path, delimiter=",", skiprows=1)
    return table[:, 1], table[:, 2:]


def hang_seng_best_return(folder, loss, bad_weeks):
    return statistics.best_return(_hang_seng(folder)[1], loss, bad_weeks)


def hang_seng_tracking(folder, held):
    return statistics.index_tracking(*_hang_seng(folder), held)
