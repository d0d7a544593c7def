"""From Pyomo models to arrays, and back."""
