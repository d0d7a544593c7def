"""A program as the arrays that the kernels read, and the way back from their points."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Floats, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.domain import beyond_rounding, implied_box
from pyomo_stepcvx._numerics.tolerances import CANCELLED, INHERITED
from pyomo_stepcvx._presolve.far_sides import FAR_SIDE, FAR_SIDE_FOR_BRANCHING
from pyomo_stepcvx._tree.coordinates import whiten
from pyomo_stepcvx._tree.curved.curved_rows import CurvedRows
from pyomo_stepcvx._tree.curved.plain_cones import with_plain_cones
from pyomo_stepcvx._tree.inequalities import Inequalities, continuous_columns, split_constraints
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    BOUND,
    HELD,
    ORIGIN,
    ROOT,
    UNDECIDED,
    DenseProblem,
    Node,
    node_views,
    padded,
)
from pyomo_stepcvx._tree.row_structure import depths, monotone_binaries, rounded_down
from pyomo_stepcvx._tree.tree_tolerances import SATISFIED

# A big-M joins the bound where its row is mostly flat, or it is within this many units of the
# row's violation. It then costs each of its binaries several unknowns, and seldom adds much.
_FLAT_SHARE, _TIGHT = 0.5, 0.5


class DenseForm:
    """`problem` is `program` in whitened coordinates, and `root` is its first node."""

    def __init__(self, program: Program) -> None:
        self._plain = with_plain_cones(program)
        self._program = program = self._plain.program
        self._columns, self._binaries = continuous_columns(program), np.flatnonzero(program.integer)
        self._box = implied_box(program)
        rows, curved, cost = self._whitened()
        whitening, violated = self._whitening, rows.offset[rows.offset > 0]
        distances = np.abs(rows.offset[rows.literal >= 0])
        # Steps that are far out of reach of those that are violated will never bind.
        distances = distances[distances <= FAR_SIDE * (_median(violated) or 1.0)]
        self._unit = max(_median(violated), _median(distances) / 1000) or 1.0
        self._unit = max(self._unit, math.sqrt(_median(np.abs(cost))) / 1000)

        rows = self._with_big_m_rows(rows, curved.still_flat(whitening.flat))
        on_binaries = np.count_nonzero(rows.continuous, axis=1) == 0
        rows = Inequalities.stack(
            [curved.heads, rows[~on_binaries], rounded_down(rows[on_binaries])]
        )
        first_binary_row = len(curved.heads) + int((~on_binaries).sum())
        monotone, role = monotone_binaries(rows, cost, first_binary_row)
        enforcing = np.isin(2 * np.arange(len(cost)) + 1, rows.literal)
        depth = depths(rows, first_binary_row)
        equality = depth <= CANCELLED * self._unit

        free = len(whitening.curvature)
        size = padded(max(free, 1), 4)
        stored = np.r_[np.c_[rows.continuous, rows.offset], curved.stacked_squares]
        matrix = np.zeros((padded(len(stored) + 1), padded(size)))
        matrix[: len(stored), :free] = stored[:, :-1]
        self.problem = DenseProblem(
            size=size,
            width=padded(size),
            flat=whitening.flat,
            first_binary_row=first_binary_row,
            constant=whitening.constant + program.objective.constant,
            unit=self._unit,
            curvature=np.pad(whitening.curvature, (0, size - free), constant_values=1),
            linear=np.pad(whitening.linear, (0, size - free)),
            domain=self._flat_domain(curved.reach()),
            matrix=matrix.ravel(),
            transposed=matrix.T[:size].ravel(),
            offset=np.pad(stored[:, -1], (0, len(matrix) - len(stored))),
            literal=rows.literal.astype(np.int64),
            equality=equality,
            role=role,
            starts=rows.binary.indptr.astype(np.int64),
            columns=rows.binary.indices.astype(np.int64),
            values=rows.binary.data.astype(float),
            cost=cost,
            monotone=monotone,
            harmless=monotone & (cost == 0) & ~enforcing,
            cones=curved.cones,
            square_starts=curved.starts(len(rows)),
        )
        self.root = root = node_views(self.problem)
        root.header[[BOUND, BARRIER, HELD]] = -math.inf, self._unit**2 / size, whitening.flat == 0
        root.secant[~equality] = 1 / np.maximum(depth[~equality], self._unit / 1000)
        root.secant[: len(curved.heads)] = 1 / self._unit**2
        root.header[ORIGIN] = ROOT
        root.spread[:] = self._unit
        fixed = (program.lower == program.upper)[self._binaries]
        root.value[:] = np.where(fixed, program.lower[self._binaries], UNDECIDED)

    def point(self, w: Floats, z: Floats) -> Floats:
        """The program's variables."""
        program, whitening = self._program, self._whitening
        point = np.zeros(program.width)
        point[self._columns] = whitening.origin + whitening.basis @ w[: whitening.basis.shape[1]]
        point[self._binaries] = z
        return self._plain.restore(point.clip(program.lower, program.upper))

    def highest_objective(self) -> float:
        """A value above the objective's at every feasible point; infinite if none is known."""
        sizes, objective = np.abs(self._box).max(axis=0), self._program.objective
        if not np.isfinite(sizes[np.r_[objective.rows, objective.linear_columns]]).all():
            return math.inf
        return 2 * objective.magnitude(sizes) + abs(self.problem.constant) + self._unit**2

    def values(self, vector: Floats) -> Floats:
        """The binaries' values in a stored node."""
        return vector[len(vector) - self.problem.flat - len(self._binaries) :][
            : len(self._binaries)
        ]

    def node(self, z: Floats) -> Node:
        """The root, with these values for its undecided binaries."""
        node = node_views(self.problem)
        node.vector[:] = self.root.vector
        node.value[:] = np.where(node.value == UNDECIDED, z, node.value)
        return node

    def _whitened(self) -> tuple[Inequalities, CurvedRows, Floats]:
        """The linear rows in `w`, of unit length; the curved ones; and the binaries' costs."""
        program, columns, binaries = self._program, self._columns, self._binaries
        rows, equalities = split_constraints(program)
        matrix, linear = (
            program.objective.matrix(program.width),
            program.objective.linear(program.width),
        )
        cost = (linear + matrix.diagonal() * ~np.isin(np.arange(program.width), columns))[binaries]
        ties, curved = equalities.matrix.toarray(), CurvedRows.of(program)
        self._whitening = whitening = whiten(
            matrix[columns][:, columns].toarray(),
            (linear * ~program.integer)[columns],
            ties,
            -equalities.offset,
            np.r_[rows.continuous, curved.directions],
        )
        # Equalities that contradict each other leave a constant row that is violated.
        no_binaries = sp.csr_array((len(ties), len(binaries)))
        both = [Inequalities.linear(s * ties, no_binaries, s * equalities.offset) for s in (1, -1)]
        rows = Inequalities.stack([rows, *both])
        noise = np.abs(rows.continuous) @ whitening.noise
        slopes = beyond_rounding(rows.continuous @ whitening.basis, noise)
        offset = rows.offset + rows.continuous @ whitening.origin
        length = np.linalg.norm(rows.continuous, axis=1)
        terms = np.abs(rows.offset) + length * np.linalg.norm(whitening.origin) * bool(len(ties))
        terms += np.abs(rows.continuous) @ np.abs(whitening.origin)
        # What the equalities leave of a row that they imply is noise, and is better left out.
        is_implied = (np.abs(slopes) <= INHERITED * noise).all(axis=1)
        is_implied &= np.abs(offset) <= SATISFIED * terms
        slopes[is_implied], offset[is_implied] = 0, 0
        constant = ~slopes.any(axis=1)
        rows = replace(rows, continuous=slopes, offset=offset)

        # A constant step that is positive must be released, and be within its big-M.
        forced = rows[constant & (rows.literal >= 0) & (offset > 0)]
        released = forced.literals()
        needed = np.where(forced.offset <= forced.height * (1 + SATISFIED), 1.0, 2.0)
        forcing = Inequalities.linear(forced.continuous, -released.matrix, needed - released.offset)
        idle = constant & (np.diff(rows.binary.indptr) == 0) & ((offset <= 0) | (rows.literal >= 0))
        rows = Inequalities.stack([rows[~idle], forcing])
        length = np.linalg.norm(rows.continuous, axis=1)
        largest = np.zeros(len(rows))
        np.maximum.at(largest, entry_rows(rows.binary), np.abs(rows.binary.data))
        rows = rows.divided(np.where(length, length, np.where(largest, largest, 1.0)))
        return rows, curved.whitened(whitening), cost

    def _flat_domain(self, reach: Floats) -> Floats:
        """The least and the largest value of each flat entry of `w`, in turn."""
        whitening = self._whitening
        lower, upper = (side[self._columns] - whitening.origin for side in self._box)
        domain = np.tile([-math.inf, math.inf], (whitening.flat, 1))
        for c, axis in enumerate(whitening.basis.T[: whitening.flat]):
            # Any other direction is a mix of variables, which only the node's rows confine.
            if len(at := np.flatnonzero(axis)) == 1:
                domain[c] = np.sort(np.r_[lower[at], upper[at]] / axis[at])
        reach = reach[: whitening.flat]
        return np.c_[np.maximum(domain[:, 0], -reach), np.minimum(domain[:, 1], reach)].ravel()

    def _with_big_m_rows(self, rows: Inequalities, flat: Floats) -> Inequalities:
        """`x <= M literal` where that may help the bound, and otherwise only `x <= M`."""
        steps = rows[np.isfinite(rows.height)]
        tight = np.linalg.norm(steps.continuous[:, : len(flat)] @ flat, axis=1) > _FLAT_SHARE
        tight |= steps.height < steps.offset.clip(0) + _TIGHT * self._unit
        tight &= steps.height < FAR_SIDE_FOR_BRANCHING * self._unit
        helped, indicators = (np.unique(part.literal >> 1) for part in (steps[tight], rows))
        tight &= 2 * len(helped) >= (indicators >= 0).sum()
        scaled = steps[tight].literals().scaled(-steps.height[tight])
        loose = steps[~tight & ~steps.implied]
        capped = Inequalities.linear(loose.continuous, loose.binary, loose.offset - loose.height)
        return Inequalities.stack(
            [
                rows,
                replace(capped, depth=loose.depth + loose.height),
                Inequalities.linear(
                    steps.continuous[tight], scaled.matrix, steps.offset[tight] + scaled.offset
                ),
            ]
        )


def _median(values: Floats) -> float:
    return float(np.median(values)) if len(values) else 0.0
