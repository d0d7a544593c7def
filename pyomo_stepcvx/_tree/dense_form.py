"""A program as the arrays that the kernels read, and the way back from their points."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._tree.coordinates import whiten
from pyomo_stepcvx._tree.inequalities import Inequalities, continuous_columns, split_constraints
from pyomo_stepcvx._tree.kernels.records import (
    BARRIER,
    BOUND,
    BUDGET,
    HELD,
    ORDINARY,
    UNDECIDED,
    UNPRICED,
    DenseProblem,
    Node,
    node_views,
    padded,
)
from pyomo_stepcvx._tree.tree_tolerances import NEGLIGIBLE, PARALLEL_DIGITS, SATISFIED

TUNE = np.zeros(30)
TUNE[[0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11]] = 2, 0.05, 12, 0.003, 0.03, 1, 0.3, 1, 1e-7, 1, 0.02
TUNE[[15, 16, 19, 20, 21, 22]] = 0.05, 1.5, 1, 4, 4, 1
# A big-M joins the bound if it is under this many times its row's likely violation.
_TIGHT = 2.0


class DenseForm:
    """`problem` is `program` in whitened coordinates, and `root` is its first node.

    `incumbent` only shows how far good points lie from the objective's own minimum.
    """

    def __init__(self, program: Program, incumbent: float = math.inf) -> None:
        self._program = program
        self._columns, self._binaries = continuous_columns(program), np.flatnonzero(program.integer)
        rows, cost = self._whitened()
        frame, violated = self._whitening, rows.offset[rows.offset > 0]
        distances = np.abs(rows.offset[rows.literal >= 0])
        self._unit = max(_median(violated), _median(distances) / 1000) or 1.0
        self._unit = max(self._unit, math.sqrt(_median(np.abs(cost))) / 1000)

        rows = self._with_big_m_rows(rows, cost, incumbent)
        on_binaries = np.count_nonzero(rows.continuous, axis=1) == 0
        rows = Inequalities.stack([rows[~on_binaries], _rounded_down(rows[on_binaries])])
        first_binary_row = int((~on_binaries).sum())
        monotone, role = _monotone_binaries(rows, cost, first_binary_row)
        enforcing = np.isin(2 * np.arange(len(cost)) + 1, rows.literal)
        depth = _depths(rows, first_binary_row)
        equality = depth <= NEGLIGIBLE * self._unit / 1000

        free = len(frame.curvature)
        size = padded(max(free, 1), 4)
        matrix = np.zeros((padded(len(rows) + 1), padded(size)))
        matrix[: len(rows), :free] = rows.continuous
        self.problem = DenseProblem(
            size=size,
            width=padded(size),
            flat=frame.flat,
            first_binary_row=first_binary_row,
            constant=frame.constant + program.objective.constant,
            unit=self._unit,
            curvature=np.pad(frame.curvature, (0, size - free), constant_values=1),
            linear=np.pad(frame.linear, (0, size - free)),
            matrix=matrix.ravel(),
            transposed=matrix.T[:size].ravel(),
            offset=np.pad(rows.offset, (0, len(matrix) - len(rows))),
            literal=rows.literal.astype(np.int64),
            equality=equality,
            role=role,
            starts=rows.binary.indptr.astype(np.int64),
            columns=rows.binary.indices.astype(np.int64),
            values=rows.binary.data.astype(float),
            cost=cost,
            monotone=monotone,
            harmless=monotone & (cost == 0) & ~enforcing,
            tune=TUNE,
        )
        self.root = root = node_views(self.problem)
        root.header[[BOUND, BARRIER, HELD]] = -math.inf, self._unit**2 / size, frame.flat == 0
        root.secant[~equality] = 1 / np.maximum(depth[~equality], self._unit / 1000)
        root.spread[:] = self._unit
        fixed = (program.lower == program.upper)[self._binaries]
        root.value[:] = np.where(fixed, program.lower[self._binaries], UNDECIDED)

    def point(self, w: Floats, z: Floats) -> Floats:
        """The program's variables."""
        program, frame = self._program, self._whitening
        point = np.zeros(program.width)
        point[self._columns] = frame.origin + frame.basis @ w[: frame.basis.shape[1]]
        point[self._binaries] = z
        return point.clip(program.lower, program.upper)

    def largest_excess(self, far: float) -> float:
        """How far the objective can rise above its constant, within `far` times the rows' sizes."""
        program, problem, frame = self._program, self.problem, self._whitening
        radius = far * max(
            np.abs(problem.offset[: problem.first_binary_row]).max(initial=0), self._unit
        )
        excess = radius**2 + radius * np.abs(frame.linear).sum() + problem.cost.clip(0).sum()
        sizes, objective = program.largest_values, program.objective
        if np.isfinite(sizes[np.r_[objective.rows, objective.linear_columns]]).all():
            absolute = replace(
                objective,
                values=np.abs(objective.values),
                linear_values=np.abs(objective.linear_values),
            )
            excess = 2 * abs(absolute(sizes) - problem.constant) + self._unit**2
        return float(excess)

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

    def _whitened(self) -> tuple[Inequalities, Floats]:
        """The rows in `w`, of unit length, and the binaries' costs."""
        program, columns, binaries = self._program, self._columns, self._binaries
        rows, equalities = split_constraints(program)
        matrix, linear = (
            program.objective.matrix(program.width),
            program.objective.linear(program.width),
        )
        cost = (linear + matrix.diagonal() * ~np.isin(np.arange(program.width), columns))[binaries]
        ties = equalities.matrix.toarray()
        self._whitening = frame = whiten(
            matrix[columns][:, columns].toarray(),
            (linear * ~program.integer)[columns],
            ties,
            -equalities.offset,
            rows.continuous,
        )
        # Equalities that contradict each other leave a constant row that is violated.
        no_binaries = sp.csr_array((len(ties), len(binaries)))
        both = [Inequalities.linear(s * ties, no_binaries, s * equalities.offset) for s in (1, -1)]
        rows = Inequalities.stack([rows, *both])
        directions = frame.basis / np.linalg.norm(frame.basis, axis=0)
        length = np.linalg.norm(rows.continuous, axis=1)
        moves = np.abs(rows.continuous @ directions) > NEGLIGIBLE / 1000 * length[:, None]
        constant = np.linalg.norm(rows.continuous @ directions, axis=1) <= 10 * NEGLIGIBLE * length
        slopes = np.where(moves & ~constant[:, None], rows.continuous @ frame.basis, 0.0)
        offset = rows.offset + rows.continuous @ frame.origin
        terms = np.abs(rows.offset) + length * np.linalg.norm(frame.origin)
        offset[constant & (np.abs(offset) <= SATISFIED * terms)] = 0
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
        return rows.divided(np.where(length, length, np.where(largest, largest, 1.0))), cost

    def _with_big_m_rows(self, rows: Inequalities, cost: Floats, incumbent: float) -> Inequalities:
        """`x <= M literal` where that may help the bound, and otherwise only `x <= M`."""
        frame, steps = self._whitening, rows[np.isfinite(rows.height)]
        squared = incumbent - frame.constant - self._program.objective.constant
        likely = self._unit
        if 0 < squared < math.inf:
            likely = math.sqrt(squared / max(len(frame.curvature) - frame.flat, 1))
        mostly_flat = np.linalg.norm(steps.continuous[:, frame.flat :], axis=1) < 0.1
        tight = mostly_flat | (steps.height < _TIGHT * (steps.offset.clip(0) + likely))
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


def _rounded_down(rows: Inequalities) -> Inequalities:
    """Rows that count binaries get a whole number for their side."""
    fractional = np.abs(np.abs(rows.binary.data) - 1) > NEGLIGIBLE / 1000
    counts = np.bincount(entry_rows(rows.binary), fractional, len(rows)) == 0
    counts &= np.diff(rows.binary.indptr) > 0
    whole = np.ceil(rows.offset - SATISFIED * (1 + np.abs(rows.offset)))
    return replace(rows, offset=np.where(counts, whole, rows.offset))


def _directions(rows: Inequalities, count: int) -> Iterator[tuple[bytes, bytes]]:
    """For each of the first rows, a key for its direction, and one for the opposite."""
    for direction in rows.continuous[:count].round(PARALLEL_DIGITS):
        yield (direction + 0.0).tobytes(), (0.0 - direction).tobytes()


def _depths(rows: Inequalities, count: int) -> Floats:
    """A row is no deeper than an opposite one allows, if that holds whenever the row does."""
    keys, plain = list(_directions(rows, count)), np.diff(rows.binary.indptr) == 0
    highest: dict[tuple[bytes, int], float] = {}
    for i in np.flatnonzero(plain[:count]):
        key = keys[i][0], rows.literal[i]
        highest[key] = max(highest.get(key, -math.inf), rows.offset[i])
    depth = rows.depth.copy()
    for i in np.flatnonzero(plain[:count]):
        opposite = max(
            highest.get((keys[i][1], owner), -math.inf) for owner in (-1, rows.literal[i])
        )
        depth[i] = min(depth[i], -opposite - rows.offset[i])
    depth[count:], depth[~plain] = math.inf, math.inf
    return depth


def _monotone_binaries(rows: Inequalities, cost: Floats, count: int) -> tuple[Bools, Ints]:
    """The binaries whose price is always positive, and each row's role in that."""
    binary, row = rows.binary, entry_rows(rows.binary)
    steps = np.flatnonzero(rows.literal >= 0)
    keys = list(_directions(rows, count))
    # The second side of a two-sided row adds nothing to the bound while its price is positive.
    first_sides = {(keys[i][0], rows.literal[i]): rows.offset[i] for i in steps}
    monotone = cost >= 0
    for i in steps[rows.literal[steps] & 1 == 1]:
        first = first_sides.get((keys[i][1], rows.literal[i] - 1), math.inf)
        monotone[rows.literal[i] >> 1] &= (
            first + rows.offset[i] <= NEGLIGIBLE * abs(first) < math.inf
        )
    monotone[binary.indices[row < count]] = False

    # "Exactly k" is as good as "at most k" for the bound, if nothing is lost by releasing more.
    role = np.full(len(rows), ORDINARY, dtype=np.int64)
    entries = [slice(*binary.indptr[i : i + 2]) for i in range(count, len(rows))]
    budgets = {
        (binary.indices[at].tobytes(), (-binary.data[at]).tobytes())
        for at in entries
        if (binary.data[at] > 0).all()
    }
    for i, at in enumerate(entries, count):
        members = binary.indices[at]
        if (members.tobytes(), binary.data[at].tobytes()) in budgets and monotone[members].all():
            role[i] = ORDINARY if cost[members].any() else UNPRICED
    monotone[binary.indices[(binary.data < 0) & (role[row] != UNPRICED)]] = False

    unpriced = monotone & (cost == 0)
    for i in count + np.argsort(-np.diff(binary.indptr)[count:], kind="stable"):
        members = binary.indices[entries[i - count]]
        if role[i] == ORDINARY and unpriced[members].any():
            role[i], unpriced[members] = BUDGET, False
    two_sided = np.isin(2 * np.arange(len(cost)) + 1, rows.literal)
    return monotone & ~(unpriced & two_sided), role
