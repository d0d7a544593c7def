"""The compiled part of the tree. Only `records` may be imported without Numba."""
