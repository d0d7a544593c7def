"""Marks that skip a test where a solver is missing or has no licence."""

import pytest

from pyomo_stepcvx import _tree
from pyomo_stepcvx._solvers.licences import unavailable


def needs(solver):
    reason = unavailable(solver)
    return pytest.mark.skipif(bool(reason), reason=f"{solver}: {reason}")


def without_tree(monkeypatch):
    monkeypatch.setattr(_tree, "refusal", lambda program: "this test says so")


def each(*solvers):
    return pytest.mark.parametrize("solver", [pytest.param(s, marks=needs(s)) for s in solvers])
