"""The compiled search of the perspective tree. Only `wide_records` is free of Numba."""
