"""The estimators' direct route to the low-rank engine, against the route through a model."""

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_stepcvx._solvers.low_rank import multiplier_method
from pyomo_stepcvx.svm import _planes, make_outliers
from pyomo_stepcvx.svm._planes import budget_path, penalized_plane
from pyomo_stepcvx.svm._points import Points
from pyomo_stepcvx.svm._shortcuts import many_points
from pyomo_stepcvx.svm._shortcuts.many_points import PointLift


def weighted_points(units=1.0):
    X, y = make_outliers(300, 6, outliers="clustered", random_state=0)
    return Points(X * units, y, np.random.default_rng(0).uniform(0.5, 2, 300))


def planes(points):
    priced = [penalized_plane(points, penalty, 1, "auto", None) for penalty in (0.01, 100.0)]
    return [*budget_path(points, [30, 33, 36, 90], 1, "auto", None), *priced]


@pytest.mark.parametrize("units", [1.0, np.geomspace(0.01, 1000, 6)])
def test_the_planes_are_those_of_the_model(monkeypatch, units):
    expected = planes(points := weighted_points(units))
    monkeypatch.setattr(many_points, "_LEAST_POINTS", 0)
    monkeypatch.delattr(_planes, "ParametricRelaxation")
    for plane, peer in zip(planes(points), expected, strict=True):
        result = plane.result
        assert (result.status, result.solver, result.checked) == ("optimal", "native", True)
        assert result.bound <= peer.result.objective * (1 + 1e-6)
        assert result.bound == pytest.approx(peer.result.bound, rel=3e-6)
        assert result.objective == pytest.approx(peer.result.objective, rel=3e-6)
        assert plane.penalty == pytest.approx(peer.penalty, rel=3e-3)
        for ours, theirs in ((plane.w, peer.w), (plane.z, peer.z), (plane.d, peer.d)):
            assert ours == pytest.approx(theirs, abs=5e-3 * np.abs(theirs).max())


def test_the_model_takes_what_the_engine_cannot(monkeypatch):
    (expected,) = budget_path(points := weighted_points(), [30], 1, "auto", None)
    monkeypatch.setattr(many_points, "_LEAST_POINTS", 0)
    assert next(budget_path(points, [0], 1, "auto", None)).result.status == "infeasible"
    monkeypatch.setattr(multiplier_method, "line_search", lambda *_: None)
    (plane,) = budget_path(points, [30], 1, "auto", None)
    assert plane.result.bound == pytest.approx(expected.result.bound, rel=1e-5)


def test_no_time_gives_no_plane(monkeypatch):
    monkeypatch.setattr(many_points, "_LEAST_POINTS", 0)
    (plane,) = budget_path(weighted_points(), [30], 1, "auto", 0)
    assert plane.result.status == "time_limit" and plane.w is None


def test_other_solvers_sparse_points_and_overflowing_ones_get_a_model(monkeypatch):
    monkeypatch.setattr(many_points, "_LEAST_POINTS", 0)
    points = weighted_points()
    assert next(budget_path(points, [30], 1, "clarabel", None)).result.solver == "clarabel"
    assert PointLift.of(points, None) is not None
    for X in (sp.csr_array(points.X), 1e200 * points.X):
        assert PointLift.of(Points(X, points.y, points.weight), None) is None
