"""Branch and bound on the order-1 lift, on arrays. See `docs/tree.md`.

Importing this package does not import Numba.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor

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
    start: Floats | None,
    verify: Verify,
    progress: Callable[[TreeProgress], bool] | None,
    node_limit: int | None = None,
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
        start: A feasible point, if one is known. It is verified like any other.
        verify: The objective of a point that it accepts, or `None`. It is called on this thread,
            and only for points that seem to improve.
        progress: Called a few times a second. Returning true ends the search as the clock would.
        node_limit: Likewise ends the search after about this many nodes.

    Returns:
        The last point that `verify` accepted as better, and a checked bound. At a limit, the status
        is the clock's `stop_status`, with or without a point.
    """
    incumbent = TreeIncumbent(program, verify, gap, absolute_gap)
    workers = Workers(threads, executor)
    try:
        with clock.deferring_interrupts():
            if start is not None:
                incumbent.offer(start)
            tree = BranchAndBound(program, incumbent, workers, clock, seed)
            limit = math.inf if node_limit is None else node_limit
            return tree.run(progress or (lambda _: False), limit)
    finally:
        workers.close()
