"""From arrays to Pyomo components and values."""
