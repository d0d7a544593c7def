"""Whatever the multipliers, no bound and no fixing cuts off a point."""

import math

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_stepcvx._tree.kernels.records import BARRIER, BOUND, FREE, HELD, UNDECIDED
from tests.tree.kernels.problems import STYLES, Bench, case_of, with_value


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@st.composite
def nodes(draw):
    case = case_of(draw(st.sampled_from(list(STYLES))), draw(st.integers(0, 1)))
    values = st.sampled_from([UNDECIDED, UNDECIDED, UNDECIDED, 0.0, 1.0])
    bench = Bench(case, np.array([draw(values) for _ in range(case.binaries)]))
    assume(case.optimum(bench.node.value) < math.inf)
    return bench


@st.composite
def any_multipliers(draw):
    """From next to the best ones, where an error would show, to nothing like them."""
    bench, rng = draw(nodes()), np.random.default_rng(draw(st.integers(0, 2**32)))
    node, root = bench.node, bench.case.form.root
    rows = len(node.multiplier)
    if draw(st.booleans()):
        # Ranges that are found under this ceiling hold for every pattern's optimum.
        optima = np.array([bench.case.optimum(z) for z in bench.case.below(node.value)])
        ceiling = optima[optima < math.inf].max() + 1
        bench.solve_node(optima.min() + draw(powers(-3, 0)), ceiling, np.array([0]))
        noise = draw(powers(-9, 0))
        node.multiplier[:] *= np.exp(noise * rng.normal(size=rows))
    else:
        noise, node.header[BARRIER] = draw(powers(-1, 0.7)), draw(powers(-8, 2))
        node.multiplier[:] = draw(powers(-6, 6)) * np.exp(noise * rng.normal(size=rows))
        node.multiplier[rng.random(rows) < draw(st.floats(0, 0.8))] = 0
        node.secant[:] = root.secant * rng.choice([0, 0.5, 1, 1], rows)
        node.header[HELD] = root.header[HELD] or draw(st.booleans())
    node.spread[:] *= np.exp(noise * rng.normal(size=rows))
    node.centre[:] += noise * rng.normal(size=len(node.centre))
    node.header[BOUND] = -math.inf
    for _ in range(12):
        if bench.start():
            return bench
        assert bench.state["bound"] == -math.inf
        node.multiplier[bench.point.kind == FREE] *= 0.3
    assume(False)


@settings(max_examples=200)
@given(any_multipliers())
def test_a_bound_is_at_most_the_nodes_optimum(bench):
    assert bench.state["bound"] <= bench.case.optimum(bench.node.value)


def check_fixings(bench, cutoff, ceiling=math.inf):
    case, value, rise = bench.case, bench.node.value.copy(), bench.scratch()
    bench.measure_fixings(rise)
    for j in bench.undecided:
        for bit in (0, 1):
            claimed = min(bench.state["bound"] + rise[2 * j + bit], ceiling)
            assert claimed <= case.optimum(with_value(value, j, bit))
    bench.fix_binaries(rise, cutoff)
    assert min(bench.node.header[BOUND], ceiling) <= case.optimum(value)
    kept = set(map(tuple, case.below(bench.node.value)))
    for z in case.below(value):
        assert tuple(z) in kept or case.optimum(z) >= min(bench.state["closed"], ceiling) >= cutoff


@settings(max_examples=150)
@given(any_multipliers(), powers(-6, 0.5))
def test_a_fixing_never_cuts_off_a_better_point(bench, room):
    bench.measure()
    check_fixings(bench, bench.case.optimum(bench.node.value) + room)


@settings(max_examples=80)
@given(nodes(), powers(-6, 0.5))
def test_nor_does_one_after_a_solve_that_narrows_the_rows(bench, room):
    cutoff = bench.case.optimum(bench.node.value) + room
    bench.solve(cutoff)
    check_fixings(bench, cutoff, cutoff)
