"""`solve` against the stock solvers, on models as their authors write them."""
