"""A share of `benchmarks.soundness`, and the tests of its judge."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import pyomo_stepcvx as sc
from benchmarks.soundness import __main__ as runner
from benchmarks.soundness import generator
from benchmarks.soundness.exact import objective, optimum
from benchmarks.soundness.instance import Binary, Instance, Row, Square, Variable
from benchmarks.soundness.judge import fault, is_feasible
from benchmarks.soundness.trials import trials

SEEDS = range(100)


@pytest.mark.parametrize("seed", SEEDS)
def test_models_of_mixed_scales_get_true_answers(seed):
    done = trials(seed, seconds=60)
    assert not [str(trial) for trial in done if trial.verdict in ("wrong", "raised")]
    assert done[0].verdict == "right", str(done[0])


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(143, id="a heavy penalty that the rows force far from 0"),
        pytest.param(580, id="a ray whose cost is faint beside a heavy penalty"),
        pytest.param(688, id="a slack with coefficients next to zero"),
        pytest.param(848, id="one far side that binds, and farther ones that do not"),
        pytest.param(1214, id="a leaf whose optimum is at the distance of a faint coefficient"),
        pytest.param(1_000_409, id="a point finder whose matrix is singular"),
        pytest.param(3_002_665, id="multipliers whose rounding would hide a cost"),
        pytest.param(3_004_043, id="the same beside a heavy penalty"),
        pytest.param(2361, id="a point far along a flat direction of the squares"),
        pytest.param(6_006_094, id="an optimum of 0 beside a row that inflates the units"),
        pytest.param(6_008_317, id="a far point that misses a row by little more than 1e-7"),
        pytest.param(7_005_732, id="a huge bound that swallows the rest of a sum in presolve"),
    ],
)
def test_awkward_models_are_solved(seed):
    assert trials(seed, seconds=60)[0].verdict == "right"


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(220, id="a ray that only a faint coefficient allows"),
        pytest.param(1125, id="a ray that SCIP's indicator constraints hide"),
        pytest.param(3231, id="multipliers of an equality's two sides that cancel"),
        pytest.param(1_001_386, id="an M that SCIP takes for infinite"),
        pytest.param(3_002_479, id="a repair whose matrix is singular"),
        pytest.param(3_000_238, id="a point that holds only in a far optimum's units"),
        pytest.param(3_000_994, id="a relaxation whose optimum is beyond the assumed distance"),
        pytest.param(6_000_456, id="the same in a linear program"),
        pytest.param(4317, id="a faint ray along a flat direction of the squares"),
        pytest.param(4528, id="the same in a relaxation"),
    ],
)
def test_awkward_models_get_no_false_answer(seed):
    assert not {trial.verdict for trial in trials(seed, seconds=60)} & {"wrong", "raised"}


def test_those_seeds_have_every_trait():
    assert {trait for seed in SEEDS for trait in generator.drawn(seed)[0].traits} == {
        *("singular", "linear objective", "free intercept", "free variables", "many binaries"),
        *("wide range", "fixed charge", "heavy penalty", "huge sides", "huge bounds", "ray"),
        *("nearly parallel", "repeated rows", "ties", "next to zero", "far optimum"),
        *("barely feasible", "barely infeasible", "infeasible", "unbounded"),
    }


def inequalities(instance, z):
    """`G x <= h` under a pattern."""
    width = len(instance.variables)
    G = [[row.slopes.get(j, 0.0) for j in range(width)] for row in instance.rows]
    h = [
        row.side + (0 if row.owner is None or z[row.owner] == row.when else row.big_m)
        for row in instance.rows
    ]
    G = np.r_[G, np.eye(width), -np.eye(width)]
    h = np.r_[h, [v.upper for v in instance.variables], [-v.lower for v in instance.variables]]
    return G[h < np.inf], h[h < np.inf]


def gradient(instance, x):
    total = np.array([variable.cost for variable in instance.variables])
    for square in instance.squares:
        slopes = np.array([square.slopes.get(j, 0.0) for j in range(len(x))])
        total += 2 * square.weight * (slopes @ x - square.target) * slopes
    return total


@pytest.mark.parametrize("seed", range(25))
def test_the_exact_optimum_is_the_best_certified_one_of_all_patterns(seed):
    instance, values = Instance(), [math.inf]
    generator.core(np.random.default_rng(seed), instance)
    for z in itertools.product((0, 1), repeat=len(instance.binaries)):
        if sum(z) > instance.budget:
            continue
        own = optimum(replace(instance, starts=[dict(enumerate(z))]))
        G, h = inequalities(instance, z)
        if math.isfinite(own.value):
            room = h - G @ own.x
            normals = np.c_[G[room < 1e-9].T, np.zeros(len(own.x))]
            assert room.min(initial=0) > -1e-9
            assert nnls(normals, -gradient(instance, np.array(own.x)))[1] < 1e-9
            assert own.value == pytest.approx(objective(instance, own.x, z), abs=1e-9)
        else:
            costs = [variable.cost * (own.value < 0) for variable in instance.variables]
            found = linprog(costs, G, h, bounds=(None, None), options={"presolve": False})
            assert found.status == (2 if own.value > 0 else 3)
        values.append(own.value)
    assert optimum(instance).value == min(values)


@pytest.mark.parametrize("seed", range(4))
def test_the_patterns_of_a_crowd_miss_no_point(seed):
    instance = Instance()
    generator.crowd(np.random.default_rng(seed), instance)
    assert optimum(instance).value == optimum(replace(instance, starts=[{}])).value


def charged(reach=2.0**27):
    """u² + z - 4 y / reach, with u >= 1 and y <= reach z. The optimum is -2, at y = reach."""
    return Instance(
        variables=[Variable(), Variable(lower=0.0, cost=-4 / 2.0**27)],
        binaries=[Binary(cost=1.0)],
        rows=[Row({0: -1.0}, -1.0), Row({1: 1.0}, 0.0, owner=0, big_m=reach)],
        squares=[Square(1.0, {0: 1.0})],
    )


def test_the_exact_optimum_at_extreme_scales():
    instance = charged()
    assert optimum(instance).value == -2
    assert optimum(charged(reach=math.inf)).value == -math.inf
    instance.rows.append(Row({0: 1.0, 1: 1.0}, 1e100))
    assert optimum(instance).x == (1, 2**27)
    instance.rows.append(Row({0: 1.0}, math.nextafter(1, 0)))
    assert optimum(instance).value == math.inf


BEST, WORSE = ([1.0, 2.0**27], [1]), ([1.0, 0.0], [0])


@pytest.mark.parametrize(
    ("status", "value", "bound", "point", "expected"),
    [
        ("optimal", -2, -2.0001, BEST, None),
        ("feasible", 1, -3, WORSE, None),
        ("optimal", 1, 1, WORSE, "false optimal"),
        ("feasible", 1, -1.9999, WORSE, "false bound"),
        ("feasible", 1, math.nan, WORSE, "false bound"),
        ("feasible", 0, -3, WORSE, "false objective"),
        ("feasible", 1, -3, ([1 - 1e-5, 0.0], [0]), "infeasible point"),
        ("feasible", 1, -3, ([1.0, 1e-5], [0]), "infeasible point"),
        ("feasible", 1, -3, ([1.0, 0.0], [1e-9]), "infeasible point"),
        ("infeasible", None, None, None, "false infeasible"),
        ("unbounded", None, None, None, "false unbounded"),
    ],
)
def test_the_judge_names_each_fault_whatever_resolution_is_claimed(
    status, value, bound, point, expected
):
    claims = {"objective": value, "bound": bound, "resolution": 1e9, "checked": True}
    result = sc.Result(status=sc.Status(status), solver="native", time=0, **claims)
    assert fault(charged(), optimum(charged()), result, point) == expected


def test_each_drawn_optimum_is_a_point_of_its_model():
    for instance, best in map(generator.drawn, SEEDS):
        assert not math.isfinite(best.value) or is_feasible(instance, best.x, best.z)


def test_a_run_resumes_from_its_log(tmp_path, monkeypatch, capsys):
    log, asked = tmp_path / "log", []
    monkeypatch.setattr(runner, "trials", lambda seed, limit: asked.append(seed) or trials(0))
    runner.main(["0", "--jobs", "1", "--log", str(log)])
    log.write_text(log.read_text() + '\n[{"seed": 1, "ca')
    runner.main(["0", "1", "--jobs", "1", "--log", str(log)])
    assert asked == [0, 1]
    assert "| solve | 2 |" in capsys.readouterr().out
