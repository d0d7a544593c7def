"""An interior-point method that keeps a lift's rows as factors.

`factored_form.py` states the problem, and `method.py` is the main loop.
"""

from pyomo_stepcvx._solvers.interior.driver import solve
from pyomo_stepcvx._solvers.interior.scope import preferred, refusal

__all__ = ["preferred", "refusal", "solve"]
