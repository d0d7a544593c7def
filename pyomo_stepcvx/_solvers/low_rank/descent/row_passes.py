"""Every pass over the rows, in chunks that fit the cache and are shared among threads.

The chunks' results are added in a fixed order, so the number of threads changes no digit.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_stepcvx._model.functions import Floats

_CHUNK_ENTRIES = 2**18
_LEAST_CHUNK = 1024
_TASKS = 16
_MOSTLY = 0.8
"""With this share of a chunk's rows in use, picking them out costs more than it saves."""
_SPARSE_PRODUCTS = 0.05
"""Above this density, a chunk's Gram matrix is quicker from a dense copy."""
_ENTRIES_WORTH_SINGLE = 2**19

Part = TypeVar("Part")


class RowPasses:
    """Products with a dense or sparse `factor`.

    Attributes:
        images: `(factor @ root).T` for the root that was last measured. With the long axis last,
            NumPy's loops are as quick as compiled ones.
        spreads: Each row's `X - x²` there.
    """

    def __init__(self, factor: Any, pool: Executor | None) -> None:
        self.count, self._size = factor.shape
        self._factor, self._pool, self._is_sparse = factor, pool, sp.issparse(factor)
        self._single: NDArray[np.float32] | None = None
        entries = factor.nnz if self._is_sparse else factor.size
        # A sparse chunk's gradient is as large as a dense one's, so it must have as many entries.
        length = max(_CHUNK_ENTRIES, _LEAST_CHUNK * self._size) * self.count // max(entries, 1)
        chunks = [
            (at, factor if length >= self.count else _view(factor, at))
            for at in (slice(start, start + length) for start in range(0, self.count, length))
        ]
        stride = -(-len(chunks) // _TASKS)
        self._tasks = [chunks[start : start + stride] for start in range(0, len(chunks), stride)]
        self._root, self.images = np.empty(0), np.empty((0, self.count))
        self.spreads, self.measured = np.empty(self.count), 0

    @property
    def is_worth_single(self) -> bool:
        """Whether dense products are most of a step, so that single precision halves its time."""
        return not self._is_sparse and self._factor.size >= _ENTRIES_WORTH_SINGLE

    @property
    def is_single(self) -> bool:
        return self._single is not None

    def use_single(self, is_wanted: bool) -> None:
        """Set the precision of the passes that only steer: `measure`, `gradient`, `rough_gram`."""
        self._root, self.images = np.empty(0), np.empty((0, self.count))
        self._single = self._factor.astype(np.float32) if is_wanted else None

    def measure(self, root: Floats, centres: Floats, damping: float) -> Floats:
        """Each row's `x`, `X + damping`, slope and need, as `merit.py` defines them."""
        columns = root.T.astype(np.float32) if self.is_single else root.T
        if len(self.images) != len(columns):
            del self.images  # The two would not fit side by side.
            self.images = np.empty((len(columns), self.count), columns.dtype)
        has_moved, self._root = root is not self._root, root
        self.measured += 1
        out = np.empty((4, self.count))

        def on_chunk(at: slice, rows: Any) -> float:
            images, spreads = self.images[:, at], self.spreads[at]
            if has_moved:
                if self._is_sparse:
                    images[:] = (rows @ root).T
                else:
                    np.matmul(columns, rows.T, out=images)
                spreads[:] = np.einsum("ij,ij->j", images[1:], images[1:])
            x, square, slope, need = out[:, at]
            x[:] = images[0]
            np.add(x * x + damping, spreads, out=square)
            shift = damping * centres[at]
            shifted = np.maximum(x + shift, 0)
            np.divide(shifted, square, out=slope)
            np.subtract(shifted * slope, shift * centres[at], out=need)
            return 0.0

        self._total(self._steering(on_chunk))
        return out

    def gradient(self, prices: Floats, slopes: Floats, on_x: Floats | None) -> Floats:
        """That of `prices'needs + on_x'x` with respect to the root that was last measured."""

        def on_chunk(at: slice, rows: Any) -> Floats:
            pull = prices[at] * slopes[at]
            pulls = self.images[:, at] * (pull * slopes[at]).astype(rows.dtype, copy=False)
            pulls[0] -= pull if on_x is None else pull + on_x[at] / 2
            return np.asarray(pulls @ rows, float)

        return np.multiply(self._total(self._steering(on_chunk)).T, -2, order="C")

    def gram(self, weights: Floats) -> Floats:
        """`factor' diag(weights) factor`, for nonnegative weights."""
        return self._total(lambda at, rows: _gram(rows, weights[at]))

    def rough_gram(self, weights: Floats) -> Floats:
        """The same, in the precision of the steps."""
        return self._total(self._steering(lambda at, rows: _gram(rows, weights[at])))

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

    def _steering(self, on_chunk: Callable[[slice, Any], Part]) -> Callable[[slice, Any], Part]:
        single = self._single
        return on_chunk if single is None else lambda at, _: on_chunk(at, single[at])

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


def _gram(rows: Any, weights: Floats) -> Floats:
    is_sparse, (count, size) = sp.issparse(rows), rows.shape
    if not is_sparse and np.count_nonzero(weights) > _MOSTLY * count:
        scaled = rows * np.sqrt(weights, dtype=rows.dtype)[:, None]
        return np.asarray(scaled.T @ scaled, float)
    used = np.flatnonzero(weights)
    roots = np.sqrt(weights[used], dtype=rows.dtype)[:, None]
    if is_sparse and rows.nnz < _SPARSE_PRODUCTS * count * size:
        scaled = sp.csr_array(rows[used] * roots)
        return (scaled.T @ scaled).toarray()
    scaled = rows[used].toarray() if is_sparse else rows.take(used, axis=0)
    scaled *= roots
    return np.asarray(scaled.T @ scaled, float)


def _view(factor: Any, at: slice) -> Any:
    """Rows of `factor` that share its memory."""
    if not sp.issparse(factor):
        return factor[at]
    starts = factor.indptr[at.start : at.stop + 1]
    entries = slice(starts[0], starts[-1])
    parts = (factor.data[entries], factor.indices[entries], starts - starts[0])
    return sp.csr_array(parts, (len(starts) - 1, factor.shape[1]))
