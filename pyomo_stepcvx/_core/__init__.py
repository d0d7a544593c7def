"""Frozen arrays that describe a problem, and the formulas on them."""
