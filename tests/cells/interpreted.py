"""The cell kernels' own source, run by Python on lanes that check every index."""

import importlib
import pkgutil
from types import FunctionType, SimpleNamespace

import numpy as np
from numba.extending import is_jitted

from pyomo_stepcvx._cells import kernels, polyhedra
from pyomo_stepcvx._tree.kernels.records import LANES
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


def _interpreted():
    names = [
        f"{package.__name__}.{own.name}"
        for package in (kernels, polyhedra)
        for own in pkgutil.iter_modules(package.__path__)
    ]
    scopes, copies = {name: dict(vars(importlib.import_module(name))) for name in names}, {}
    for scope in scopes.values():
        scope.update(NUMPY_LANES | NUMPY_ALGEBRA, repeat=lambda x: np.full(LANES, x).view(_Value))
        scope["total"] = lambda value: np.asarray(value).sum()
        for name, value in scope.items():
            if is_jitted(value):
                source = value.py_func
                copy = FunctionType(source.__code__, scopes[source.__module__])
                scope[name] = copies.setdefault(name, copy)
    return SimpleNamespace(**copies)


INTERPRETED = _interpreted()
