"""Gaussian processes for the objective and for the effort that it takes."""
