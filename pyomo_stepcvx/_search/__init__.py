"""Algorithms that call solvers repeatedly: lazy rounds, feasible points, and `solve` itself."""
