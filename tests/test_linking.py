"""The passes that join a row to its indicator change no optimum, in any units.

Each is checked on random programs with a linear cost on the curved variables, where HiGHS gives
the optimum for every pattern of the binaries.
"""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.gdp import Disjunction
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_stepcvx._presolve.linking.disaggregation import undo_hulls
from pyomo_stepcvx._presolve.linking.dominance import tie_to_binaries
from pyomo_stepcvx._presolve.linking.implied_steps import add_implied_steps
from pyomo_stepcvx._presolve.linking.slacks import project_slacks
from pyomo_stepcvx._read.indicators import read_with_indicators
from tests.models import dot

FIRST_LABEL = 1000


def with_slacks(rng, unit):
    """Random short rows among two curved variables, three linear ones and two binaries."""
    m = pyo.ConcreteModel()
    m.w, m.z = pyo.Var(range(2), bounds=(-4, 4)), pyo.Var(range(2), domain=pyo.Binary)
    ends = [(rng.choice([0, 0, -1, -np.inf]), rng.choice([np.inf, np.inf, 3, 8])) for _ in range(3)]
    units = [unit() for _ in ends]
    m.s = pyo.Var(range(3), bounds=lambda m, k: (ends[k][0] * units[k], ends[k][1] * units[k]))
    m.units = {m.s[k].name: units[k] for k in m.s}
    s, m.rows = [m.s[k] / units[k] for k in m.s], pyo.ConstraintList()
    for _ in range(rng.integers(3, 7)):
        g, (a, b, _) = (
            dot(rng.normal(size=2), m.w) + rng.normal(),
            (s[k] for k in rng.permutation(3)),
        )
        z = m.z[int(rng.random() < 0.25)]
        z = z if rng.random() < 0.8 else 1 - z
        choices = [g - a, g - a, a - 6 * z, a - 6 * z, a - 2 * b, a + b - 5 * z, g + a - 7 * z]
        choices += [z - a, a * (1 - z), g - a + b, m.z[0] - m.z[1], -a - 2 * z]
        m.rows.add(unit() * choices[rng.integers(len(choices))] <= 0)
    prices = [rng.choice([0, 0, 0.5]) if np.isfinite(low) else 0 for low, _ in ends]
    costs = rng.choice([0, 1, 2, -1], 2)
    m.cost = pyo.Objective(expr=m.w[0] ** 2 + m.w[1] ** 2 + dot(prices, s) + dot(costs, m.z))
    return m


def with_hull(rng, unit):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(2), bounds=lambda m, j: (rng.choice([-4, 0, 1]), rng.choice([2, 5])))

    def row():
        slopes = rng.normal(size=2) * rng.permutation([1, rng.integers(2)])
        g = unit() * (dot(slopes, m.w) + rng.normal(-1, 2))
        return g == 0 if rng.random() < 0.2 else g <= 0

    counts = [1, *rng.integers(0, 3, rng.integers(1, 3))]
    m.either = Disjunction(expr=[[row() for _ in range(count)] for count in counts])
    prices = sum(rng.normal() * term.binary_indicator_var for term in m.either.disjuncts)
    m.cost = pyo.Objective(expr=m.w[0] ** 2 + m.w[1] ** 2 + prices)
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    return m


def constraints(program, point):
    """The rows and steps at the binaries of `point`, as (matrix, lower, upper)."""
    steps, rows = program.steps, program.rows
    limit = np.where(steps.literals(point) == 1, steps.big_m, 0) - steps.x.offset
    matrix = np.vstack([rows.matrix.toarray(), steps.x.matrix.toarray()])
    return matrix, np.r_[rows.lower, np.full(len(steps), -np.inf)], np.r_[rows.upper, limit]


def best(program, cost, units):
    found = (np.inf, None)
    for pattern in itertools.product((0, 1), repeat=program.integer.sum()):
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.integer] = upper[program.integer] = pattern
        matrix, least, most = constraints(program, np.where(program.integer, lower, 0))
        size = np.abs(matrix * units).max(axis=1, initial=0)
        size[size == 0] = 1
        rows = LinearConstraint(matrix * units / size[:, None], least / size, most / size)
        bounds = Bounds(lower / units, upper / units)
        result = milp(cost * units, constraints=rows if len(size) else None, bounds=bounds)
        assert result.status in (0, 2)
        if result.status == 0 and result.fun < found[0]:
            found = (result.fun, result.x * units)
    return found


@pytest.mark.parametrize(
    ("find", "make", "least"),
    [
        (project_slacks, with_slacks, 8),
        (add_implied_steps, with_slacks, 4),
        (lambda program, _: tie_to_binaries(program), with_slacks, 3),
        (undo_hulls, with_hull, 8),
    ],
)
def test_a_pass_keeps_the_optimum_and_restores_a_feasible_point(find, make, least):
    applied = []

    @settings(max_examples=16)
    @given(st.integers(0, 10**6))
    def check(seed):
        rng = np.random.default_rng(seed)
        m = make(rng, lambda: 10 ** rng.uniform(-9, 9))
        parsed = read_with_indicators(m)
        program = parsed.program
        if (link := find(program, FIRST_LABEL)) is None:
            return
        applied.append(seed)
        units = np.array([getattr(m, "units", {}).get(v.name, 1.0) for v in parsed.variables])
        cost = program.objective.linear(program.width)
        cost[program.objective.rows] = rng.normal(size=2)
        (before, _), (after, point) = best(program, cost, units), best(link.program, cost, units)
        assert after == pytest.approx(before, abs=1e-6)
        assert (np.diff(link.program.steps.label) > 0).all()
        if point is not None:
            point = link.restore(point)
            matrix, lower, upper = constraints(program, point)
            error = 1e-6 * np.abs(matrix) @ units
            assert ((lower - error <= matrix @ point) & (matrix @ point <= upper + error)).all()
            assert np.allclose(
                point.clip(program.lower, program.upper) / units, point / units, atol=1e-6
            )

    check()
    assert len(applied) >= least
