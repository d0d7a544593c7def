"""The release, for the package's metadata and the solver plugin."""

VERSION = "0.1.0"
