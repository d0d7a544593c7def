"""Seeds, threads, executors, limits and the log."""

import os
import signal
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest

import pyomo_stepcvx as sc
from benchmarks import families
from pyomo_stepcvx._search.record import Record
from pyomo_stepcvx._tree import branch_and_bound
from tests.models import largest_violation
from tests.solvers import without_finders

MEDIUM = families.svm(50, 15, 1.0, 14)
HOPELESS = families.svm(150, 40, 1.0, 45)


@pytest.fixture(scope="module")
def optimum():
    result = sc.solve(MEDIUM.model(), threads=1)
    assert result.status == "optimal"
    return pytest.approx(result.objective, rel=2e-4)


def test_one_thread_repeats_exactly():
    def run():
        result = sc.solve(m := MEDIUM.model(), threads=1, seed=3)
        return result.nodes, result.objective, result.bound, [w.value for w in m.w.values()]

    assert run() == run()


def test_several_threads_reach_the_same_optimum(optimum):
    result = sc.solve(MEDIUM.model(), threads=3)
    assert (result.status, result.objective) == ("optimal", optimum)


def test_any_executor_runs_the_subtrees(optimum):
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    with Counting(2) as executor:
        result = sc.solve(MEDIUM.model(), executor=executor, threads=2)
    assert (result.status, result.objective, result.notes) == ("optimal", optimum, ())
    assert executor.submitted > 5


def test_an_executor_that_keeps_failing_loses_no_node(optimum):
    class Broken(Executor):
        def submit(self, *_):
            raise RuntimeError("no workers")

    result = sc.solve(MEDIUM.model(), executor=Broken(), threads=1)
    assert (result.status, result.objective) == ("optimal", optimum)
    assert "no workers" in result.notes[0]


def test_a_dask_worker_that_is_killed_midway_changes_nothing(optimum, monkeypatch):
    # On a busy machine a worker can take longer to start than we would wait for it.
    monkeypatch.setattr("pyomo_stepcvx._tree.workers._LEAST_PATIENCE", 600.0)
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **settings) as client:
        victim, executor = min(client.run(os.getpid).values()), client.get_executor()
        cutoffs, submit = [], executor.submit

        def submit_and_kill(function, packet):
            future = submit(function, packet)
            cutoffs.append(packet.cutoff)
            if len(cutoffs) == 15:
                os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
            return future

        executor.submit = submit_and_kill
        result = sc.solve(MEDIUM.model(), executor=executor, threads=2, solver="native")
    assert (result.status, result.objective, result.notes) == ("optimal", optimum, ())
    assert len(cutoffs) > 15
    # Later packets carry the incumbent that another worker found.
    assert min(cutoffs[-5:]) < max(cutoffs)


def test_a_time_limit_gives_a_point_a_checked_bound_and_a_log(capsys):
    result = sc.solve(m := HOPELESS.model(), time_limit=1.5, threads=1, order=1, tee=True)
    assert (result.status, result.checked) == ("feasible", True)
    assert 0 < result.bound < result.objective and largest_violation(m) <= 1e-6
    heading, *lines = (
        line.split() for line in capsys.readouterr().out.split("\n\n")[0].splitlines()
    )
    assert heading[2:] == ["incumbent", "bound", "gap", "nodes", "open", "done"]
    assert any(line[1] == "tree" and line[-1].endswith("%") for line in lines)


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    search = branch_and_bound.BranchAndBound
    take_in = search._take_in

    def interrupting(self, packet, findings):
        take_in(self, packet, findings)
        if self._incumbent.point is not None:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(search, "_take_in", interrupting)
    result = sc.solve(m := HOPELESS.model(), threads=2)
    assert result.status == "feasible" and "Interrupted" in result.notes[0]
    assert largest_violation(m) <= 1e-6


def test_ctrl_c_while_a_point_is_checked_keeps_the_nodes(monkeypatch):
    real, offered = Record.offer_point, []

    def press(record, point):
        offered.append(point)
        if len(offered) == 4:
            signal.raise_signal(signal.SIGINT)
            pytest.fail("The work went on.")
        return real(record, point)

    monkeypatch.setattr(Record, "offer_point", press)
    without_finders(monkeypatch)
    result = sc.solve(MEDIUM.model(), threads=1)
    assert "Interrupted" in result.notes[-1] and result.nodes


def test_a_free_intercept_takes_few_iterations_where_only_one_class_is_enforced(monkeypatch):
    """Such a node has a bound only once its multipliers are exactly 0."""
    search, counts = branch_and_bound.BranchAndBound, []
    take_in = search._take_in

    def counting(self, packet, findings):
        counts.append((findings.nodes, findings.state[0]["iterations"]))
        take_in(self, packet, findings)

    monkeypatch.setattr(search, "_take_in", counting)
    model = families.svm(40, 12, 1.0, 10, free_intercept=True).model()
    result = sc.solve(model, solver="native", threads=1)
    nodes, iterations = np.sum(counts, axis=0)
    assert result.status == "optimal" and result.checked and iterations < 6 * nodes
