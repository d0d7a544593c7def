"""A point that holds only within the tolerance is moved onto its constraints."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Quadratic
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._search.acceptance.polish import polished


def below(matrix, upper):
    matrix, upper = sp.csr_array(np.array(matrix, float)), np.array(upper, float)
    rows = LinearRows(matrix, np.full(len(upper), -np.inf), upper)
    return replace(Program.free(matrix.shape[1]), rows=rows)


def test_a_row_that_the_first_move_violates_is_held_too():
    corner = below([[1, 1], [-1, 0]], [1, 0])
    assert polished(corner, np.array([0, 1 + 5e-8])) == pytest.approx([0, 1], abs=1e-15)


def test_integers_and_variables_at_a_bound_stay():
    program = replace(
        below([[1, 1, 1]], [2]), integer=np.array([True, False, False]), lower=np.zeros(3)
    )
    assert polished(program, np.array([1, 0, 1 + 5e-8])) == pytest.approx([1, 0, 1], abs=1e-15)


def test_a_point_just_outside_a_ball_comes_to_its_surface():
    ball = replace(Program.free(2), quadratics=(Quadratic.of(np.eye(2), np.zeros(2), -25.0),))
    point = polished(ball, np.array([3, 4]) * (1 + 3e-8))
    assert np.linalg.norm(point) == pytest.approx(5, abs=1e-13)


@pytest.mark.parametrize("point", [0.5, 1 + 5e-8, 2.0], ids=["inside", "nowhere", "far outside"])
def test_other_points_stay(point):
    program = below([[1], [-1]], [1, -point if 1 < point < 2 else 0])
    assert polished(program, np.array([point])).tolist() == [point]
