"""Independent Metropolis-Hastings from a Laplace approximation, and its comparison samplers."""

from estimators.draws.draws import Draws
from estimators.imh.gibbs import sample_within_gibbs
from estimators.imh.sample import sample
from estimators.proposals.laplace import Laplace, laplace

__all__ = ["Draws", "Laplace", "laplace", "sample", "sample_within_gibbs"]
