"""Passes that bring a row and its indicator together, when other variables stand between."""
