"""One seed's calls of the product, each with its verdict."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

import pyomo_stepcvx as sc
from benchmarks.soundness.generator import drawn
from benchmarks.soundness.instance import written
from benchmarks.soundness.judge import VERDICTS, fault
from pyomo_stepcvx._solvers.licences import unavailable

SECONDS = 10.0
RELAXED_SHARE, OUTSIDE_SHARE = 0.2, 0.1


@dataclass
class Trial:
    """`verdict` is "right", "unsolved", "refused", "raised", or "wrong" with a `fault`."""

    seed: int
    call: str
    traits: list[str]
    verdict: str
    fault: str | None
    checked: bool
    seconds: float
    optimum: float
    answer: str

    def __str__(self):
        evidence = ", checked" if self.checked else ", unchecked"
        what = f"WRONG ({self.fault}{evidence})" if self.fault else self.verdict
        return (
            f"Seed {self.seed}, {self.call}: {what} [{', '.join(self.traits)}]. "
            f"The optimum is {self.optimum:.9g}; got {self.answer}"
        )


def calls(seed):
    """Every seed is solved with the defaults. Some are also relaxed, or given to another solver."""
    rng = np.random.default_rng([seed, 2**31])
    chosen = [(sc.solve, {})]
    if rng.random() < RELAXED_SHARE:
        order = int(rng.integers(3))
        solver = str(rng.choice(["native" if order else "auto", "clarabel"]))
        chosen.append((sc.relax, {"solver": solver, "order": order}))
    if rng.random() < OUTSIDE_SHARE:
        solver = str(rng.choice(["gurobi", "scip"]))
        chosen += [] if unavailable(solver) else [(sc.solve, {"solver": solver})]
    return chosen


def trials(seed, seconds=SECONDS, **settings):
    instance, best = drawn(seed)
    return [
        _trial(seed, instance, best, function, own, {"time_limit": seconds, **settings})
        for function, own in calls(seed)
    ]


def _trial(seed, instance, best, function, own, settings):
    model, start = written(instance), time.perf_counter()
    wrong, checked = None, False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sc.ModelWarning)
            result = function(model, threads=1, **own, **settings)
    except Exception as error:
        # A solver that was named may refuse a model. Nothing else may raise.
        refused = own and isinstance(error, sc.SolverError) and "cannot take" in str(error)
        verdict, answer = "refused" if refused else "raised", f"{type(error).__name__}: {error}"
    else:
        relaxed = function is sc.relax
        point = None if relaxed or result.objective is None else _loaded(instance, model)
        wrong, checked = fault(instance, best, result, point, relaxed), bool(result.checked)
        verdict = "wrong" if wrong else "right" if result.status in VERDICTS else "unsolved"
        answer = str(result)
    name = " ".join([function.__name__, *map(str, own.values())])
    seconds, value = time.perf_counter() - start, instance.sense * best.value
    return Trial(seed, name, instance.traits, verdict, wrong, checked, seconds, value, answer)


def _loaded(instance, model):
    """A variable that the model does not use has no value; any within its bounds will do."""
    x = [
        min(max(0.0, own.lower), own.upper) if variable.value is None else float(variable.value)
        for variable, own in zip(model.x.values(), instance.variables, strict=True)
    ]
    return x, [z.value or 0 for z in model.z.values()]
