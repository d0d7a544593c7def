"""The search as `solve` and the plugin run it: from a model that has been read to its outcome."""
