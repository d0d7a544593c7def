import numpy as np
import pytest


@pytest.fixture(autouse=True)
def quiet_floats():
    """The kernels count on NaN and infinity, of which compiled code does not warn."""
    with np.errstate(all="ignore"):
        yield
