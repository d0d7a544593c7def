"""Solvers for a `Program`. The layers above import only `choice` and `options`."""
