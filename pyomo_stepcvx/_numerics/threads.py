"""A cap on the threads of the linear algebra libraries."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def at_most(threads: int | None) -> AbstractContextManager[Any]:
    """Lower the number of BLAS threads for a while. It is never raised."""
    if threads is None:
        return nullcontext()
    current = [library.num_threads for library in _blas().lib_controllers]
    if max(current, default=1) <= threads:
        return nullcontext()
    return _blas().limit(limits=min(threads, *current))


def blas_threads() -> int:
    """As many as BLAS may use now."""
    return max((library.num_threads for library in _blas().lib_controllers), default=1)


@cache
def _blas() -> ThreadpoolController:
    """Made once, because finding the libraries takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")
