"""A program written out as cones, and the check of a conic solver's answer."""
