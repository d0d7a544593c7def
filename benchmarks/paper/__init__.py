"""The experiments of the paper's section 7. Run `python -m benchmarks.paper --help`."""
