"""A Metropolis walk in the continuous variables, which counts the rows that it violates.

The effect of each direction on the rows is stored in single precision, so a step is one vector
pass. The walk only suggests a state of the binaries; the QP then gives the point.
"""

import math

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._numerics.compiled import inlined_kernel, kernel
from pyomo_stepcvx._search.points.dense.draws import below, uniform

# One step in this many scales `y`, by up to this share. That moves a margin and keeps its plane.
_SCALING, _STRETCH = 8, 0.3
# The stride grows and shrinks by these factors, so that about a quarter of the steps are taken.
_LONGER, _SHORTER = 1.03, 0.99


@kernel
def walk(
    directions: Floats,
    effects: Floats,
    limit: Floats,
    price: Floats,
    y: Floats,
    values: Floats,
    best: Floats,
    tally: Floats,
    random: Ints,
    steps: int,
    heat: float,
) -> None:
    """Sample `|y|² / 2 + price @ (values > limit)` at the temperature `heat`.

    `values` are the rows at `y`, and move with it. `tally` is the stride and the value at `best`.
    """
    stride, square = tally[0], 0.0
    for j in range(len(y)):
        square += y[j] * y[j]
    now = square / 2 + _charges(values, np.float32(1), effects[0], np.float32(0), limit, price)
    for _ in range(steps):
        pick, move = below(random, len(directions)), uniform(random) - 0.5
        direction, effect = directions[pick], effects[pick]
        is_scaling = below(random, _SCALING) == 0
        scale = np.float32(1 + _STRETCH * move if is_scaling else 1)
        length = np.float32(0 if is_scaling else stride * move)
        square = 0.0
        for j in range(len(y)):
            square += (scale * y[j] + length * direction[j]) ** 2
        then = square / 2 + _charges(values, scale, effect, length, limit, price)
        is_taken = then <= now or then <= now - heat * math.log(uniform(random))
        if is_taken:
            now = then
            for j in range(len(y)):
                y[j] = scale * y[j] + length * direction[j]
            for i in range(len(values)):
                values[i] = scale * values[i] + length * effect[i]
            if now < tally[1]:
                tally[1] = now
                for j in range(len(y)):
                    best[j] = y[j]
        if not is_scaling:
            stride *= _LONGER if is_taken else _SHORTER
    tally[0] = stride


@inlined_kernel
def _charges(
    values: Floats,
    scale: np.float32,
    effect: Floats,
    length: np.float32,
    limit: Floats,
    price: Floats,
) -> float:
    total = np.float32(0)
    for i in range(len(values)):
        cost = price[i]
        total += cost if scale * values[i] + length * effect[i] > limit[i] else np.float32(0)
    return float(total)
