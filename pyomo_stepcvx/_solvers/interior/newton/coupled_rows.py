"""The curvature `K = G'H G` of the small cones when larger subsets tie the rows together.

`K` is sparse. The *shared* unknowns are the `z`, `x` and `Xᵢᵢ` of rows in larger subsets. The
others are *private*, and fall into small independent blocks `P = L L'`. With `V = L⁻¹ K_ps`,

    K⁻¹ = E'E + B' S⁻¹ B,    E = [L⁻¹, 0],    B = [-V'L⁻¹, I],    S = K_ss - V'V,

and only `S` is dense. The operations are those of `SingleRows`.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import blas
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_stepcvx._model.functions import Floats, Ints, entry_rows
from pyomo_stepcvx._solvers.interior.dense import Cholesky
from pyomo_stepcvx._solvers.interior.factored_form import FactoredForm
from pyomo_stepcvx._solvers.interior.newton.nesterov_todd import NesterovTodd
from pyomo_stepcvx._solvers.interior.newton.packed import Packed
from pyomo_stepcvx._solvers.interior.settings import CONE_RIDGE


@dataclass(frozen=True, eq=False)
class _Partition:
    """The two kinds of unknown, and the parts of `K`'s pattern and of `J` that belong to them.

    The private unknowns are sorted by block, and `runs` lists the blocks as (size, count).
    """

    shared: Ints
    private: Ints
    runs: list[tuple[int, int]]
    private_block: sp.csr_array
    mixed_block: sp.csr_array
    shared_block: sp.csr_array
    private_link: sp.csr_array
    shared_link: sp.csr_array


class CoupledRows:
    """`K` for a form with subsets of any size. `factor` must be called at each iterate."""

    def __init__(self, form: FactoredForm) -> None:
        self.form = form
        self._assembly, self._pattern = _assembly(form)
        self._diagonal = np.flatnonzero(entry_rows(self._pattern) == self._pattern.indices)

    def factor(self, scaling: NesterovTodd, damping: Floats) -> None:
        hessian = [scaling.orthant.weight**2]
        for cones in scaling.matrices:
            inverse = np.einsum("kin,kjn->ijn", cones.transform, cones.transform)
            hessian.append((inverse[:, None, :, None] * inverse[None, :, None, :]).ravel())
        self._entries = self._assembly @ np.concatenate(hessian)
        extra = CONE_RIDGE * self._entries[self._diagonal] + ~self.form.movable
        extra[self.form.free] += damping
        self._entries[self._diagonal] += extra

    def _block(self, pattern: sp.csr_array) -> sp.csr_array:
        """The block of `K` that was cut from `_pattern`, at this iterate."""
        block = copy(pattern)
        block.data = self._entries[pattern.data - 1]
        return block

    @cached_property
    def _partition(self) -> _Partition:
        form, pattern = self.form, self._pattern
        rows = np.unique(np.concatenate([f.members.ravel() for f in form.families[1:]]))
        literals = form.scalars.start + np.unique(form.indicator[rows])
        shared = np.concatenate([rows, form.x.start + rows, literals])
        private = np.delete(np.arange(len(form.cost)), shared)
        block = connected_components(pattern[private][:, private], directed=False)[1]
        sizes = np.bincount(block)
        private = private[np.lexsort((block, sizes[block]))]
        return _Partition(
            shared,
            private,
            list(zip(*np.unique(sizes, return_counts=True), strict=True)),
            pattern[private][:, private],
            pattern[shared][:, private],
            pattern[shared][:, shared],
            self._link[:, private],
            self._link[:, shared],
        )

    @cached_property
    def _link(self) -> sp.csr_array:
        """`J`, where `J ξ = F v - t`, without the unknowns that are fixed."""
        form, rows = self.form, np.arange(self.form.border.stop)
        row, scalar = np.nonzero(form.coupling)
        unknowns = np.r_[rows, form.scalars.start + scalar]
        values = np.r_[-np.ones(len(rows)), form.coupling[row, scalar]] * form.movable[unknowns]
        places = (np.r_[rows, form.border.start + row], unknowns)
        return sp.csr_array((values, places), (len(rows), len(form.cost)))

    def add_covariance(self, normal: Floats) -> None:
        """Add `J K⁻¹ J'` to the lower triangle of `normal`, where `J ξ = F v - t`."""
        parts = self._partition
        self._whiten = _inverse_factor(self._block(parts.private_block), parts.runs)
        self._whiten_back = self._whiten.T.tocsr()
        self._mixed_back = self._block(parts.mixed_block) @ self._whiten_back
        self._mixed = self._mixed_back.T.tocsr()
        schur = self._block(parts.shared_block).toarray()
        schur -= (self._mixed_back @ self._mixed).toarray()
        self._schur = Cholesky(len(schur)).factor(schur.T)

        own = parts.private_link @ self._whiten_back
        half = (parts.shared_link - own @ self._mixed) @ self._schur.inverse_factor().T
        blas.dsyrk(1.0, half.T, beta=1.0, c=normal, trans=1, lower=1, overwrite_c=1)
        own = own @ own.T
        lower = entry_rows(own) >= own.indices
        normal[entry_rows(own)[lower], own.indices[lower]] += own.data[lower]

    def solve(self, force: Floats) -> Floats:
        """`K⁻¹ force`. It follows `add_covariance`."""
        shared, private = self._partition.shared, self._partition.private
        force = force * self.form.movable
        half = self._whiten @ force[private]
        xi = np.empty(len(force))
        xi[shared] = self._schur.solve(force[shared] - self._mixed_back @ half)
        xi[private] = self._whiten_back @ (half - self._mixed @ xi[shared])
        return xi

    def add_information(self, packed: Packed) -> None:
        """Add `A*Λ A`, where `Λ` is what remains of `K` on the inner rows' `t`."""
        count, matrix = self.form.border.start, self._block(self._pattern)
        self._inner, self._across = matrix[:count], matrix[count:, :count]
        try:
            self._rest = splu(
                matrix[count:, count:].tocsc(),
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


def _assembly(form: FactoredForm) -> tuple[sp.csr_array, sp.csr_array]:
    """The linear map from the entries of `H` to those of `K`, and the pattern of `K`.

    The pattern has its whole diagonal, and holds each entry's position, counted from 1.
    """
    first, second = [np.arange(form.orthant.stop)], [np.arange(form.orthant.stop)]
    for family in form.families:
        places = np.r_[family.entries].reshape((family.size + 1) ** 2, -1)
        first.append(places.repeat(len(places), axis=0).ravel())
        second.append(np.tile(places.ravel(), len(places)))
    cone_map = form.cone_map @ sp.diags_array(form.movable.astype(float), format="csr")
    left = cone_map[np.concatenate(first)]
    source = entry_rows(left)
    right = cone_map[np.concatenate(second)[source]]
    term = entry_rows(right)

    size = len(form.cost)
    keys = left.indices[term].astype(np.int64) * size + right.indices
    keys, target = np.unique(np.r_[keys, np.arange(size) * (size + 1)], return_inverse=True)
    terms = (left.data[term] * right.data, (target[:-size], source[term]))
    pattern = sp.csr_array((1 + np.arange(len(keys)), np.divmod(keys, size)), (size, size))
    return sp.csr_array(terms, (len(keys), left.shape[0])), pattern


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
        down, across = np.tril_indices(size)
        values.append(inverse[:, down, across].ravel())
        columns.append((start + size * np.arange(count)[:, None] + across).ravel())
        widths.append(np.tile(np.arange(1, size + 1), count))
        start += size * count
    entries = (np.concatenate(values), np.concatenate(columns), np.concatenate(widths).cumsum())
    return sp.csr_array(entries, matrix.shape)
