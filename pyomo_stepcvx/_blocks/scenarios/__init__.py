"""Scenarios given as arrays."""
