"""Executors that are slow, silent or of another kind. Time here is a number that the test sets."""

import itertools
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import pytest

import pyomo_stepcvx as sc
from pyomo_stepcvx._tree import workers as module
from pyomo_stepcvx._tree.workers import Workers
from tests.models import build, enumerated_optimum, random_instance

CASE = random_instance(3, rows=6, budget=2)
PATIENCE = module._LEAST_PATIENCE


class Silent(Executor):
    def __init__(self):
        self.futures = []

    def submit(self, *_):
        self.futures.append(Future())
        return self.futures[-1]


@pytest.fixture
def time(monkeypatch):
    fake = SimpleNamespace(now=0.0)
    fake.monotonic = lambda: fake.now
    monkeypatch.setattr(module, "time", fake)
    return fake


def solved_with(executor):
    result = sc.solve(build(CASE), solver="native", executor=executor, threads=1)
    assert result.objective == pytest.approx(enumerated_optimum(CASE), rel=1e-4)
    assert (result.status, result.checked) == ("optimal", True)
    return result


def test_the_search_goes_on_without_a_silent_executor(time):
    time.monotonic = itertools.count().__next__
    result = solved_with(executor := Silent())
    assert result.notes == ("The executor did not answer, so the search went on here.",)
    assert executor.futures and all(future.cancelled() for future in executor.futures)


def test_an_executor_that_was_slow_to_start_is_used_again_and_given_longer(time):
    workers = Workers(1, executor := Silent())
    workers.submit("first")
    time.now = PATIENCE
    assert workers.collect() == [] and workers.is_remote
    time.now += 1
    assert workers.collect() == [("first", None)] and not workers.is_remote
    executor.futures[0].set_result("late")
    assert workers.collect() == [] and workers.is_remote and not workers.notes
    workers.submit("second")
    time.now += 2 * PATIENCE
    assert workers.collect() == [] and workers.running == ["second"]


def test_one_packet_that_never_ends_is_taken_back_while_others_do(time):
    workers = Workers(1, executor := Silent())
    workers.submit("stuck")
    time.now = PATIENCE + 1
    workers.submit("quick")
    executor.futures[1].set_result("found")
    assert workers.collect() == [("quick", "found"), ("stuck", None)] and workers.is_remote


def test_futures_of_another_kind_count_as_failures():
    result = solved_with(SimpleNamespace(submit=lambda *_: object()))
    assert "must return a concurrent.futures.Future" in result.notes[0]


@pytest.mark.parametrize("given", ["tcp://scheduler", Silent])
def test_what_is_no_executor_is_refused(given):
    with pytest.raises(sc.ModelError, match="Executor or a Dask Client"):
        sc.solve(build(CASE), executor=given)


def test_a_dask_client_is_taken_and_may_be_closed_midway(time, monkeypatch):
    distributed = pytest.importorskip("distributed")
    here = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, **here) as client:
        assert solved_with(client).notes == ()

    def close_and_collect(workers, collect=Workers.collect):
        client.close()
        time.now += PATIENCE
        return collect(workers)

    monkeypatch.setattr(Workers, "collect", close_and_collect)
    with distributed.Client(n_workers=0, **here) as client:
        assert "so the search went on here" in solved_with(client).notes[0]
