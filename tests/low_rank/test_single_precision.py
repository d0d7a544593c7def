"""Steps in single precision may steer the engine, but never reach a bound or a point."""

import numpy as np
import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx._solvers.low_rank import low_rank_tolerances as tolerances
from pyomo_stepcvx._solvers.low_rank.descent import row_passes
from pyomo_stepcvx._solvers.low_rank.descent.row_passes import RowPasses
from pyomo_stepcvx.svm import cardinality_model, make_outliers


@pytest.fixture
def switches(monkeypatch):
    """Makes small models use single precision, and lists each change of precision."""
    made, original = [], RowPasses.use_single

    def use_single(self, is_wanted):
        made.append(is_wanted)
        original(self, is_wanted)

    monkeypatch.setattr(row_passes, "_ENTRIES_WORTH_SINGLE", 0)
    monkeypatch.setattr(RowPasses, "use_single", use_single)
    return made


def relaxed(m, engine, **options):
    return sc.relax(m, solver="native", options={"engine": engine, **options})


def model(shift=0.0, **keywords):
    X, y = make_outliers(200, 6, outliers="spread", random_state=0)
    return cardinality_model(X + shift, y, 30, order=1, **keywords)


@pytest.mark.parametrize("keywords", [{}, {"big_m": 20}, {"shift": 1e4}])
def test_the_bound_is_that_of_the_interior_point_method(switches, keywords):
    found, expected = (relaxed(model(**keywords), engine) for engine in ("low_rank", "interior"))
    assert switches == [True, False] and found.status == "optimal" and found.checked
    assert found.bound == pytest.approx(expected.bound, rel=2e-6)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-9])
def test_the_point_meets_its_cones_to_double_precision(switches, tolerance):
    m = model()
    assert relaxed(m, "low_rank", tolerance=tolerance).status == "optimal"
    X, y = make_outliers(200, 6, outliers="spread", random_state=0)
    rows, matrix = np.c_[np.ones(200), -y, -y[:, None] * X], m.lift.matrix
    needs = (rows @ matrix[0]).clip(0) ** 2 / np.einsum("ij,jk,ik->i", rows, matrix, rows)
    assert switches == [True, False]
    assert [z.value for z in m.miss.z.values()] == pytest.approx(needs, abs=1e-11)


@pytest.mark.parametrize("trusted", [False, True])
def test_rows_that_single_precision_spoils_are_solved_in_double(switches, monkeypatch, trusted):
    expected, original = relaxed(model(), "interior").bound, RowPasses.use_single

    def spoil(self, is_wanted):
        original(self, is_wanted)
        if is_wanted:
            self._single[:] = self._single.astype(np.float16)

    monkeypatch.setattr(RowPasses, "use_single", spoil)
    if trusted:
        monkeypatch.setattr(tolerances, "SINGLE_MARGIN", 0)
    assert relaxed(model(), "low_rank").bound == pytest.approx(expected, rel=2e-6)
    assert switches == [True, False]


def test_only_the_rough_gram_matrix_is_rounded():
    rng = np.random.default_rng(0)
    factor, weights = rng.normal(size=(9000, 32)), rng.random(9000)
    passes, expected = RowPasses(factor, None), (factor.T * weights) @ factor
    passes.use_single(True)
    exact, rough = (np.abs(g(weights) - expected).max() for g in (passes.gram, passes.rough_gram))
    assert exact < 1e-13 * expected.max() < rough < 1e-5 * expected.max()
