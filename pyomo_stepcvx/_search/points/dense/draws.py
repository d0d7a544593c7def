"""Random numbers for kernels, from a state that the caller owns, so that a seed repeats."""

import numpy as np

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel


@inlined_kernel
def uniform(state: Ints) -> float:
    """Strictly between 0 and 1, by Marsaglia's xorshift (Journal of Statistical Software 8)."""
    bits = state[0]
    bits ^= bits << np.uint64(13)
    bits ^= bits >> np.uint64(7)
    bits ^= bits << np.uint64(17)
    state[0] = bits
    return (float(bits >> np.uint64(12)) + 0.5) / 2.0**52


@inlined_kernel
def below(state: Ints, count: int) -> int:
    return int(uniform(state) * count)
