"""One module for each outside solver, and what they share."""
