"""Each intrinsic, compiled, against the NumPy stand-in that the other tests put in its place."""

import numba
import numpy as np
import pytest
from numba.core.extending import _Intrinsic

from pyomo_stepcvx._tree.kernels import lanes
from pyomo_stepcvx._tree.kernels.records import LANES
from tests.tree.kernels.stand_ins import NUMPY_LANES, fenced


def use_of_each(ops):
    def use(source, at, width, lane, out):
        a, b = ops.load(source, at), ops.load_column(source, at, width)
        c = ops.broadcast(source, at + 2)
        results = (
            a,
            b,
            c,
            ops.repeat(source[0]),
            ops.minus(a, b),
            ops.times(a, b),
            ops.plus_product(a, b, c),
            ops.minus_product(a, b, c),
            ops.above(a, lane),
        )
        for k in range(len(results)):
            ops.store(out, 1 + k * (LANES + 1), results[k])
        return ops.total(b)

    return use


COMPILED = numba.njit(use_of_each(lanes))
IN_NUMPY = use_of_each(type("Lanes", (), NUMPY_LANES))


@pytest.mark.parametrize("lane", range(-2, LANES + 1))
@pytest.mark.parametrize(("at", "width"), [(0, 1), (3, 5), (13, 11)])
def test_the_intrinsics_are_numpy_at_any_offset(at, width, lane):
    # Whole numbers, so that a fused product rounds no differently.
    source = np.random.default_rng(at).integers(-999, 999, at + (LANES - 1) * width + 1) * 1.0
    found, expected = np.full((2, 9 * (LANES + 1)), 0.5)
    total = fenced(COMPILED)(source, at, width, lane, found)
    assert total == IN_NUMPY(source, at, width, lane, expected) == source[at::width].sum()
    np.testing.assert_array_equal(found, expected)


def test_above_clears_lanes_that_hold_nan():
    out = np.zeros(9 * (LANES + 1))
    COMPILED(np.full(LANES, np.nan), 0, 1, 2, out)
    np.testing.assert_array_equal(out[-LANES:], [0.0] * 3 + [np.nan] * (LANES - 3))


def test_every_intrinsic_has_a_stand_in():
    assert set(NUMPY_LANES) == {n for n, f in vars(lanes).items() if isinstance(f, _Intrinsic)}


@pytest.mark.parametrize(("at", "length"), [(0, 9 * (LANES + 1) - 1), (-1, 9 * (LANES + 1))])
def test_the_stand_ins_catch_an_overrun_of_one(at, length):
    with pytest.raises(IndexError):
        IN_NUMPY(np.zeros(LANES), at, 1, 0, np.zeros(length))


def test_the_guard_zones_catch_an_overrun_of_one():
    with pytest.raises(AssertionError, match="write after"):
        fenced(COMPILED)(np.zeros(LANES), 0, 1, 0, np.zeros(9 * (LANES + 1) - 1))
