import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx.svm._loss import phi_loss


@settings(derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(0, 10), st.floats(0, 5))
def test_phi_is_the_least_value_over_z(x, d, penalty):
    def objective(log_z):
        z = np.exp(log_z)
        return penalty * z - d * x**2 + d * max(x, 0) ** 2 / z + d * min(x, 0) ** 2

    inside = minimize_scalar(objective, bounds=(-40, 0), options={"xatol": 1e-10}).fun
    assert phi_loss(x, d, penalty) == pytest.approx(min(inside, objective(0)), abs=1e-8)


def test_arguments_broadcast():
    loss = phi_loss([-1, 0, 0.25, 1, np.inf], [[0], [1], [16]], penalty=4)
    assert loss.tolist() == [[0, 0, 0, 0, 0], [0, 0, 0.9375, 3, 4], [0, 0, 3, 4, 4]]


def test_scalars_give_a_scalar():
    assert isinstance(phi_loss(0.5, 1), float)
    assert phi_loss(0.5, 1) == 0.75
    assert np.isnan(phi_loss(np.nan, 1))


def test_a_tiny_violation_keeps_its_digits():
    assert phi_loss(1e-20, 1) == 2e-20


@pytest.mark.parametrize(
    ("d", "penalty", "name"), [([1, -1], 1, "d"), (np.inf, 1, "d"), (1, np.nan, "penalty")]
)
def test_a_bad_parameter_is_named(d, penalty, name):
    with pytest.raises(ModelError, match=f"needs {name} "):
        phi_loss(1, d, penalty)
