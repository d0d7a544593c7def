"""Frozen arrays that describe a problem and its solution."""
