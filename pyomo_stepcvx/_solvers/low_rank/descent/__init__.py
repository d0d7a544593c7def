"""The minimisation in one round: the merit function, its passes over the rows, and the steps."""
