"""What the native solver takes, how it stops, and what it does with its options."""

from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_stepcvx._model.errors import ModelError, SolverError, TooLargeError
from pyomo_stepcvx._model.functions import Affine
from pyomo_stepcvx._model.program import Cones
from pyomo_stepcvx._numerics import memory
from pyomo_stepcvx._solvers import interior
from pyomo_stepcvx._solvers.interior import method
from pyomo_stepcvx._solvers.options import Options
from tests.backends.test_native import points
from tests.programs import lifted, svm_program

BASE = svm_program(*points(24, 3), k=4)


def before_each_step(monkeypatch, action):
    step = method.plain_step

    def watched(*arguments):
        action()
        return step(*arguments)

    monkeypatch.setattr(method, "plain_step", watched)


def test_refusals():
    program = lifted(BASE)
    cone = Cones(Affine.variables(np.arange(3), program.width), np.array([3]))
    assert interior.refusal(program) is None
    for other, words in [
        (BASE.relaxed(), "no lift"),
        (replace(program, cones=cone), "cones"),
        (replace(program, objective=BASE.objective), "outside the lift"),
        (replace(program, lifts=program.lifts * 2), "share a variable"),
    ]:
        assert words in interior.refusal(other)
        assert not interior.preferred(other)
        with pytest.raises(SolverError, match=words):
            interior.solve(other, Options())


def test_preferred_except_on_tiny_programs():
    assert interior.preferred(lifted(svm_program(*points(100, 30), k=20)))
    assert interior.preferred(lifted(svm_program(*points(1000, 10), k=20)))
    assert not interior.preferred(lifted(svm_program(*points(5, 1), k=2)))


@pytest.mark.parametrize(
    "settings", [{"tol": 1e-3}, {"tolerance": "1"}, {"max_iterations": 0}, {"side": "left"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ModelError, match=repr(next(iter(settings)))):
        interior.solve(lifted(BASE), Options(settings=settings))


@pytest.mark.parametrize("order", [1, 2])
def test_early_stops_give_a_valid_bound_and_no_point(order, monkeypatch):
    program = lifted(BASE, order)
    optimum = interior.solve(program, Options()).objective
    stalled = interior.solve(program, Options(settings={"max_iterations": 5}))
    assert "5 iterations" in stalled.notes[0]
    late = interior.solve(program, Options(time_limit=0))
    steps = iter(range(4 + 3 * order, -1, -1))

    def interrupt():
        if not next(steps):
            raise KeyboardInterrupt

    before_each_step(monkeypatch, interrupt)
    interrupted = interior.solve(program, Options())
    stops = {"failed": stalled, "time_limit": late, "interrupted": interrupted}
    for status, solution in stops.items():
        assert (solution.status, solution.point, solution.matrices) == (status, None, ())
        assert solution.bound <= optimum
    assert interrupted.bound > 0


def test_rough_stops_sooner_and_only_tee_prints(capsys):
    program = lifted(BASE)
    exact = interior.solve(program, Options())
    assert capsys.readouterr() == ("", "")
    interior.solve(program, Options(tee=True))
    log = capsys.readouterr().out
    assert "objective" in log and "optimal" in log
    rough = interior.solve(program, Options(tee=True, rough=True))
    assert len(capsys.readouterr().out) < len(log)
    assert exact.objective * (1 - 1e-3) <= rough.bound <= exact.objective


def test_too_large(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**28)
    with pytest.raises(TooLargeError, match="GB"):
        interior.solve(lifted(svm_program(*points(3000, 150), k=5)), Options())


@pytest.mark.parametrize(("allowed", "asked"), [(1, 2), (2, 1)])
def test_threads_are_lowered_and_never_raised(allowed, asked, monkeypatch):
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    seen = set()
    before_each_step(monkeypatch, lambda: seen.add(threads()))
    monkeypatch.setattr(interior.driver, "_SECONDS_WORTH_THREADS", 0)
    with threadpool_limits(allowed):
        before = threads()
        interior.solve(lifted(BASE), Options(threads=asked, rough=True))
        assert (seen, threads()) == ({1}, before)
