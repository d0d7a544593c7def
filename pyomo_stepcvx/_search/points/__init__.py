"""Feasible points from relaxations. They are only candidates until they have been verified."""
