"""An interior-point method that keeps a lift's rows as factors.

`factored_form.py` states the problem, and `method.py` is the main loop.
"""

from pyomo_stepcvx._solvers.interior.driver import preferred, refusal, solve

__all__ = ["preferred", "refusal", "solve"]
