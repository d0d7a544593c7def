"""The estimators' tolerances."""

# Sums of weights are rounded: 0.29 * 100 is a hair below 29.
COUNT_ROUNDING = 1e-9
SHARE_ROUNDING = 1e-12

# Quartiles this close, relative to their size, are one value.
SAME_QUARTILES = 1e-9

# A feature's variance below this share of its mean square is rounding error.
NO_VARIANCE = 1e-12

# Relative to a kernel matrix's largest eigenvalue: those too small to give a feature, and those
# too negative to be rounding error (a matrix may have been computed in single precision).
NEGLIGIBLE_EIGENVALUE = 1e-10
INDEFINITE_EIGENVALUE = 1e-5

# A logistic regression ends at this gradient of its mean loss.
LOGISTIC_GRADIENT = 1e-6
