"""The compiled part of the cell tree. Only `cell_records` may be imported without Numba."""
