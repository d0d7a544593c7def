"""What follows the relaxation: finding the outliers, and fitting again without them."""
