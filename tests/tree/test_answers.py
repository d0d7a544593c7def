"""The tree's answers, against enumeration and against SCIP."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stepcvx as sc
from benchmarks import families
from benchmarks.tree_enumeration import disagreement
from pyomo_stepcvx._tree import branch_and_bound, open_nodes
from pyomo_stepcvx.svm import ConicSVC, make_outliers
from tests.models import build, enumerated_optimum, largest_violation, random_instance

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stepcvx.ModelWarning")

FAMILIES = {
    "svm": lambda: families.svm(18, 4, 1.0, 5),
    "free intercept": lambda: families.svm(18, 4, 1.0, 5, free_intercept=True),
    "value at risk": lambda: families.value_at_risk(families.market(16, 5), k=5),
    "band": lambda: families.band_fit(12, 3, 4),
    "control": lambda: families.control(10, 3, 3),
    "trimmed squares": lambda: families.trimmed_squares(10, 2, 3),
    "best subset": lambda: families.best_subset(20, 12, 2),
    "cardinality": lambda: families.cardinality_portfolio(8, 30, 3),
}


@settings(max_examples=100)
@given(st.integers(0, 10**5))
def test_random_models_across_the_scope_match_enumeration(seed):
    assert disagreement(seed)[0] is None


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(229, id="multipliers so large that no binary is fractional"),
        pytest.param(307, id="one binary follows another in odd units"),
        pytest.param(3607, id="infeasible only through its disjunctions"),
    ],
)
def test_awkward_models(seed):
    fault, _, solver = disagreement(seed)
    assert (fault, solver) == (None, "native")


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_proved_without_an_outside_solver(name):
    instance = FAMILIES[name]()
    peer = sc.solve(instance.model(), solver="scip", order=0)
    result = sc.solve(m := instance.model(), solver="native")
    assert (result.status, result.solver, result.checked) == ("optimal", "native", True)
    assert result.objective == pytest.approx(peer.objective, rel=2e-4)
    assert largest_violation(m) <= 1e-6


@pytest.mark.parametrize("upper", [2.0, np.inf])
def test_beamlets_that_hardly_reach_an_organ_keep_their_curvature(upper):
    m = replace(families.dose_volume(), upper=upper).model()
    result = sc.solve(m, threads=1, solver="native", methods={"lift": False})
    assert (result.status, result.solver) == ("optimal", "native") and result.nodes < 10_000
    # Gurobi's, on big-M. No upper bound binds.
    assert result.objective == pytest.approx(0.14054, rel=1e-4)


def test_an_infeasible_budget_is_proved_infeasible():
    # Both w >= 1 and w <= -1, four times each, with only three misses allowed.
    instance = families.Instance(np.eye(1), np.resize([1.0, -1.0], (8, 1)), np.ones(8), k=3)
    result = sc.solve(m := instance.model(), solver="native")
    assert (result.status, result.checked, m.w[0].value) == ("infeasible", True, None)


def test_the_bound_rises_and_never_passes_the_optimum(monkeypatch):
    bounds, search = [], branch_and_bound.BranchAndBound
    take_in = search._take_in

    def recording(self, packet, findings):
        take_in(self, packet, findings)
        bounds.append(self.bound)
        values.append(self._incumbent.value)

    values = []
    monkeypatch.setattr(search, "_take_in", recording)
    assert sc.solve(families.svm(40, 12, 1.0, 12).model(), threads=1).status == "optimal"
    assert len(set(bounds)) > 3 and bounds == sorted(bounds)
    assert bounds[-1] <= min(values) < math.inf


def test_with_no_room_for_open_nodes_it_searches_depth_first(monkeypatch):
    instance, counts = families.svm(40, 12, 1.0, 12), []
    expected, add = sc.solve(instance.model(), threads=1), open_nodes.OpenNodes.add

    def counting(self, nodes):
        add(self, nodes)
        counts.append(len(self))

    monkeypatch.setattr(open_nodes, "_MOST_BYTES", 0)
    monkeypatch.setattr(open_nodes.OpenNodes, "add", counting)
    result = sc.solve(instance.model(), threads=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected.objective, 2e-4))
    assert max(counts) < 100 < result.nodes


def test_a_leaf_that_the_kernel_gets_wrong_is_handed_on(monkeypatch):
    case = random_instance(1, rows=6, budget=3)
    point = branch_and_bound.DenseForm.point
    monkeypatch.setattr(
        branch_and_bound.DenseForm, "point", lambda self, w, z: point(self, w * np.nan, z)
    )
    result = sc.solve(build(case), solver="native")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(enumerated_optimum(case), rel=1e-4)


def test_the_exact_classifier_uses_the_tree():
    svc = ConicSVC(k=8, exact=True).fit(*make_outliers(50, 4, random_state=0))
    assert (svc.results_[0].status, svc.results_[0].solver) == ("optimal", "native")
