"""What solvers write past their own switches for output."""

import os
import sys

import clarabel
import pyscipopt
import pytest

from pyomo_stepcvx._solvers.quiet import quietly
from tests.backends.models import random_program
from tests.backends.solvers import need, solve

PANIC = b"\nthread '<unnamed>' panicked at src/psd.rs:4:5:\nEigval error\nnote: run with `X=1`\n"


class PanicException(BaseException):
    """As PyO3 names it."""


def test_soplex_warns_only_with_tee(capfd):
    p, settings = (
        random_program(0, "linear"),
        {"numerics/feastol": 1e-13, "presolving/maxrounds": 0},
    )
    solve(p, "scip", settings=settings, tee=True)
    if "Cannot set feasibility tolerance" not in capfd.readouterr().err:
        pytest.skip("this SoPlex has GMP")
    solve(p, "scip", settings=settings)
    assert capfd.readouterr() == ("", "")


def test_scips_errors_are_dropped(capfd):
    def provoke():
        with pytest.raises(ValueError):
            pyscipopt.Model().setParam("limits/nodes", -5)

    provoke()
    assert "ERROR" in "".join(capfd.readouterr())
    with quietly(tee=False):
        provoke()
    assert capfd.readouterr() == ("", "")


def test_other_output_is_passed_on(capfd):
    stream = sys.stderr
    with quietly(tee=False):
        os.write(2, b"from C\n" + PANIC)
        with quietly(tee=False):
            print("ERROR: from Python", file=sys.stderr)
    os.write(2, b"afterwards\n")
    assert sys.stderr is stream
    assert capfd.readouterr().err == "from C\nERROR: from Python\nafterwards\n"


def test_a_panic_in_clarabel_is_a_quiet_failure(monkeypatch, capfd):
    def panic(*_):
        os.write(2, PANIC)
        raise PanicException("Eigval error")

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    solution = solve(random_program(0), "clarabel")
    assert (solution.status, solution.point) == ("failed", None)
    assert "panic: Eigval error" in solution.notes[0]
    need("gurobi")
    assert solve(random_program(0), "auto").status == "optimal"
    assert capfd.readouterr() == ("", "")
