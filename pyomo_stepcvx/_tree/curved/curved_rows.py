"""A program's cones as rows `x + |y| <= 0`, and its quadratic constraints as `x + |y|² <= 0`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.convexity import square_root
from pyomo_stepcvx._numerics.domain import beyond_rounding
from pyomo_stepcvx._numerics.tolerances import CANCELLED, MOVES
from pyomo_stepcvx._tree.coordinates import Whitening
from pyomo_stepcvx._tree.inequalities import Inequalities, continuous_columns


@dataclass(frozen=True, eq=False)
class CurvedRows:
    """The first `cones` of them are cones.

    Attributes:
        heads: Each row's `x`.
        squares: Each row's `y`, as a matrix with the constants in its last column.
    """

    heads: Inequalities
    squares: list[Floats]
    cones: int

    @staticmethod
    def of(program: Program) -> CurvedRows:
        """In the program's continuous columns."""
        columns, width, cones = continuous_columns(program), program.width, program.cones
        heads, squares = [], []
        entries = np.c_[cones.entries.matrix[:, columns].toarray(), cones.entries.offset]
        for start, size in zip(cones.starts, cones.sizes, strict=True):
            # `|y|² <= t r` is `|(y, (t - r) / 2)| <= (t + r) / 2`.
            t, r, y = entries[start], entries[start + 1], entries[start + 2 : start + size]
            heads.append(-(t + r) / 2)
            squares.append(y if len(y) and (t == r).all() else np.vstack([y, (t - r) / 2]))
        on_binaries = [sp.csr_array((len(cones), int(program.integer.sum())))]
        for quadratic in program.quadratics:
            slopes, root = quadratic.linear(width), square_root(quadratic, width)[:, columns]
            heads.append(np.r_[(slopes * ~program.integer)[columns], quadratic.constant])
            on_binaries.append(sp.csr_array(slopes[None, program.integer]))
            squares.append(np.pad(root.toarray(), ((0, 0), (0, 1))))
        x = np.reshape(heads, (len(heads), len(columns) + 1))
        binary = sp.csr_array(sp.vstack(on_binaries, format="csr"))
        return CurvedRows(Inequalities.linear(x[:, :-1], binary, x[:, -1]), squares, len(cones))

    @property
    def stacked_squares(self) -> Floats:
        return np.vstack([np.zeros((0, self.heads.continuous.shape[1] + 1)), *self.squares])

    @property
    def directions(self) -> Floats:
        """The slopes of every `x` and `y`."""
        return np.vstack([self.heads.continuous, self.stacked_squares[:, :-1]])

    def starts(self, first: int) -> Ints:
        """Where each row's squares start and the last end, if they are stored from `first` on."""
        return np.cumsum([first, *map(len, self.squares)], dtype=np.int64)

    def whitened(self, whitening: Whitening) -> CurvedRows:
        """In `w`, with no slope longer than 1, and loosened by the rounding of their constants."""
        x, terms = _in_coordinates(np.c_[self.heads.continuous, self.heads.offset], whitening)
        lengths, squares = np.linalg.norm(x[:, :-1], axis=1), []
        for k, given in enumerate(self.squares):
            y, own = _in_coordinates(given, whitening)
            if len(y) > y.shape[1]:
                # The residuals of a regression have the norm of far fewer rows.
                y = scipy.linalg.qr(y, mode="r")[0][: y.shape[1]]
            power = 1 if k < self.cones else 2
            terms[k] += np.linalg.norm(own) ** power
            longest = np.linalg.norm(y[:, :-1], axis=1).max(initial=0.0) ** power
            lengths[k] = max(lengths[k], longest) or terms[k] or 1.0
            squares.append(y / lengths[k] ** (1 / power))
        heads = replace(self.heads, continuous=x[:, :-1], offset=x[:, -1] - CANCELLED * terms)
        return CurvedRows(heads.divided(lengths), squares, self.cones)

    def reach(self) -> Floats:
        """How far from 0 the ellipsoids among the rows let each entry of `w` go, at most."""
        heads, reach = self.heads, np.full(self.heads.continuous.shape[1], np.inf)
        lowest = heads.offset + heads.binary.minimum(0).sum(axis=1)
        for k, y in enumerate(self.squares[self.cones :], self.cones):
            used, slope = y[:, :-1].any(axis=0), heads.continuous[k]
            if slope[~used].any() or not 0 < used.sum() <= len(y):
                continue
            stretches = scipy.linalg.svdvals(y[:, :-1][:, used])
            if (least := stretches[-1]) > MOVES * stretches[0]:
                # The row is at least `least² |w|² - pull |w| + lowest`. Doubling covers rounding.
                pull = np.linalg.norm(slope + 2 * y[:, -1] @ y[:, :-1])
                radius = pull / least**2 + np.sqrt(max(-lowest[k], 0.0)) / least
                reach[used] = np.minimum(reach[used], 2 * radius)
        return reach

    def still_flat(self, flat: int) -> Floats:
        """An orthonormal basis of what no quadratic row curves, of the first `flat` entries."""
        curving = self.stacked_squares[self.starts(0)[self.cones] :, :flat]
        return scipy.linalg.null_space(curving, MOVES) if curving.size else np.eye(flat)


def _in_coordinates(rows: Floats, whitening: Whitening) -> tuple[Floats, Floats]:
    """Rows with their constants last, in `w`; and the sizes of the terms of those constants."""
    slopes, constants, origin = rows[:, :-1], rows[:, -1], whitening.origin
    in_w = beyond_rounding(slopes @ whitening.basis, np.abs(slopes) @ whitening.noise)
    terms = np.abs(constants) + np.linalg.norm(slopes, axis=1) * np.linalg.norm(origin)
    return np.c_[in_w, constants + slopes @ origin], terms
