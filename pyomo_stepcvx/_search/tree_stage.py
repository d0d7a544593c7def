"""The stage of `solve` that runs our own tree."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from pyomo_stepcvx import _tree
from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.solution import Status
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._numerics.gap import resolution
from pyomo_stepcvx._search.stages import QUICK, THOROUGH, Effort, Settled, Stages

# The tree aims a little inside the gap, so that rounding cannot leave it just open.
_AIM = 0.99
# A tree that has done less than this by half time will not finish.
_HOPELESS = 0.1
# After so many multiplications, about 2 s and 60 s of one core, the lift is rounded for points.
_ROUNDINGS = ((2e10, QUICK), (6e11, THOROUGH))


def grow_tree(
    stages: Stages,
    threads: int | None,
    executor: Executor | None,
    find_points: Callable[[Effort], object],
    at_half_time: Callable[[], object],
) -> None:
    """The tree waits while either call runs, and then takes up any better point.

    `at_half_time` runs once, if the time limit looks out of the tree's reach.
    """
    record, half_time = stages.record, stages.time_left / 2
    pending, settled = [at_half_time], []

    def verify(point: Floats) -> float | None:
        value = record.offer_point(point)
        return stages.verify(point) if value is None else value

    def settles(stage: Callable[..., object], *arguments: object) -> bool:
        try:
            stage(*arguments)
        except Settled as outcome:
            settled.append(outcome)
        return bool(settled)

    def progress(now: _tree.TreeProgress) -> bool:
        stages.log("tree", now.incumbent, now.bound, (now.nodes, now.open_nodes, now.share_done))
        is_hopeless = stages.time_left < half_time and now.share_done < _HOPELESS
        return (bool(pending) and is_hopeless and settles(pending.pop())) or record.is_closed

    stages.check()
    solution = _tree.search(
        stages.program,
        gap=_AIM * record.gap,
        absolute_gap=_AIM * resolution(abs(stages.program.objective.constant)),
        seed=stages.options.seed,
        threads=threads,
        executor=executor,
        clock=Clock(stages.time_left),
        best_known=lambda: record.point,
        interludes=[(work, partial(settles, find_points, effort)) for work, effort in _ROUNDINGS],
        verify=verify,
        progress=progress,
    )
    if solution.status is Status.UNBOUNDED:
        record.credit(solution)
        raise Settled(solution.status)
    stages.conclude(replace(solution, point=None), "tree")
    if settled:
        raise settled[0]
    if solution.status is Status.TIME_LIMIT:
        raise Settled(solution.status)
