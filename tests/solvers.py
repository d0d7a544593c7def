"""Marks that skip a test where a solver cannot run, and ways to take parts out of a search."""

import pytest

from pyomo_stepcvx._api.searching import model_search
from pyomo_stepcvx._search.part import PointFinder
from pyomo_stepcvx._search.provers import outside
from pyomo_stepcvx._solvers import pausable
from pyomo_stepcvx._solvers.licences import unavailable


def needs(solver):
    reason = unavailable(solver)
    return pytest.mark.skipif(bool(reason), reason=f"{solver}: {reason}")


def without_tree(monkeypatch):
    monkeypatch.setattr(
        model_search, "PARTS", [p for p in model_search.PARTS if not getattr(p, "checks", 0)]
    )


def without_finders(monkeypatch):
    monkeypatch.setattr(
        model_search, "PARTS", [p for p in model_search.PARTS if not issubclass(p, PointFinder)]
    )


def in_place_of_outside_solvers(monkeypatch, run):
    """For the provers alone: points are still completed by the real ones."""
    monkeypatch.setattr(pausable, "run", run)
    monkeypatch.setattr(outside, "run", run)


def each(*solvers):
    return pytest.mark.parametrize("solver", [pytest.param(s, marks=needs(s)) for s in solvers])
