"""Every pass over the rows, in chunks that fit the cache and are shared among threads.

The chunks' results are added in a fixed order, so the number of threads changes no digit.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._numerics.compiled import Kernels

_KERNELS = Kernels(f"{__package__}.row_kernels")
_CHUNK_ENTRIES = 2**16
_LEAST_CHUNK = 1024
_TASKS = 16
_WORTH_LOADING = 2**23
"""Numba takes a moment to load, which fewer entries than this would not win back."""
_SPARSE_PRODUCTS = 0.05
"""Above this density, a chunk's Gram matrix is quicker from a dense copy."""

Part = TypeVar("Part")


class RowPasses:
    """Products with a dense or sparse `factor`. `images` holds the last `factor @ root`."""

    def __init__(self, factor: Any, pool: Executor | None) -> None:
        self.count, self._size = factor.shape
        self._pool, self._is_sparse = pool, sp.issparse(factor)
        entries = factor.nnz if self._is_sparse else factor.size
        # A sparse chunk's gradient is as large as a dense one's, so it must have as many entries.
        length = max(_CHUNK_ENTRIES, _LEAST_CHUNK * self._size) * self.count // max(entries, 1)
        chunks = [
            (at, factor if length >= self.count else _view(factor, at))
            for at in (slice(start, start + length) for start in range(0, self.count, length))
        ]
        stride = -(-len(chunks) // _TASKS)
        self._tasks = [chunks[start : start + stride] for start in range(0, len(chunks), stride)]
        self._wants_kernels = entries >= _WORTH_LOADING
        self._compiled: Any = None
        self.images, self.measured = np.empty((self.count, 0)), 0
        if self._wants_kernels:
            _KERNELS.start()
        self.look_for_kernels()

    def look_for_kernels(self) -> None:
        """Change from NumPy to the compiled loops, if they have become ready."""
        if self._wants_kernels and self._compiled is None and _KERNELS.ready():
            self._compiled = _KERNELS.module

    def measure(self, root: Floats, centres: Floats, damping: float) -> Floats:
        """Each row's `x`, `X + damping`, slope and need, as `merit.py` defines them."""
        if self.images.shape[1] != root.shape[1]:
            del self.images  # The two would not fit side by side.
            self.images = np.empty((self.count, root.shape[1]))
        self.measured += 1
        out = np.empty((4, self.count))
        sweep = self._compiled.measure if self._compiled else _measure

        def on_chunk(at: slice, rows: Any) -> float:
            images = self.images[at]
            if self._is_sparse:
                images[:] = rows @ root
            else:
                np.dot(rows, root, out=images)
            sweep(images, centres, damping, at.start, out)
            return 0.0

        self._total(on_chunk)
        return out

    def gradient(self, prices: Floats, slopes: Floats, on_x: Floats | None) -> Floats:
        """That of `prices'needs + on_x'x` with respect to the root that was last measured."""
        sweep = self._compiled.differentiate if self._compiled else _differentiate

        def on_chunk(at: slice, rows: Any) -> Floats:
            images = self.images[at]
            pulls = np.empty(images.shape)
            sweep(images, prices[at], slopes[at], pulls)
            if on_x is not None:
                pulls[:, 0] += on_x[at]
            return rows.T @ pulls

        return self._total(on_chunk)

    def spreads(self) -> Floats:
        """Each row's `X - x²` at the root that was last measured."""
        return np.einsum("ij,ij->i", self.images[:, 1:], self.images[:, 1:])

    def with_images(self, weights: Floats) -> Floats:
        """`factor' diag(weights) images`."""
        return self._total(lambda at, rows: rows.T @ (weights[at, None] * self.images[at]))

    def image_gram(self, weights: Floats) -> Floats:
        """`images' diag(weights) images`."""
        return self._total(lambda at, _: (self.images[at].T * weights[at]) @ self.images[at])

    def gram(self, weights: Floats) -> Floats:
        """`factor' diag(weights) factor`, for nonnegative weights."""

        def on_chunk(at: slice, rows: Any) -> Floats:
            used = np.flatnonzero(weights[at])
            roots = np.sqrt(weights[at][used])[:, None]
            if self._is_sparse and rows.nnz < _SPARSE_PRODUCTS * rows.shape[0] * self._size:
                scaled = sp.csr_array(rows[used] * roots)
                return (scaled.T @ scaled).toarray()
            scaled = rows[used].toarray() if self._is_sparse else rows.take(used, axis=0)
            scaled *= roots
            return scaled.T @ scaled

        return self._total(on_chunk)

    def combination(self, weights: Floats) -> Floats:
        """`factor' weights`."""
        return self._total(lambda at, rows: weights[at] @ rows)

    def squares(self, weights: Floats) -> Floats:
        """The squared length of each row, with these weights on its entries."""
        out = np.empty(self.count)

        def on_chunk(at: slice, rows: Any) -> float:
            out[at] = (rows * rows) @ weights
            return 0.0

        self._total(on_chunk)
        return out

    def _total(self, on_chunk: Callable[[slice, Any], Part]) -> Part:
        def run(chunks: list[tuple[slice, Any]]) -> Any:
            total: Any = on_chunk(*chunks[0])
            for chunk in chunks[1:]:
                total += on_chunk(*chunk)
            return total

        if len(self._tasks) == 1:
            return run(self._tasks[0])
        parts = (self._pool.map if self._pool else map)(run, self._tasks)
        total = next(parts)
        for part in parts:
            total += part
        return total


def _view(factor: Any, at: slice) -> Any:
    """Rows of `factor` that share its memory."""
    if not sp.issparse(factor):
        return factor[at]
    starts = factor.indptr[at.start : at.stop + 1]
    entries = slice(starts[0], starts[-1])
    parts = (factor.data[entries], factor.indices[entries], starts - starts[0])
    return sp.csr_array(parts, (len(starts) - 1, factor.shape[1]))


def _measure(images: Floats, centres: Floats, damping: float, start: int, out: Floats) -> None:
    at = slice(start, start + len(images))
    x, square, slope, need = out[:, at]
    x[:] = images[:, 0]
    np.einsum("ij,ij->i", images, images, out=square)
    square += damping
    shift = damping * centres[at]
    shifted = np.maximum(x + shift, 0)
    np.divide(shifted, square, out=slope)
    np.subtract(shifted * slope, shift * centres[at], out=need)


def _differentiate(images: Floats, prices: Floats, slopes: Floats, out: Floats) -> None:
    pulls = 2 * prices * slopes
    np.multiply(images, (-pulls * slopes)[:, None], out=out)
    out[:, 0] += pulls
