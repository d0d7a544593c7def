"""The kernels' own source, run in ways that check every index.

Numba's bounds checking does not see into `lanes`, so each way brings lanes that check for it.
"""

import math
from types import SimpleNamespace

import numba
import numpy as np

from pyomo_stepcvx._tree import kernels
from pyomo_stepcvx._tree.kernels import lanes
from pyomo_stepcvx._tree.kernels.records import LANES
from tests.kernel_copies import modules_of, rebuilt

MODULES = modules_of(kernels)


def _within(array, first, last):
    if first < 0 or last >= len(array):
        raise IndexError("A lane is outside its array.")


def _load(array, at):
    return _load_column(array, at, 1)


def _load_column(array, at, width):
    _within(array, at, at + (LANES - 1) * width)
    return array[at : at + LANES * width : width].copy()


def _store(array, at, value):
    _within(array, at, at + LANES - 1)
    array[at : at + LANES] = value


def _repeat(number):
    return np.full(LANES, number)


def _broadcast(array, at):
    _within(array, at, at)
    return array[at : at + 1].repeat(LANES)


NUMPY_LANES = {
    "load": _load,
    "load_column": _load_column,
    "store": _store,
    "repeat": _repeat,
    "broadcast": _broadcast,
    "minus": np.subtract,
    "times": np.multiply,
    "plus_product": lambda start, first, second: start + first * second,
    "minus_product": lambda start, first, second: start - first * second,
    "total": np.sum,
    "above": lambda value, lane: np.where(np.arange(LANES) > lane, value, 0.0),
}

_checked = numba.njit(boundscheck=True, error_model="numpy")
_jit_within = _checked(_within)


@_checked
def _jit_load(array, at):
    _jit_within(array, at, at + LANES - 1)
    return lanes.load(array, at)


@_checked
def _jit_load_column(array, at, width):
    _jit_within(array, at, at + (LANES - 1) * width)
    return lanes.load_column(array, at, width)


@_checked
def _jit_store(array, at, value):
    _jit_within(array, at, at + LANES - 1)
    lanes.store(array, at, value)


@_checked
def _jit_broadcast(array, at):
    _jit_within(array, at, at)
    return lanes.broadcast(array, at)


# As in compiled code, the root of a negative number is NaN, and no error.
_MATH = SimpleNamespace(**{**vars(math), "sqrt": np.sqrt, "log": np.log})

INTERPRETED = rebuilt(MODULES, {**NUMPY_LANES, "math": _MATH})
BOUNDS_CHECKED = rebuilt(
    MODULES,
    {
        "load": _jit_load,
        "load_column": _jit_load_column,
        "store": _jit_store,
        "broadcast": _jit_broadcast,
    },
    _checked,
)


def callable_from_python(kernel):
    """An inner kernel or an intrinsic as it is shipped, behind a wrapper."""
    return numba.njit(lambda *arguments: kernel(*arguments))


def fenced(function):
    """`function`, with each array moved between guard zones that it must leave as they are.

    The zones read as NaN, or as a huge index, so a stray read spoils the answer too.
    """

    def call(*arguments):
        moved = []

        def fence(value):
            if isinstance(value, tuple):
                # A node's fields are views of its first, so they stay where they are.
                return value if hasattr(value, "vector") else type(value)(*map(fence, value))
            if not isinstance(value, np.ndarray):
                return value
            zone = np.frombuffer(np.full(512, 0x7FF8_1234_5678_9ABC).tobytes(), np.uint8)
            memory = np.concatenate([zone, np.frombuffer(value.tobytes(), np.uint8), zone])
            inside = memory[len(zone) : -len(zone)].view(value.dtype).reshape(value.shape)
            moved.append((value, inside, memory, zone))
            return inside

        result = function(*map(fence, arguments))
        for value, inside, memory, zone in moved:
            assert (memory[: len(zone)] == zone).all(), "A write before an array."
            assert (memory[-len(zone) :] == zone).all(), "A write after an array."
            value[...] = inside
        return result

    return call
