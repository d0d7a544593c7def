"""The Newton system of one iteration, and the step along its solution."""
