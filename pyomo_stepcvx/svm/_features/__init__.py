"""From the given features to those that the planes are fitted to."""
