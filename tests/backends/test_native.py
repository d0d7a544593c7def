"""The native solver against Clarabel and against its own optimality conditions."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_stepcvx._formulate.formulation import Family, Formulation
from pyomo_stepcvx._formulate.lift_builder import build_lift, with_lifts
from pyomo_stepcvx._formulate.subsets import all_subsets, with_subsets
from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._search.rounds import solve_in_rounds
from pyomo_stepcvx._solvers import interior
from pyomo_stepcvx._solvers.options import Options
from pyomo_stepcvx._solvers.registry import Solver
from tests.backends.solvers import run
from tests.programs import CASES, lifted, sign_program, step_program, svm_program

SIDES = ["row", "variable"]
FEATURES = [
    "big_m", "bounds", "budget", "duplicates", "eliminated", "epigraph", "equality", "fixed",
    "joint", "mixed_rows", "negated", "outside", "pairs", "products", "quadratic", "singular",
    "triples", "two_sided",
]  # fmt: skip


def on(side, **options):
    return Options(settings={"side": side}, **options)


def random_program(seed, features):
    """A bounded lifted program over (w, z, t), built round a point that satisfies it."""
    rng = np.random.default_rng(seed)
    p, n = rng.integers(2, 6), rng.integers(3, 9)
    count = (n + 1) // 2 if "joint" in features else n
    width = p + count + 1
    w, z, t = np.arange(p), p + np.arange(count), width - 1
    inside = np.r_[rng.normal(size=p), rng.uniform(0.3, 0.7, count), 0]
    lower, upper = np.r_[np.full(p, -np.inf), np.zeros(count + 1)], np.ones(width)
    upper[w] = np.inf

    def vector(columns):
        return np.isin(np.arange(width), columns) * rng.normal(size=width)

    slopes = np.array([vector(w) for _ in range(n)])
    offsets = rng.normal(size=n)
    negated = (rng.random(count) < 0.5 * ("negated" in features))[np.arange(n) % count]
    indicator = z[np.arange(n) % count]
    if "fixed" in features:
        inside[z[0]] = lower[z[0]] = upper[z[0]] = rng.choice([0.5, 1 - negated[0]])
    if "two_sided" in features:
        mirrored = np.flatnonzero(indicator != z[0])
        slopes, offsets = np.r_[slopes, -slopes[mirrored]], np.r_[offsets, -offsets[mirrored]]
        negated, indicator = (
            np.r_[negated, ~negated[mirrored]],
            np.r_[indicator, indicator[mirrored]],
        )
    big_m = np.full(len(offsets), np.inf)
    if features & {"big_m", "outside"}:
        big_m = (4 * np.abs(slopes @ inside + offsets) + 0.1) * rng.choice([1, 1, 100], len(big_m))
    steps = Steps(
        Affine(sp.csr_array(slopes), offsets), indicator, negated, big_m, np.arange(len(big_m))
    )

    rows = []

    def add_row(slope, below, above):
        rows.append((slope, slope @ inside - below, slope @ inside + above))

    if "eliminated" in features:
        add_row(vector(w), 0, 0)
    if "budget" in features:
        add_row(np.abs(vector(z)), np.inf, 0.05)
    if "equality" in features:
        add_row(vector(np.r_[w, z]), 0, 0)
    if "mixed_rows" in features:
        add_row(vector(w), 0.3, 0.3)
        add_row(vector(np.r_[w, z, t]), 0.5, np.inf)
    if "duplicates" in features:
        rows += rows
    if features & {"bounds", "products", "singular"}:
        lower[w], upper[w] = inside[w] - rng.uniform(0.1, 2, p), inside[w] + rng.uniform(0.1, 2, p)
    if "bounds" in features and "singular" not in features:
        upper[0] = np.inf

    root = rng.normal(size=(rng.integers(0, p) if "singular" in features else p + 2, p))
    cost = vector(w) + vector(z) + np.isin(np.arange(width), z)
    quadratics = []

    def add_quadratic(linear):
        half = rng.normal(size=(rng.integers(1, p + 1), p))
        function = Quadratic.of(half.T @ half, linear)
        quadratics.append(replace(function, constant=-function(inside) - 5 * (half**2).sum()))

    if "quadratic" in features:
        add_quadratic(vector(np.r_[w, z]))
    if "epigraph" in features:
        lower[t], upper[t], cost[t] = rng.choice([-np.inf, -3]), np.inf, 1
        add_quadratic(-np.eye(width)[t])
        add_row(vector(w) + np.eye(width)[t], 1, np.inf)

    program = replace(
        Program.free(width),
        lower=lower,
        upper=upper,
        objective=Quadratic.of(root.T @ root, cost, rng.normal()),
        quadratics=tuple(quadratics),
        steps=steps,
    )
    if rows:
        matrix, below, above = map(np.array, zip(*rows, strict=True))
        program = replace(program, rows=LinearRows(sp.csr_array(matrix), below, above))
    forms = {key: f.curved_part() for key, f in program.functions.items() if not f.is_linear}
    lift = build_lift(
        program,
        np.arange(2 * ("outside" in features), len(steps)),
        forms,
        program.rows[np.array([0])] if "eliminated" in features else None,
        use_bounds=bool(features & {"products", "singular"}),
    )
    one_side = np.zeros(len(lift.steps), dtype=bool)
    for size, name in ((2, "pairs"), (3, "triples")):
        if name in features:
            batches = all_subsets(lift, one_side, size)
            lift = with_subsets(lift, (batch[rng.random(len(batch)) < 0.3] for batch in batches))
    return with_lifts(program, [lift], [forms])


def lifted_value(program, solution, key):
    pairs = zip(program.lifts, solution.matrices, strict=True)
    curved = sum(np.vdot(lift.forms[key], Y) for lift, Y in pairs if key in lift.forms)
    return program.functions[key](solution.point) + curved


def assert_feasible(program, solution):
    v, rows = solution.point, program.all_rows
    room = 1e-5 * (1 + rows.body.magnitude(v))
    assert (rows.lower - room <= rows.body(v)).all() and (rows.body(v) <= rows.upper + room).all()
    assert (program.lower - 1e-5 <= v).all() and (v <= program.upper + 1e-5).all()
    assert lifted_value(program, solution, OBJECTIVE) == pytest.approx(solution.objective, abs=1e-7)
    assert all(lifted_value(program, solution, k) < 1e-4 for k in range(len(program.quadratics)))
    for lift, Y in zip(program.lifts, solution.matrices, strict=True):
        assert v[lift.columns] == pytest.approx(lift.basis @ Y[0])
        assert np.linalg.eigvalsh(Y)[0] > -1e-9


def assert_duals_prove_the_optimum(program, solution):
    """Assemble the Lagrangian from the signs that `Duals` states, and minimise it."""
    duals, rows = solution.duals, program.all_rows
    weights = {OBJECTIVE: 1.0, **dict(enumerate(duals.quadratics))}
    assert min(weights.values()) >= 0
    slope = sum(weights[key] * f.linear(program.width) for key, f in program.functions.items())
    value = sum(weights[key] * f.constant for key, f in program.functions.items())
    slope = slope - duals.rows @ rows.matrix - duals.bounds
    for dual, sided in ((duals.rows, rows), (duals.bounds, program)):
        binding = np.abs(dual) > 1e-7
        sides = np.where(dual > 0, sided.lower, sided.upper)
        value += dual @ np.where(binding | np.isfinite(sides), sides, 0)
    for lift, Y, own in zip(program.lifts, solution.matrices, duals.lifts, strict=True):
        slack = sum((weights[key] * form for key, form in lift.forms.items()), np.zeros_like(Y))
        slack[0] += slope[lift.columns] @ lift.basis
        slope[lift.columns] = 0
        assert (own.products >= 0).all()
        slack -= (lift.limits[lift.products[:, 0]].T * own.products) @ lift.limits[
            lift.products[:, 1]
        ]
        for subsets, blocks in zip(lift.subsets, own.subsets, strict=True):
            assert (blocks[:, 0, 1:] <= 0).all()
            assert (np.linalg.eigvalsh(blocks)[:, 0] >= -1e-9 * blocks.max(axis=(1, 2))).all()
            B, sums = lift.factor[subsets], lift.literal_sums(subsets, program.width)
            slack -= np.einsum("sia,sij,sjb->ab", B, blocks[:, 1:, 1:], B)
            slack[0] -= 2 * np.einsum("si,sia->a", blocks[:, 0, 1:], B)
            slope -= blocks[:, 0, 0] @ sums.matrix
            value -= blocks[:, 0, 0] @ sums.offset
        slack = (slack + slack.T) / 2
        corner = np.vdot(slack, Y)
        slack[0, 0] -= corner
        assert np.linalg.eigvalsh(slack)[0] > -1e-5 * (1 + np.abs(slack).max())
        value += corner
    assert slope == pytest.approx(0, abs=1e-6 * (1 + np.abs(duals.bounds).max()))
    assert value == pytest.approx(solution.objective, rel=1e-5, abs=1e-5)


def assert_agrees_with_clarabel(program, side):
    solution, peer = interior.solve(program, on(side)), run(program, "clarabel", Options())
    # Clarabel stalls on a few of these. The primal and dual checks below do not need it.
    assert solution.status == ("optimal" if peer.status == "failed" else peer.status)
    if peer.status == "optimal":
        assert solution.objective == pytest.approx(peer.objective, rel=1e-5, abs=1e-6)
        assert solution.bound == pytest.approx(peer.objective, rel=1e-5, abs=1e-6)
    if solution.status == "optimal":
        assert_feasible(program, solution)
        assert_duals_prove_the_optimum(program, solution)


@pytest.mark.parametrize("side", SIDES)
@settings(max_examples=100, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), features=st.sets(st.sampled_from(FEATURES)))
def test_agrees_with_clarabel_over_its_scope(side, seed, features):
    assert_agrees_with_clarabel(random_program(seed, features), side)


@pytest.mark.parametrize("side", SIDES)
def test_the_m_of_a_second_side_is_charged_when_its_multiplier_is_held(side):
    program = random_program(276, {"epigraph", "two_sided", "mixed_rows", "big_m"})
    assert_agrees_with_clarabel(program, side)


def points(n, p, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.choice([-1, 1], n)
    return rng.normal(size=(n, p)) + 0.5 * y[:, None], y


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("case", CASES["sign"])
def test_reference_values(case, side):
    for order in (1, 2, 3):
        solution = interior.solve(lifted(sign_program(case), order), on(side))
        assert solution.bound == pytest.approx(case[f"order{order}"], rel=2e-4, abs=2e-4)


def in_rounds(program, solver, options, order=1):
    """With the subsets that the program's lift has, and lazily all others up to `order`."""
    family = Family(0, order, np.zeros(len(program.steps), dtype=bool))
    return solve_in_rounds(Formulation(program, program, (family,)), Solver.named(solver), options)


@pytest.mark.parametrize("side", SIDES)
def test_many_pairs_go_through_a_working_set(side):
    program = lifted(svm_program(*points(24, 3), k=4), order=2)
    assert_agrees_with_clarabel(program, side)
    relaxed = in_rounds(program, "native", on(side))
    assert relaxed.solution.bound == pytest.approx(interior.solve(program, on(side)).bound, 1e-5)
    _, pairs = relaxed.solution.duals.lifts[0].subsets
    assert 0 < len(pairs) < len(program.lifts[0].subsets[1]) / 2


@pytest.mark.parametrize("solver", ["native", "clarabel"])
def test_lazy_rounds_reach_the_bound_of_all_pairs(solver):
    base = svm_program(*points(40, 4), k=6)
    relaxed = in_rounds(lifted(base), solver, Options(), order=2)
    assert_duals_prove_the_optimum(relaxed.formulation.program, relaxed.solution)
    assert relaxed.solution.bound == pytest.approx(
        interior.solve(lifted(base, 2), Options()).bound, rel=1e-5
    )


def test_a_round_that_is_cut_short_warms_the_next(capsys):
    program, seen = lifted(svm_program(*points(24, 3), k=4), order=2), []

    def iterations(**options):
        solution = interior.solve(program, Options(tee=True, **options))
        return solution, len(capsys.readouterr().out.splitlines())

    def stop_at_the_second(iterate, accuracy):
        seen.append(accuracy)
        assert iterate.objective == pytest.approx(cold.objective, rel=2 * accuracy)
        return len(seen) == 2

    cold, from_cold = iterations()
    cut, _ = iterations(on_iterate=stop_at_the_second)
    assert (cut.status, cut.point, cut.checked) == ("time_limit", None, True)
    assert 0.99 * cold.bound < cut.bound < cold.objective
    warm, from_warm = iterations(previous=cut)
    assert warm.bound == pytest.approx(cold.bound, rel=1e-5)
    assert from_warm < 0.7 * from_cold


def test_previous_is_only_a_hint():
    def program(n, p, k):
        return lifted(svm_program(*points(n, p), k=k), order=2)

    expected = interior.solve(program(24, 3, 4), Options()).bound
    for other in (program(24, 3, 4), program(24, 3, 8), program(25, 2, 4), program(9, 3, 2)):
        solution = interior.solve(
            program(24, 3, 4), Options(previous=interior.solve(other, Options()))
        )
        assert solution.bound == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("side", SIDES)
def test_independent_lifts_share_a_budget(side):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(8, 4)) * (np.arange(8)[:, None] % 2 == np.arange(4) % 2)
    program = step_program(np.diag([1, 2, 3, 4]), rng.normal(size=4), 0.1, A, 1, budget=3)
    objective, lifts, forms = program.objective, [], []
    for half in (0, 1):
        forms.append({OBJECTIVE: objective.curved_part(objective.rows % 2 == half)})
        lift = build_lift(program, np.arange(half, 8, 2), forms[-1])
        lifts.append(with_subsets(lift, [np.array([[0, 1], [1, 3]])[half:]]))
    assert_agrees_with_clarabel(with_lifts(program, lifts, forms), side)


def test_more_rows_than_one_chunk():
    program = lifted(svm_program(*points(300, 3), k=40, two_sided=True))
    solution = interior.solve(program, on("variable"))
    assert_feasible(program, solution)
    assert_duals_prove_the_optimum(program, solution)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_accuracy_is_relative_to_the_objective(factor):
    program = svm_program(*points(30, 4), penalty=2.0)
    scaled = interior.solve(
        lifted(replace(program, objective=program.objective * factor)), Options()
    )
    expected = run(lifted(program), "clarabel", Options()).objective
    assert scaled.bound / factor == pytest.approx(expected, rel=1e-5)


def test_an_optimum_of_zero():
    solution = interior.solve(lifted(svm_program(*points(20, 3), k=20)), Options())
    assert solution.status == "optimal"
    assert -1e-9 < solution.bound <= 0 <= solution.objective < 1e-9


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("columns", [slice(None), slice(1)])
@pytest.mark.parametrize("penalty", [0.01, 100.0])
def test_badly_scaled_columns(scale, columns, penalty):
    X, y = points(40, 4)
    X = np.c_[X, X[:, 0], np.ones(40)]
    X[:, columns] *= scale
    program = lifted(svm_program(X, y, penalty=penalty))
    solution = interior.solve(program, Options())
    # Any Y gives a feasible point, with each z at the least that its cone allows.
    (lift,), (Y,) = program.lifts, solution.matrices
    half = lift.factor @ Y
    z = np.maximum(half[:, 0], 0) ** 2 / (half * lift.factor).sum(axis=1)
    feasible = np.vdot(lift.forms[OBJECTIVE], Y) + penalty * z.sum()
    assert feasible * (1 - 1e-5) <= solution.bound <= feasible


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("big_m", [np.inf, 5.0])
def test_a_budget_of_zero_is_the_hard_margin(side, big_m):
    X, y = np.array([[2.0], [3.0], [-2.0]]), np.array([1, 1, -1])
    program = lifted(svm_program(X, y, k=0, big_m=big_m), order=2)
    solution = interior.solve(program, on(side))
    assert solution.bound == pytest.approx(0.25, rel=1e-5)
    assert solution.point == pytest.approx([0, 0.5, 0, 0, 0], abs=1e-3)
    assert solution.duals.rows[0] <= 0 and (solution.duals.bounds[2:] >= -1e-6).all()


def with_rows(program, matrix, lower, upper):
    padded = np.pad(np.array(matrix, float), ((0, 0), (0, program.width - len(matrix[0]))))
    rows = LinearRows(sp.csr_array(padded), np.array(lower, float), np.array(upper, float))
    return replace(program, rows=LinearRows.stack([program.rows, rows]))


def infeasible_programs():
    X, y = points(30, 2)
    base, inf = svm_program(X, y, k=5), np.inf
    yield svm_program(X, y, k=-1)
    yield svm_program(X, y, k=0)
    yield svm_program(X, y, k=1, big_m=1.5)
    yield with_rows(base, [[1, 1], [1, 1]], [2, -inf], [inf, 1])
    yield with_rows(base, [[1, 1], [2, 2]], [1, 1], [1, 1])
    yield with_rows(base, [np.arange(base.width) >= 3], [6], [inf])
    ball = Quadratic.of(np.eye(3), np.zeros(3), -1e-3)
    yield replace(base, quadratics=(ball,))
    yield replace(
        base, lower=np.where(np.arange(base.width) == 0, 2, base.lower), upper=np.ones(33)
    )


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("program", list(infeasible_programs()))
def test_infeasible(program, side):
    solution = interior.solve(lifted(program), on(side))
    assert (solution.status, solution.point, solution.bound) == ("infeasible", None, None)
    assert solution.checked


@pytest.mark.parametrize("budget", [1e-3, 1e-6, 1e-9])
def test_a_distant_optimum_is_not_taken_for_infeasibility(budget):
    program = with_rows(svm_program(*points(30, 2), k=budget), [[1, 1]], [1e4], [np.inf])
    solution = interior.solve(lifted(program), Options())
    # At 1e-9 the entries of Y span sixteen orders of magnitude, and it may stall.
    assert solution.status == "optimal" or (budget, solution.status) == (1e-9, "failed")
    assert solution.bound >= 0.5e8 * (1 - 1e-5)


def without_dual_interior():
    """Over (w, z) and one more variable, each with an optimum that only equations can prove."""
    rng = np.random.default_rng(0)
    A = np.c_[rng.normal(size=(8, 2)), np.zeros(8)]
    flat = step_program(np.diag([1, 2, 0]), [1, -1, 0.7], 0.5, A, 1)
    yield with_rows(flat, [[1, 0.3, 1], [-2, 0.1, 3]], [0, -1], [np.inf, np.inf])
    base = step_program(np.diag([1, 2]), [1, -1], 0.5, A[:, :2], 1)
    last = np.eye(11)[-1]
    for least in (-np.inf, -50.0):
        wide = base.with_variables(np.array([least]), np.array([np.inf]))
        priced = Quadratic.total([wide.objective, Quadratic.of(np.zeros((1, 1)), 0.7 * last)])
        rows = [np.eye(11)[0] + 3 * last, 0.3 * last - np.eye(11)[1]]
        yield with_rows(replace(wide, objective=priced), rows, [0, -1], [np.inf, np.inf])


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("program", list(without_dual_interior()))
def test_a_dual_without_interior_still_gives_a_checked_bound(program, side):
    curved = {OBJECTIVE: program.objective.curved_part()}
    lift = build_lift(program, np.arange(8), curved)
    if program.width == 11 and np.isinf(program.upper[2]):
        # Lift the flat variable too, as a caller may.
        ones = {OBJECTIVE: Quadratic.of(np.eye(3), np.zeros(3))}
        lift = build_lift(program, np.arange(8), ones)
        form = lift.basis.T @ np.diag([1.0, 2, 0]) @ lift.basis
        lift = replace(lift, forms={OBJECTIVE: form})
    program = with_lifts(program, [lift], [curved])
    solution = interior.solve(program, on(side))
    assert (solution.status, solution.checked, solution.estimate) == ("optimal", True, None)
    assert_agrees_with_clarabel(program, side)


def test_rows_that_a_free_intercept_moves_add_nothing_to_the_bound():
    """Their `X` grows for free, so the infimum is that of `w₁² + w₁`, and is never attained."""
    program = svm_program(*points(12, 2), penalty=1.0)
    objective = Quadratic.of(np.diag([0.0, 1, 1]), np.r_[0, 1, 0, np.ones(12)])
    solution = interior.solve(lifted(replace(program, objective=objective)), Options())
    assert (solution.status, solution.checked) == ("optimal", True)
    assert solution.bound == pytest.approx(-0.25, rel=1e-12)


def test_an_estimate_is_kept_apart_from_the_bound(monkeypatch):
    program = lifted(list(without_dual_interior())[1])
    expected = interior.solve(program, Options()).bound
    monkeypatch.setattr(interior.certificate, "split_balanced", lambda _: None)
    solution = interior.solve(program, Options())
    assert (solution.status, solution.bound, solution.checked) == ("optimal", None, False)
    assert solution.estimate == pytest.approx(expected, rel=1e-5)


def test_an_unbounded_program_gets_no_bound():
    program = lifted(step_program(np.diag([1, 0]), [0, 1], 1, [[1, 1], [-1, 2]], 1))
    solution = interior.solve(program, Options())
    assert (solution.status, solution.point, solution.bound) == ("failed", None, None)


def test_single_precision_costs_no_accuracy(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, 18)), rng.choice([-1, 1], 400)
    program, options = lifted(svm_program(X, y, 80)), Options(settings={"side": "variable"})
    mixed = interior.solve(program, options)
    monkeypatch.setattr("pyomo_stepcvx._solvers.interior.method.SINGLE_PRECISION_UNTIL", np.inf)
    double = interior.solve(program, options)
    assert mixed.status == double.status == "optimal"
    assert mixed.bound == pytest.approx(double.bound, rel=1e-6)
    assert mixed.bound != double.bound
