"""Exact rewrites of what Pyomo can say and a program cannot.

Pyomo's transformations do some of this, but they edit the model, need bounds for their big-M, and
leave added binaries between a row and its indicator. These write the steps directly.
"""
