"""Cells whose sides are the model's own rows. Disjoint conflicts bound them."""
