"""Loops over vectors, which the kernels of several searches inline. They check no length."""

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import inlined_kernel


@inlined_kernel
def dot(first: Floats, second: Floats) -> float:
    """`second` may be the longer."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inlined_kernel
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    """`target` may be the longer."""
    for i in range(len(source)):
        target[i] += factor * source[i]
