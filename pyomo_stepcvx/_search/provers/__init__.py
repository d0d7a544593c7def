"""The parts of the search that raise the bound."""
