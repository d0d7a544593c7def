"""The problems that the kernels are tested on, their exact optima, and a bench to run them at."""

import inspect
import itertools
import math
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.soundness import exact
from benchmarks.soundness.instance import Instance, Row, Square, Variable
from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._tree.dense_form import DenseForm
from pyomo_stepcvx._tree.kernels import records
from pyomo_stepcvx._tree.kernels.records import BARRIER, FREE, HARD, HELD, MIXED, UNDECIDED
from pyomo_stepcvx._tree.tree_tolerances import PROXIMAL
from tests.tree.kernels.stand_ins import INTERPRETED

# The numbers of variables and binaries. None fills its lanes or tiles.
CURVED = {
    "priced": (3, 5),
    "budget": (9, 5),
    "joint": (5, 5),
    "two-sided": (3, 5),
    "disjunction": (5, 3),
    "mixed rows": (3, 5),
    "sparse": (5, 5),
    "exactly": (5, 5),
    "logic": (3, 5),
    "many rows": (3, 3),
}
FLAT = {"intercept": (3, 5), "linear": (2, 5), "singular": (5, 3)}
STYLES = CURVED | FLAT
each_style = pytest.mark.parametrize("style", STYLES)
each_curved_style = pytest.mark.parametrize("style", CURVED)


def program_of(style, seed=0):
    rng = np.random.default_rng([list(STYLES).index(style), seed])
    size, count = STYLES[style]
    rank = {"intercept": size - 1, "linear": 0, "singular": size - 2}.get(style, size)
    root = np.eye(size) if style == "intercept" else np.eye(size) + rng.normal(0, 0.2, (size, size))
    root = np.c_[root[size - rank :], np.zeros((rank, count))]
    linear = root.T @ rng.normal(size=rank) * (3 if style == "sparse" else 0.3)
    if style in ("linear", "singular"):
        linear[:size] += rng.normal(size=size)
    if style in ("disjunction", "mixed rows"):
        linear[size:] = rng.normal(0.2, 0.5, count)
    elif style not in ("budget", "exactly", "intercept"):
        linear[size:] = rng.uniform(0.2, 1.5, count)
    end = 3.0 if style in ("linear", "singular", "two-sided") else np.inf
    return replace(
        Program.free(size + count),
        lower=np.r_[np.full(size, -end), np.zeros(count)],
        upper=np.r_[np.full(size, end), np.ones(count)],
        integer=np.arange(size + count) >= size,
        objective=Quadratic.of(root.T @ root, linear, 0.5),
        steps=_steps(rng, style, size, count),
        rows=_rows(rng, style, size, count),
    )


def _steps(rng, style, size, count):
    def drawn():
        return np.c_[rng.normal(size=(count, size)), rng.uniform(0.3, 1.3, count)]

    rows = np.eye(count, size + 1) if style == "sparse" else drawn()
    if style == "intercept":
        rows[:, 0] = np.resize([1, -1], count)
    owner, negated = np.arange(count), np.zeros(count, dtype=bool)
    if style in ("joint", "disjunction", "two-sided", "sparse"):
        rows = np.r_[rows, drawn() if style in ("joint", "disjunction") else -rows]
        owner = np.r_[owner, owner]
        negated = np.r_[negated, negated | (style in ("disjunction", "two-sided"))]
    x = Affine(sp.csr_array(np.c_[rows[:, :-1], np.zeros((len(rows), count))]), rows[:, -1])
    big_m = np.full(len(rows), 4.0 if style == "linear" else np.inf)
    return Steps(x, size + owner, negated, big_m, np.arange(len(rows)))


def _rows(rng, style, size, count):
    def on_binaries(*weights):
        return np.r_[np.zeros(size), weights, np.zeros(count - len(weights))]

    def on_variables():
        return np.r_[rng.normal(size=size), np.zeros(count)]

    rows = [] if style == "sparse" else [(on_variables(), -np.inf, 0.3)]
    if style in ("budget", "intercept", "joint", "sparse", "exactly"):
        rows.append((on_binaries(*np.ones(count)), 2 if style == "exactly" else -np.inf, 2))
    elif style == "mixed rows":
        rows += [(rng.normal(size=size + count), -np.inf, side) for side in (-0.2, 0.5)]
    elif style == "logic":
        rows += [(on_binaries(1, -1), -np.inf, 0), (on_binaries(0, 0, 1, 1), 1, np.inf)]
        rows.append((on_binaries(*rng.uniform(0.5, 1.5, count)), -np.inf, 3))
    elif style == "many rows":
        rows += [(on_variables(), -np.inf, rng.uniform(1, 3)) for _ in range(70)]
    matrix, lower, upper = (np.array(part, float) for part in zip(*rows, strict=True))
    return LinearRows(sp.csr_array(matrix), lower, upper)


class Case:
    """A `DenseProblem` as plain matrices: row `i` is `A[i] w + G[i] z + b[i] <= 0`."""

    def __init__(self, program):
        self.form = DenseForm(program)
        self.problem = problem = self.form.problem
        rows, self.binaries = len(problem.literal), len(problem.cost)
        self.A = problem.matrix.reshape(-1, problem.width)[:rows, : problem.size]
        compressed = problem.values, problem.columns, problem.starts
        self.G = sp.csr_array(compressed, shape=(rows, self.binaries)).toarray()
        self.b = problem.offset[:rows]
        self.patterns = np.array(list(itertools.product((0.0, 1.0), repeat=self.binaries)))
        self._optima = {}

    def enforced(self, z):
        literal = self.problem.literal
        return (literal < 0) | (z[literal >> 1] == literal & 1)

    def allows(self, z):
        """Whether the rows on binaries alone hold."""
        return ((self.G @ z + self.b)[self.problem.first_binary_row :] <= 1e-9).all()

    def solved(self, z, *extra):
        """The exact optimum of one pattern, and its point, with any `extra` rows `(a, side)`."""
        problem, sides = self.problem, -self.b - self.G @ z
        if not self.allows(z):
            return math.inf, None
        kept = self.enforced(z) & (np.arange(len(sides)) < problem.first_binary_row)
        rows = [*zip(self.A[kept], sides[kept], strict=True), *extra]
        best = exact.optimum(
            Instance(
                variables=[Variable(cost=cost) for cost in problem.linear.tolist()],
                squares=[Square(d, {j: 1.0}) for j, d in enumerate(problem.curvature.tolist())],
                rows=[Row(dict(enumerate(a.tolist())), float(side)) for a, side in rows],
            )
        )
        return best.value + problem.constant + problem.cost @ z, np.array(best.x)

    def below(self, value):
        """The patterns of a node whose binaries have these values."""
        return self.patterns[((self.patterns == value) | (value == UNDECIDED)).all(axis=1)]

    def optimum(self, value=UNDECIDED):
        """A node's least value, by enumeration."""
        for z in (patterns := list(map(tuple, self.below(value)))):
            if z not in self._optima:
                self._optima[z] = self.solved(np.array(z))[0]
        return min(self._optima[z] for z in patterns)


@cache
def case_of(style, seed=0):
    return Case(program_of(style, seed))


def with_value(value, j, bit):
    return np.where(np.arange(len(value)) == j, bit, value)


class Bench:
    """A node with its work space. Each kernel is a method, with those arguments filled in."""

    def __init__(self, case, value=UNDECIDED, kernels=INTERPRETED):
        self.case, self.problem, self.kernels = case, case.problem, kernels
        self.node = case.form.node(value)
        self.point = records.dual_point(self.problem)
        self.system = records.newton_system(self.problem)
        self.state = self.point.state[0]
        self.state["closed"] = math.inf

    def __getattr__(self, name):
        wanted = inspect.signature(getattr(INTERPRETED, name)).parameters
        own = [vars(self)[p] for p in wanted if p in ("problem", "node", "point", "system")]
        return partial(getattr(self.kernels, name), *own)

    @property
    def rows(self):
        """The working rows."""
        return self.point.rows[: self.state["count"]]

    @property
    def undecided(self):
        return np.flatnonzero(self.node.value == UNDECIDED)

    def scratch(self):
        return np.full(2 * self.case.binaries, np.nan)

    def start(self):
        """Evaluate the node's multipliers, or as many of them as there are slots for."""
        self.classify_rows()
        self.set_objective()
        rows, slots = np.flatnonzero(self.node.multiplier)[::-1], len(self.point.rows)
        self.node.multiplier[rows[slots:]] = 0
        self.state["count"] = min(len(rows), slots)
        self.rows[:] = rows[:slots]
        self.gather_rows()
        return self.evaluate()

    def measure(self):
        self.choose_rows()
        self.measure_rows()

    def form_newton_system(self):
        """Minus the Hessian, and the gradient."""
        self.measure()
        self.add_single_unknowns()
        self.link_shared_steps()
        self.add_other_unknowns()
        self.assemble()
        count = self.state["unknowns"]
        upper = np.triu(square(self.system.matrix, count))
        return upper + np.triu(upper, 1).T, self.system.gradient[:count].copy()

    def solve(self, cutoff, stop=0):
        return self.solve_node(cutoff, cutoff, np.array([stop]))

    @property
    def merit(self):
        """What Newton's method maximises."""
        return self.state["smooth"] + self.node.header[BARRIER] * self.state["log_det"]

    def lagrangian(self):
        """`S`, `g` and `c` of `w'S w + 2 g'w + c`, and each row's `d`, from their definitions."""
        node, point, case, size = self.node, self.point, self.case, self.problem.size
        u, b = node.multiplier, point.offset[: len(case.b)]
        d = np.where(point.kind == FREE, u * point.root[self.problem.literal] / node.spread / 2, 0)
        d -= u * node.secant * ((point.kind == HARD) & (not self.state["linear"]))
        S = square(point.base, size) - case.A.T @ (d[:, None] * case.A)
        g = point.gradient[:size] + case.A.T @ (u / 2 - d * b)
        pull = PROXIMAL * node.centre * self.state["linear"]
        g[: len(pull)] -= pull
        return S, g, self.state["constant"] + (u - d * b) @ b + pull @ node.centre, d


def square(flat, size):
    """The leading block of a matrix whose rows are padded to whole lanes."""
    width = records.padded(size)
    return flat[: size * width].reshape(size, width)[:, :size]


def inside(style, seed=0):
    """A feasible node with one binary fixed, at multipliers well within those that give a bound."""
    case, rng = case_of(style), np.random.default_rng(seed)
    value = with_value(np.full(case.binaries, UNDECIDED), seed % 3, 0)
    bench = Bench(case, value if case.optimum(value) < math.inf else with_value(value, seed % 3, 1))
    node = bench.node
    node.header[BARRIER], node.header[HELD] = 0.05, case.problem.flat == 0
    node.spread[:] = rng.uniform(0.5, 1.5, len(node.spread))
    node.centre[:] = rng.normal(size=len(node.centre))
    bench.classify_rows()
    kind = bench.point.kind
    node.multiplier[:] = rng.uniform(0.1, 0.3, len(kind)) * np.where(kind == MIXED, 2, 1)
    node.multiplier[(kind == HARD) & ((kind == HARD).cumsum() > 9)] = 0
    while not bench.start() or (
        not bench.state["linear"] and np.linalg.eigvalsh(bench.lagrangian()[0])[0] < 0.3
    ):
        assert node.multiplier[kind == FREE].max(initial=0) > 1e-3
        node.multiplier[kind == FREE] *= 0.7
    return bench
