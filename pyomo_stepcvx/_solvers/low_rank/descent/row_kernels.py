"""The arithmetic of `row_passes.py` on one chunk of rows, compiled into single sweeps."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import kernel


@kernel
def measure(images: Floats, centres: Floats, damping: float, start: int, out: Floats) -> None:
    for i in range(images.shape[0]):
        square = damping
        for j in range(images.shape[1]):
            square += images[i, j] * images[i, j]
        x, centre = images[i, 0], centres[start + i]
        shifted = max(x + damping * centre, 0.0)
        slope = shifted / square
        out[0, start + i] = x
        out[1, start + i] = square
        out[2, start + i] = slope
        out[3, start + i] = shifted * slope - damping * centre * centre


@kernel
def differentiate(images: Floats, prices: Floats, slopes: Floats, out: Floats) -> None:
    for i in range(images.shape[0]):
        pull = 2 * prices[i] * slopes[i]
        weight = -pull * slopes[i]
        for j in range(images.shape[1]):
            out[i, j] = weight * images[i, j]
        out[i, 0] += pull


def warm_up() -> None:
    images, ones = np.ones((2, 2)), np.ones(2)
    measure(images, ones, 1.0, 0, np.empty((4, 2)))
    differentiate(images, ones, ones, np.empty((2, 2)))
