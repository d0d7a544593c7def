"""The curvature `K = G'H G` of the small cones when larger subsets tie the rows together.

`K` is sparse. The *shared* unknowns are the `z`, `x` and `Xᵢᵢ` of rows in larger subsets. The
others are *private*, and fall into small independent blocks `P = L L'`. With `V = L⁻¹ K_ps`,

    K⁻¹ = E'E + B' S⁻¹ B,    E = [L⁻¹, 0],    B = [-V'L⁻¹, I],    S = K_ss - V'V,

and only `S` is dense. The operations are those of `SingleRows`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import blas
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_stepcvx._backends.native.dense import Cholesky
from pyomo_stepcvx._backends.native.packed import Packed
from pyomo_stepcvx._backends.native.scaling import Scaling
from pyomo_stepcvx._backends.native.standard import StandardForm
from pyomo_stepcvx._core.functions import Floats, Ints, entry_rows

_RIDGE = 1e-14


class CoupledRows:
    """`K` for a form with subsets of any size. `factor` must be called at each iterate."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self._map = (form.cone_map @ sp.diags_array(form.movable.astype(float))).tocsr()
        columns, widths = [np.arange(form.orthant.stop)], [np.ones(form.orthant.stop + 1, int)]
        widths[0][0] = 0
        for family in form.families:
            places = family.matrices(np.arange(family.entries.stop))
            by_cone = places.reshape((family.size + 1) ** 2, -1).T
            columns.append(np.tile(by_cone.ravel(), by_cone.shape[1]))
            widths.append(np.full(by_cone.size, by_cone.shape[1]))
        self._cone_pattern = np.concatenate(columns), np.concatenate(widths).cumsum()

    def factor(self, scaling: Scaling, damping: Floats) -> None:
        values = [scaling.orthant.weight]
        for cones in scaling.matrices:
            values.append(np.einsum("ikn,jln->ijnkl", cones.transform, cones.transform).ravel())
        scaled = sp.csr_array((np.concatenate(values), *self._cone_pattern)) @ self._map
        matrix = scaled.T.tocsr() @ scaled
        extra = _RIDGE * matrix.diagonal() + ~self.form.movable
        extra[self.form.free] += damping
        self._matrix = matrix + sp.diags_array(extra, format="csr")

    @cached_property
    def _partition(self) -> tuple[Ints, Ints, list[tuple[int, int]]]:
        """The shared unknowns, the private ones block by block, and the blocks' sizes and counts."""
        form = self.form
        rows = np.unique(np.concatenate([f.members.ravel() for f in form.families[1:]]))
        shared = np.r_[
            rows, form.x.start + rows, form.scalars.start + np.unique(form.indicator[rows])
        ]
        private = np.setdiff1d(np.arange(len(form.cost)), shared)
        cones = sp.csr_array((np.ones(len(self._cone_pattern[0])), *self._cone_pattern))
        touches = cones @ abs(self._map[:, private])
        block = connected_components(touches.T @ touches, directed=False)[1]
        sizes = np.bincount(block)
        private = private[np.lexsort((block, sizes[block]))]
        return shared, private, list(zip(*np.unique(sizes, return_counts=True), strict=True))

    @cached_property
    def _link(self) -> sp.csr_array:
        """`J'`, where `J ξ = F v - t`, without the unknowns that are fixed."""
        form, rows = self.form, np.arange(self.form.border.stop)
        row, scalar = np.nonzero(form.coupling)
        unknowns = np.r_[rows, form.scalars.start + scalar]
        values = np.r_[-np.ones(len(rows)), form.coupling[row, scalar]] * form.movable[unknowns]
        places = (unknowns, np.r_[rows, form.border.start + row])
        return sp.csr_array((values, places), (len(form.cost), len(rows)))

    def add_covariance(self, normal: Floats) -> None:
        """Add `J K⁻¹ J'` to the lower triangle of `normal`, where `J ξ = F v - t`."""
        shared, private, blocks = self._partition
        rows = self._matrix[private]
        self._whiten = _inverse_factor(rows[:, private], blocks)
        self._reach = self._whiten @ rows[:, shared]
        reach_back = self._reach.T.tocsr()
        schur = self._matrix[shared][:, shared].toarray() - (reach_back @ self._reach).toarray()
        self._schur = Cholesky(schur)

        own = self._whiten @ self._link[private]
        through = (self._link[shared] - reach_back @ own).T.tocsr()
        half = through @ self._schur.inverse_factor().T
        blas.dsyrk(1.0, half.T, beta=1.0, c=normal, trans=1, lower=1, overwrite_c=1)
        own = own.T.tocsr() @ own
        normal[entry_rows(own), own.indices] += own.data

    def solve(self, force: Floats) -> Floats:
        """`K⁻¹ force`. It follows `add_covariance`."""
        shared, private, _ = self._partition
        force = force * self.form.movable
        half = self._whiten @ force[private]
        xi = np.empty(len(force))
        xi[shared] = self._schur.solve(force[shared] - half @ self._reach)
        xi[private] = (half - self._reach @ xi[shared]) @ self._whiten
        return xi

    def add_information(self, packed: Packed) -> None:
        """Add `A*Λ A`, where `Λ` is what remains of `K` on the inner rows' `t`."""
        count = self.form.border.start
        self._inner, self._across = self._matrix[:count], self._matrix[count:, :count]
        try:
            self._rest = splu(
                self._matrix[count:, count:].tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise LinAlgError("the Newton system is singular") from error
        rows = packed.inner_rows(count)
        xi = np.concatenate([rows, -self._rest.solve(self._across @ rows)])
        packed.matrix += rows.T @ (self._inner @ xi)

    def given(self, inner: Floats, force: Floats) -> tuple[Floats, Floats]:
        """The `ξ` that starts with `inner` and otherwise solves `K ξ = force`, and what is left
        of the force on the inner rows. It follows `add_information`."""
        force = force * self.form.movable
        rest = self._rest.solve(force[len(inner) :] - self._across @ inner)
        xi = np.concatenate([inner, rest])
        return xi, force[: len(inner)] - self._inner @ xi


def _inverse_factor(matrix: sp.csr_array, blocks: list[tuple[int, int]]) -> sp.csr_array:
    """`L⁻¹` for a block-diagonal `matrix = L L'`, given runs of blocks as (size, count)."""
    row, column = entry_rows(matrix), matrix.indices
    values, columns, widths, start = [], [], [np.zeros(1, int)], 0
    for size, count in blocks:
        at = slice(matrix.indptr[start], matrix.indptr[start + size * count])
        dense = np.zeros((count * size, size))
        dense[row[at] - start, (column[at] - start) % size] = matrix.data[at]
        lower = np.linalg.cholesky(dense.reshape(count, size, size))
        inverse = np.tile(np.eye(size), (count, 1, 1))
        for i in range(size):
            inverse[:, i] /= lower[:, i, i, None]
            inverse[:, i + 1 :] -= lower[:, i + 1 :, i, None] * inverse[:, None, i]
        i, j = np.tril_indices(size)
        values.append(inverse[:, i, j].ravel())
        columns.append((start + size * np.arange(count)[:, None] + j).ravel())
        widths.append(np.tile(np.arange(1, size + 1), count))
        start += size * count
    entries = (np.concatenate(values), np.concatenate(columns), np.concatenate(widths).cumsum())
    return sp.csr_array(entries, matrix.shape)
