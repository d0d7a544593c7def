"""Branch and bound on the order-1 lift, on arrays. See `docs/tree.md`.

Importing this package does not import Numba.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.solution import Solution
from pyomo_stepcvx._numerics.clock import Clock
from pyomo_stepcvx._tree.branch_and_bound import BranchAndBound, TreeProgress
from pyomo_stepcvx._tree.incumbent import TreeIncumbent, Verify
from pyomo_stepcvx._tree.packets import KERNELS
from pyomo_stepcvx._tree.suitability import preferred, refusal
from pyomo_stepcvx._tree.workers import Workers

__all__ = ["KERNELS", "TreeProgress", "preferred", "refusal", "search"]


def search(
    program: Program,
    *,
    gap: float,
    absolute_gap: float,
    seed: int,
    threads: int | None,
    executor: Executor | None,
    clock: Clock,
    best_known: Callable[[], Floats | None],
    interludes: Sequence[tuple[float, Callable[[], bool]]],
    verify: Verify,
    progress: Callable[[TreeProgress], bool],
) -> Solution:
    """Minimise a scaled program for which `refusal` gives no reason.

    Args:
        program: The program.
        gap: Stop when the bound is within this share of the incumbent's value.
        absolute_gap: Or within this distance of it.
        seed: For the choice of neighbourhoods. With one thread, it repeats the search exactly.
        threads: How many to use, all cores by default; or how many workers the executor has.
        executor: Runs the packets of nodes in place of this process's threads.
        clock: Ends the search, and any wait for the kernels' first compilation.
        best_known: The caller's best point. It is asked for at the start and after each call
            below, and verified like any other.
        interludes: Calls, each made once after so much work, in multiplications. Returning true
            ends the search as the clock would.
        verify: The objective of a point that it accepts, or `None`. It is called on this thread,
            and only for points that seem to improve.
        progress: Called a few times a second. Returning true ends the search too.

    Returns:
        The last point that `verify` accepted as better, and a checked bound. At a limit, the status
        is the clock's `stop_status`, with or without a point.
    """

    # The tree defers Ctrl-C to keep its nodes whole. The caller's code must not wait for that.
    def verified(point: Floats) -> float | None:
        with clock.until_stopped():
            return verify(point)
        return None

    def ends(call: Callable[..., bool], *arguments: object) -> bool:
        with clock.until_stopped():
            return clock.interrupted or call(*arguments)
        return True

    interludes = [(work, partial(ends, call)) for work, call in interludes]
    incumbent = TreeIncumbent(program, verified, gap, absolute_gap)
    workers = Workers(threads, executor)
    try:
        with clock.deferring_interrupts():
            tree = BranchAndBound(program, incumbent, workers, clock, seed)
            return tree.run(best_known, interludes, partial(ends, progress))
    finally:
        workers.close()
