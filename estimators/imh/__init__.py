"""Independent Metropolis-Hastings from a Laplace approximation, and its comparison samplers."""

from estimators.imh.draws import Draws
from estimators.imh.gibbs import sample_within_gibbs
from estimators.imh.laplace import Laplace, laplace
from estimators.imh.sample import sample

__all__ = ["Draws", "Laplace", "laplace", "sample", "sample_within_gibbs"]
