"""Reductions of a program, each with the way back to the original."""
