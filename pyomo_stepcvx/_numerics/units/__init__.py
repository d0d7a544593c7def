"""The choice of a centre and a unit for each variable, for `scaling.py`."""
