"""A first-order method for lifts of order 1, which keeps `Y` as a root with few columns.

`priced_form.py` states the problem, `multiplier_method.py` is the main loop, and `low_rank_run.py`
is the way in.
"""
