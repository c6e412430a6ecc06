"""Hamiltonian Monte Carlo, which takes over where no independent proposal fits."""
