"""A quadratic that is fitted to gradients. It serves where there are too many for `PeakGP`."""
