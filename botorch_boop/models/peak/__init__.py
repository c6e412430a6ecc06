"""A Gaussian process for the top of a log likelihood."""
