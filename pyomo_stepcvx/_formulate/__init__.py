"""The relaxations: hulls, lifts and their subsets, the decomposition, and big-M."""
