"""The cell kernels' own source, run by Python on lanes that check every index."""

import numpy as np

from pyomo_stepcvx._cells import kernels, polyhedra
from pyomo_stepcvx._tree.kernels.records import LANES
from tests.kernel_copies import modules_of, rebuilt
from tests.tree.kernels.stand_ins import NUMPY_LANES


class _Value(np.ndarray):
    """Lanes are values, so `+=` changes no other name for them."""

    __iadd__ = np.ndarray.__add__


def _move(array, source, target):
    array[target] = array[source]


NUMPY_ALGEBRA = {
    "absolute": np.abs,
    "root": np.sqrt,
    "if_above": lambda first, second, then, otherwise: np.where(first > second, then, otherwise),
    "larger": lambda first, second: np.where(first > second, first, second),
    "smaller": lambda first, second: np.where(first < second, first, second),
    "positive_bits": lambda value: int((value > 0) @ 2 ** np.arange(len(value))),
    "move": _move,
    "trailing_zeros": lambda bits: (bits & -bits).bit_length() - 1,
}
_VALUES = {
    "repeat": lambda x: np.full(LANES, x).view(_Value),
    "total": lambda value: np.asarray(value).sum(),
}

INTERPRETED = rebuilt(modules_of(kernels, polyhedra), NUMPY_LANES | NUMPY_ALGEBRA | _VALUES)
