"""Quadratic and conic constraints, on their way into the dense form."""
