"""Reading blocks as they stand: edited, transformed, or saved by an earlier version."""
