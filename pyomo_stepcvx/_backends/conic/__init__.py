"""The standard conic form that general solvers take, and the checks on their answers."""
