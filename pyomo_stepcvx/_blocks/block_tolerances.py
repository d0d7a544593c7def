"""The tolerances of the blocks, and of the code that writes them."""

VIOLATED = 1e-6
"""How far above zero a row must be for `StepPenalty.violated` to list it, by default."""

IMPLIED = 1e-9
"""One row implies another if it misses by this share of their constants, at most."""
