"""An interior-point method that keeps a lift's rows as factors. `standard.py` states the problem,
and `method.py` is the main loop."""

from pyomo_stepcvx._backends.native.driver import solve
from pyomo_stepcvx._backends.native.scope import preferred, refusal

__all__ = ["preferred", "refusal", "solve"]
